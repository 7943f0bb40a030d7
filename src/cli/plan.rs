//! `ofprobe plan`, which prints probes as they are made: a million rules give gigabytes of them.

use std::path::PathBuf;

use serde::Serialize;

use super::args::Output;
use super::terminal::{print, write_out};
use crate::api::{self, Options, Source};
use crate::error::{Error, Result};
use crate::formats::pcap;
use crate::report::{Plan, PlannedProbe, ProbeSink, SHOWN};

const OPENING: &str = "{\n  \"probes\": [";

/// Prints the start of the JSON document, with one probe a line.
#[derive(Default)]
struct Printed {
    has_begun: bool,
}

impl ProbeSink for Printed {
    type Batch = serde_json::Result<Vec<u8>>;

    fn prepare(probes: Vec<PlannedProbe>) -> Self::Batch {
        let mut lines = Vec::with_capacity(700 * probes.len());
        for probe in probes {
            lines.extend(b",\n    ");
            serde_json::to_writer(&mut lines, &probe)?;
        }
        Ok(lines)
    }

    fn take(&mut self, batch: Self::Batch) -> Result<()> {
        let lines = batch.map_err(|cause| Error::input(cause.to_string()))?;
        let Some(after_comma) = lines.get(1..) else {
            return Ok(());
        };
        let start = if std::mem::replace(&mut self.has_begun, true) {
            ","
        } else {
            OPENING
        };
        write_out(|out| {
            out.write_all(start.as_bytes())
                .and(out.write_all(after_comma))
        })
    }
}

impl Printed {
    fn finish(self, plan: &Plan) -> Result<()> {
        fn field(name: &str, value: &impl Serialize) -> String {
            format!(
                ",\n  \"{name}\": {}",
                serde_json::to_string_pretty(value)
                    .unwrap_or_default()
                    .replace('\n', "\n  ")
            )
        }
        let Plan {
            version,
            summary,
            probes: _,
            catch_rules,
            unverified,
            seed,
        } = plan;
        let fields = [
            field("catch_rules", catch_rules),
            field("unverified", unverified),
            field("version", version),
            field("seed", seed),
            field("summary", summary),
        ];
        print(&format!(
            "{}\n  ]{}\n}}\n",
            if self.has_begun { "" } else { OPENING },
            fields.concat()
        ))
    }
}

/// Keeps as many probes as the text shows.
struct First(Vec<PlannedProbe>);

impl ProbeSink for First {
    type Batch = Vec<PlannedProbe>;

    fn prepare(mut probes: Vec<PlannedProbe>) -> Self::Batch {
        probes.truncate(SHOWN);
        probes
    }

    fn take(&mut self, batch: Self::Batch) -> Result<()> {
        self.0.extend(batch.into_iter().take(SHOWN - self.0.len()));
        Ok(())
    }
}

pub(super) async fn run(
    source: &Source,
    options: &Options,
    capture: Option<PathBuf>,
    output: Output,
) -> Result<()> {
    let plan = match capture {
        None if output.json.json => {
            let (plan, printed) = api::plan_into(source, options, Printed::default()).await?;
            return printed.finish(&plan);
        }
        None if !output.all => {
            let (plan, First(probes)) = api::plan_into(source, options, First(Vec::new())).await?;
            Plan { probes, ..plan }
        }
        _ => api::plan(source, options).await?,
    };
    let frames = plan
        .probes
        .iter()
        .filter_map(|probe| const_hex::decode(&probe.frame).ok());
    capture.map_or(Ok(()), |path| pcap::save(&path, frames))?;
    output.print(&plan, |style| plan.text(style))
}
