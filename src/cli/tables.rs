//! The commands that look at tables alone.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::args::{Html, Output, SourceArgs};
use super::conclude;
use crate::api::{self, CheckFiles, Choice};
use crate::check::FindingFilter;
use crate::error::{Error, Result};
use crate::finding::Kind;
use crate::page;
use crate::report::CheckReport;
use crate::sweep::SweepResult;

#[derive(Subcommand)]
pub(super) enum TablesCommand {
    /// Find loops, black holes, dead rules and conflicts in the tables themselves; changes nothing
    #[command(after_help = "Example:\n  ofprobe check topologies/pipeline --all")]
    Check {
        /// A TOML file of controller applications, to find conflicts between them
        #[arg(long, value_name = "FILE")]
        apps: Option<PathBuf>,
        /// Report only what these flow changes would add: a file, or a folder of SWITCH.flows
        #[arg(long, value_name = "CHANGES")]
        with: Option<PathBuf>,
        /// A suite of flows, which says where traffic is expected to go
        #[arg(long, value_name = "FILE")]
        suite: Option<PathBuf>,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        findings: FindingArgs,
        #[command(flatten)]
        html: Html,
    },
    /// Show which traffic gets from a port to another, and by which paths; changes nothing
    #[command(
        after_help = "Example:\n  ofprobe reach topologies/triangle --from s3:1 --to s2 --via s1"
    )]
    Reach {
        /// Where the traffic enters
        #[arg(long, value_name = "S:PORT")]
        from: String,
        /// An edge port, or a switch for any of its edge ports [default: anywhere]
        #[arg(long, value_name = "S[:PORT]")]
        to: Option<String>,
        /// A switch that it must pass; repeatable
        #[arg(long, value_name = "S")]
        via: Vec<String>,
        /// Only the traffic that this match takes
        #[arg(long, value_name = "P")]
        packet: Option<String>,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        output: Output,
    },
    /// Check a composition of policies, and compile it into one table
    #[command(
        after_help = "Example:\n  ofprobe compose 'nat.flows >> (lb.flows + monitor.flows) |> default.flows' -o all.flows"
    )]
    Compose {
        /// Flow files joined by >> (in sequence), + (in parallel) and |> (or else), from tightest to loosest
        expression: String,
        /// Write the composed table, for `ovs-ofctl add-flows`
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        findings: FindingArgs,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Findings")]
pub(super) struct FindingArgs {
    /// Only findings of these kinds, notes included
    #[arg(
        long,
        value_name = "KIND,...",
        value_delimiter = ',',
        hide_possible_values = true
    )]
    kind: Vec<Kind>,
    /// No findings of these kinds
    #[arg(
        long,
        value_name = "KIND,...",
        value_delimiter = ',',
        hide_possible_values = true
    )]
    ignore_kind: Vec<Kind>,
    /// An earlier run's --json output, whose findings are left out
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    #[command(flatten)]
    shown: Output,
}

impl FindingArgs {
    fn choice(&self) -> Choice {
        let filter = FindingFilter {
            only: self.kind.clone(),
            ignored: self.ignore_kind.clone(),
            lists_notes: self.shown.all,
        };
        Choice {
            filter,
            baseline: self.baseline.clone(),
        }
    }

    fn print(self, report: &CheckReport) -> Result<bool> {
        self.shown.print(report, |style| report.text(style))?;
        conclude(
            report.summary.errors > 0,
            (!report.complete).then_some("the check is not complete"),
        )
    }
}

pub(super) async fn run(command: TablesCommand) -> Result<bool> {
    match command {
        TablesCommand::Check {
            apps,
            with,
            suite,
            source,
            findings,
            html,
        } => {
            let files = CheckFiles {
                applications: apps,
                suite,
                changes: with,
            };
            let (report, network) =
                api::check(&source.source()?, &files, &findings.choice()).await?;
            let outcome = findings.print(&report);
            html.write(|| {
                page::report(
                    "check",
                    &SweepResult {
                        network,
                        ..SweepResult::default()
                    },
                    &report.findings,
                    &report,
                )
            })?;
            outcome
        }
        TablesCommand::Reach {
            from,
            to,
            via,
            packet,
            source,
            output,
        } => {
            let report = api::reach(
                &source.source()?,
                &from,
                to.as_deref(),
                &via,
                &packet.unwrap_or_default(),
            )
            .await?;
            output.print(&report, |style| report.text(style))?;
            conclude(
                false,
                (!report.complete)
                    .then_some("the search stopped at its limit; narrow it with --packet"),
            )
        }
        TablesCommand::Compose {
            expression,
            output,
            findings,
        } => {
            let (report, table) = api::compose(&expression, &findings.choice())?;
            output.map_or(Ok(()), |path| {
                std::fs::write(&path, table).map_err(|cause| Error::file(&path, cause))
            })?;
            findings.print(&report)
        }
    }
}
