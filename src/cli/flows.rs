//! `ofprobe trace` and `ofprobe verify`.

use std::path::PathBuf;

use clap::Args;

use super::flags::{Html, LiveArgs, Output, ProbeArgs, SendingArgs, SourceArgs};
use super::output::write_file;
use super::signals::Interrupts;
use super::status::Status;
use crate::error::{Error, Result};
use crate::finding::Severity;
use crate::plan::Method;
use crate::sweep::Prior;
use crate::{api, page};

#[derive(Args)]
pub(super) struct TraceArgs {
    /// Where the packet enters
    #[arg(long, value_name = "S:PORT")]
    from: String,
    /// The packet, in ovs-ofctl syntax; fields left out get harmless values
    #[arg(long, value_name = "P")]
    packet: String,
    /// How the probe for the whole path is caught; with rule, only single hops are probed
    #[arg(long, value_enum, default_value_t = Method::Hedge)]
    method: Method,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    probes: ProbeArgs,
    #[command(flatten)]
    sending: SendingArgs,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    html: Html,
}

#[derive(Args)]
pub(super) struct VerifyArgs {
    /// A network folder, one flow dump, or - for standard input
    path: Option<PathBuf>,
    /// A TOML file of flows
    suite: PathBuf,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    live: LiveArgs,
    #[command(flatten)]
    probes: ProbeArgs,
    #[command(flatten)]
    sending: SendingArgs,
    #[command(flatten)]
    output: Output,
}

pub(super) async fn trace(args: TraceArgs) -> Result<Status> {
    let mut options = args.sending.apply_to(args.probes.options());
    options.method = args.method;
    let source = args.source.source()?;
    let prior = Prior::default();
    let stop = Interrupts::wait();
    let (trace, result) =
        api::trace(&source, &args.from, &args.packet, &options, prior, stop).await?;
    args.output.print(&trace, |style| trace.text(style))?;
    args.html
        .write(|| page::report("trace", &result, &trace.report.findings, &trace))?;
    Status::failed_if(trace.report.has_errors())
        .require_complete(trace.is_finished, "the trace is not conclusive")
}

pub(super) async fn verify(args: VerifyArgs) -> Result<Status> {
    let suite = &args.suite;
    if suite.is_dir() {
        return Err(Error::file(
            suite,
            "this is a folder; name the network first, and the suite's file last",
        ));
    }
    let source = args.live.source(args.path)?;
    let options = args.sending.apply_to(args.probes.options());
    let stop = Interrupts::wait();
    let report = api::verify(&source, suite, &options, Prior::default(), stop).await?;
    if let Some(path) = args.junit {
        let name = suite.file_stem().unwrap_or_default().to_string_lossy();
        write_file(&path, report.junit(&name)?)?;
    }
    args.output.print(&report, |style| report.text(style))?;

    let mut findings = report.findings.iter();
    let has_errors = findings.any(|finding| finding.severity == Severity::Error);
    Status::failed_if(has_errors || report.summary.failed > 0)
        .require_complete(report.summary.undecided == 0, "some flows are undecided")
}
