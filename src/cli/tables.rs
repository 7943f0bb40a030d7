//! The commands that look at tables alone.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::flags::{Html, Output, SourceArgs};
use super::output::write_file;
use super::status::Status;
use crate::api::{self, CheckFiles, Choice};
use crate::check::FindingFilter;
use crate::error::Result;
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
        /// A switch that the traffic must pass; repeatable
        #[arg(long, value_name = "S")]
        via: Vec<String>,
        /// Only the traffic that fits this match
        #[arg(long, value_name = "P")]
        packet: Option<String>,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        output: Output,
    },
    /// Check a composition of policies, and compile it into one table
    #[command(after_help = "Example:\n  ofprobe compose \
                      'nat.flows >> (lb.flows + monitor.flows) |> default.flows' -o all.flows")]
    Compose {
        /// Flow files joined by >> (in sequence), + (in parallel) and |> (or else), tightest first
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
    /// Leave out findings of these kinds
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
    output: Output,
}

impl FindingArgs {
    fn choice(&self) -> Choice {
        let filter = FindingFilter {
            only: self.kind.clone(),
            ignored: self.ignore_kind.clone(),
            lists_notes: self.output.all,
        };
        Choice {
            filter,
            baseline: self.baseline.clone(),
        }
    }

    fn print(self, report: &CheckReport) -> Result<Status> {
        self.output.print(report, |style| report.text(style))?;
        Status::failed_if(report.summary.errors > 0)
            .require_complete(!report.may_lack_errors, "the check is not complete")
    }
}

pub(super) async fn run(command: TablesCommand) -> Result<Status> {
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
            let unprobed = SweepResult {
                network,
                ..SweepResult::default()
            };
            html.write(|| page::report("check", &unprobed, &report.findings, &report))?;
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
            let reason = "the search stopped at its limit; narrow it with --packet";
            Status::Passed.require_complete(report.complete, reason)
        }
        TablesCommand::Compose {
            expression,
            output,
            findings,
        } => {
            let (report, table) = api::compose(&expression, &findings.choice())?;
            if let Some(path) = output {
                write_file(&path, table)?;
            }
            findings.print(&report)
        }
    }
}
