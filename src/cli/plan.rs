//! `ofprobe plan`. It prints probes as they are made, because a million rules give gigabytes.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::flags::{Output, PlanningArgs, SourceArgs};
use super::output::{print, write_out};
use crate::api;
use crate::error::{Error, Result};
use crate::formats::pcap;
use crate::report::{Plan, PlannedProbe, ProbeSink, SHOWN};

/// The start of the JSON document, up to the first probe.
const JSON_OPENING: &str = "{\n  \"probes\": [";
/// About the size of one probe in JSON.
const BYTES_PER_PROBE: usize = 700;

#[derive(Args)]
pub(super) struct PlanArgs {
    /// Also write the probes' frames to a capture file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    probes: PlanningArgs,
    #[command(flatten)]
    output: Output,
}

pub(super) async fn run(args: PlanArgs) -> Result<()> {
    let source = args.source.source()?;
    let options = args.probes.options();
    let output = args.output;
    if args.pcap.is_none() && output.json.json {
        let (plan, printer) = api::plan_into(&source, &options, JsonPrinter::default()).await?;
        return printer.finish(&plan);
    }

    let needs_all_probes = args.pcap.is_some() || output.all;
    let plan = if needs_all_probes {
        api::plan(&source, &options).await?
    } else {
        let (plan, first) = api::plan_into(&source, &options, FirstProbes::default()).await?;
        Plan {
            probes: first.probes,
            ..plan
        }
    };
    if let Some(path) = &args.pcap {
        let probes = plan.probes.iter();
        let frames = probes.filter_map(|probe| const_hex::decode(&probe.frame).ok());
        pcap::save(path, frames)?;
    }
    output.print(&plan, |style| plan.text(style))
}

/// Prints the JSON document piece by piece, with one probe on each line.
#[derive(Default)]
struct JsonPrinter {
    has_started: bool,
}

impl ProbeSink for JsonPrinter {
    /// The lines of some probes, each with a comma before it.
    type Batch = serde_json::Result<Vec<u8>>;

    fn prepare(probes: Vec<PlannedProbe>) -> Self::Batch {
        let mut lines = Vec::with_capacity(BYTES_PER_PROBE * probes.len());
        for probe in probes {
            lines.extend(b",\n    ");
            serde_json::to_writer(&mut lines, &probe)?;
        }
        Ok(lines)
    }

    fn take(&mut self, batch: Self::Batch) -> Result<()> {
        let lines = batch.map_err(|cause| Error::input(cause.to_string()))?;
        let Some(after_comma) = lines.strip_prefix(b",") else {
            return Ok(());
        };
        let start = if self.has_started { "," } else { JSON_OPENING };
        self.has_started = true;
        write_out(|out| {
            out.write_all(start.as_bytes())?;
            out.write_all(after_comma)
        })
    }
}

impl JsonPrinter {
    /// Closes the list of probes, and prints the other fields of the plan.
    fn finish(self, plan: &Plan) -> Result<()> {
        // Every field is named here, so that the compiler points out a new one.
        let Plan {
            version,
            summary,
            probes: _,
            catch_rules,
            unverified,
            seed,
        } = plan;
        let fields = [
            json_field("catch_rules", catch_rules),
            json_field("unverified", unverified),
            json_field("version", version),
            json_field("seed", seed),
            json_field("summary", summary),
        ];
        let opening = if self.has_started { "" } else { JSON_OPENING };
        print(&format!("{opening}\n  ]{}\n}}\n", fields.concat()))
    }
}

/// Formats one field of the outermost object, with a comma before it.
fn json_field(name: &str, value: &impl Serialize) -> String {
    let json = serde_json::to_string_pretty(value).unwrap_or_default();
    let indented = json.replace('\n', "\n  ");
    format!(",\n  \"{name}\": {indented}")
}

/// Keeps only as many probes as the text shows.
#[derive(Default)]
struct FirstProbes {
    probes: Vec<PlannedProbe>,
}

impl ProbeSink for FirstProbes {
    type Batch = Vec<PlannedProbe>;

    fn prepare(mut probes: Vec<PlannedProbe>) -> Self::Batch {
        probes.truncate(SHOWN);
        probes
    }

    fn take(&mut self, batch: Self::Batch) -> Result<()> {
        let room = SHOWN - self.probes.len();
        self.probes.extend(batch.into_iter().take(room));
        Ok(())
    }
}
