//! `ofprobe sweep`.

use std::path::PathBuf;

use clap::Args;

use super::flags::{Html, IgnoreArgs, Output, PlanningArgs, SendingArgs, SourceArgs};
use super::signals::Interrupts;
use super::status::Status;
use super::terminal::Terminal;
use crate::error::{Error, Result};
use crate::page;

#[derive(Args)]
pub(super) struct SweepArgs {
    /// What was deployed, to compare the tables with: a network folder, or one switch's flows
    #[arg(long, value_name = "NET")]
    intent: Option<PathBuf>,
    #[command(flatten)]
    ignored: IgnoreArgs,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    probes: PlanningArgs,
    #[command(flatten)]
    sending: SendingArgs,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    html: Html,
}

pub(super) async fn run(args: SweepArgs, terminal: &Terminal) -> Result<Status> {
    let mut options = args.sending.apply_to(args.probes.options());
    options.intent = args.intent;
    options.ignore = args.ignored.ignore;
    if options.intent.is_none() && !options.ignore.is_empty() {
        return Err(Error::input(
            "--ignore leaves rules out of the comparison with --intent, so it needs that",
        ));
    }
    let source = args.source.source()?;
    let mut interrupts = Interrupts::catch()?;
    let (report, result) = terminal.sweep(&source, &options, &mut interrupts).await?;
    args.output.print(&report, |style| report.text(style))?;
    args.html
        .write(|| page::report("sweep", &result, &report.findings, &report))?;
    Ok(Status::failed_if(report.finished()?.has_errors()))
}
