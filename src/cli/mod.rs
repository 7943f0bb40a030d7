//! The commands. Results go to standard output; progress and logs go to standard error.

mod args;
mod demo;
mod manual;
mod plan;
mod tables;
mod terminal;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use serde_json::json;

use crate::api::{Options, Source};
use crate::control::RELAY_APP;
use crate::error::{Error, Result};
use crate::finding::Severity;
use crate::formats::{self, folder};
use crate::report::{count, plain};
use crate::sweep::Prior;
use crate::{api, lab, page, service, sweep};
use args::{Cli, Command, Json, LabCommand};
use terminal::{Interrupts, Terminal, print};

const FINDINGS: u8 = 1;
const COULD_NOT_RUN: u8 = 2;

/// Runs the command line. This is the binary's entry point, and no part of the library's API.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let terminal = Terminal::new(cli.quiet);
    let outcome = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::input(format!("cannot start: {cause}")))
        .and_then(|runtime| {
            let outcome = runtime.block_on(run(cli.command, &terminal));
            // An interrupted plan may still be computing.
            runtime.shutdown_background();
            outcome
        });
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => FINDINGS.into(),
        Err(error) => {
            eprintln!(
                "error: {}",
                error
                    .to_string()
                    .lines()
                    .map(plain)
                    .collect::<Vec<_>>()
                    .join("\n")
            );
            COULD_NOT_RUN.into()
        }
    }
}

/// Returns whether all is well.
async fn run(command: Command, terminal: &Terminal) -> Result<bool> {
    match command {
        Command::Sweep {
            source,
            probes,
            pace,
            intent,
            ignored,
            output,
            html,
        } => {
            if intent.is_none() && !ignored.ignore.is_empty() {
                return Err(Error::input(
                    "--ignore leaves rules out of the comparison with --intent, so it needs that",
                ));
            }
            let options = Options {
                intent,
                ignore: ignored.ignore,
                ..pace.options(probes.options())
            };
            let (report, sweep_result) = terminal
                .sweep(&source.source()?, &options, &mut Interrupts::catch()?)
                .await?;
            output.print(&report, |style| report.text(style))?;
            html.write(|| page::report("sweep", &sweep_result, &report.findings, &report))?;
            return report.finished().map(|report| !report.has_errors());
        }
        Command::Trace {
            from,
            packet,
            method,
            source,
            probes,
            pace,
            output,
            html,
        } => {
            let options = Options {
                method,
                ..pace.options(probes.options())
            };
            let (trace, sweep_result) = api::trace(
                &source.source()?,
                &from,
                &packet,
                &options,
                Prior::default(),
                Interrupts::wait(),
            )
            .await?;
            output.print(&trace, |style| trace.text(style))?;
            html.write(|| page::report("trace", &sweep_result, &trace.report.findings, &trace))?;
            return conclude(
                trace.report.has_errors(),
                (!trace.is_finished).then_some("the trace is not conclusive"),
            );
        }
        Command::Verify {
            path,
            suite,
            junit,
            live,
            probes,
            pace,
            output,
        } => {
            if suite.is_dir() {
                return Err(Error::file(
                    &suite,
                    "this is a folder; name the network first, and the suite's file last",
                ));
            }
            let report = api::verify(
                &live.source(path)?,
                &suite,
                &pace.options(probes.options()),
                Prior::default(),
                Interrupts::wait(),
            )
            .await?;
            if let Some(path) = junit {
                let name = suite.file_stem().unwrap_or_default().to_string_lossy();
                std::fs::write(&path, report.junit(&name)?)
                    .map_err(|cause| Error::file(&path, cause))?;
            }
            output.print(&report, |style| report.text(style))?;
            let has_errors = report.summary.failed > 0
                || report
                    .findings
                    .iter()
                    .any(|finding| finding.severity == Severity::Error);
            return conclude(
                has_errors,
                (report.summary.undecided > 0).then_some("some flows are undecided"),
            );
        }
        Command::Plan {
            source,
            probes,
            pcap,
            output,
        } => plan::run(&source.source()?, &probes.options(), pcap, output).await?,
        Command::Snapshot {
            path,
            dir,
            force,
            live,
            json,
        } => snapshot(&live.source(path)?, &dir, force, json).await?,
        Command::Diff {
            a,
            b,
            switches,
            ignored,
            output,
        } => {
            let source = |path: PathBuf| {
                if formats::is_url(&path) {
                    Source::ryu(path.to_string_lossy())
                } else {
                    Source::path(path)
                }
            };
            let diff = api::diff(&source(a), &source(b), &switches, &ignored.ignore).await?;
            output.print(&diff, |style| diff.text(style))?;
            return Ok(diff.is_empty());
        }
        Command::Clean {
            source,
            markers,
            json,
        } => {
            let live = source.source()?.open().await?;
            let dscp: Vec<u8> = markers
                .values()
                .into_iter()
                .filter(|&value| value != 0)
                .collect();
            let (removed, drained) = sweep::clean(&live, &dscp).await?;
            let total = removed.values().sum();
            let switches: serde_json::Map<_, _> = removed
                .iter()
                .map(|(&dpid, &rules)| (live.topology.name(dpid), rules.into()))
                .collect();
            let text = format!(
                "removed {} of ofprobe's from {}, and took {} out of loops\n",
                count(total, "rule"),
                count(removed.len(), "switch"),
                count(drained, "probe")
            );
            json.print(
                &json!({"version": 1, "removed": total, "drained": drained, "switches": switches}),
                || text,
            )?;
            live.require_all_switches()?;
        }
        Command::Tables(command) => return tables::run(command).await,
        Command::Serve {
            config,
            check: true,
        } => service::Config::load(&config).map(drop)?,
        Command::Serve { config, .. } => {
            let (service, mut interrupts) = (
                service::Service::start(service::Config::load(&config)?).await?,
                Interrupts::catch()?,
            );
            print(&format!("{}\n", service.url))?;
            service.run(interrupts.next()).await?;
        }
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man { dir } => manual::pages(dir)?,
        Command::RyuApp => print(RELAY_APP)?,
        Command::Lab { dir, command } => {
            run_lab(&dir.unwrap_or_else(lab::default_dir), command).await?
        }
        Command::Demo {
            serve,
            listen,
            output,
        } => return demo::run(terminal, output, serve.then_some(listen)).await,
    }
    Ok(true)
}

/// What was found wrong comes first. Without that, what could not be told is never a pass.
fn conclude(has_errors: bool, unfinished: Option<&str>) -> Result<bool> {
    unfinished
        .filter(|_| !has_errors)
        .map_or(Ok(!has_errors), |why| Err(Error::network(why)))
}

async fn snapshot(source: &Source, dir: &Path, force: bool, json: Json) -> Result<()> {
    let network = api::snapshot(source, Interrupts::wait()).await?;
    folder::save(&network, dir, force)?;
    let switches = || network.switches.values();
    if let Some(switch) = switches().find(|switch| switch.has_unread_parts()) {
        return Err(Error::file(
            dir,
            format!(
                "saved, but {} uses an extension that ofprobe cannot spell; it stands as `unknown`, which ovs-ofctl will not load",
                switch.name
            ),
        ));
    }
    let (rules, groups) = (
        switches().map(|switch| switch.rules().len()).sum(),
        switches().map(|switch| switch.groups.len()).sum(),
    );
    let counts = [
        (switches().len(), "switch"),
        (network.links().count(), "link"),
        (rules, "rule"),
        (groups, "group"),
    ];
    let summary =
        json!({"switches": counts[0].0, "links": counts[1].0, "rules": rules, "groups": groups});
    let text = || {
        format!(
            "saved {} to {}\n",
            counts.map(|(number, noun)| count(number, noun)).join(", "),
            dir.display()
        )
    };
    json.print(
        &json!({"version": 1, "dir": dir.display().to_string(), "summary": summary}),
        text,
    )
}

async fn run_lab(dir: &Path, command: LabCommand) -> Result<()> {
    match command {
        LabCommand::Up {
            network,
            setup,
            json,
        } => {
            // A mistake in the folder is best reported before anything starts.
            formats::load(&network, &Default::default())?;
            let (mut interrupts, dir) = (Interrupts::catch()?, lab::create(dir)?);
            match interrupts
                .around(lab::supervisor::spawn(&network, &dir, &setup))
                .await
            {
                Ok(address) => json.print(&address, || address.text()),
                Err(error) => lab::remove(&dir).await.and(Err(error)),
            }
        }
        LabCommand::Supervise { network, setup } => {
            lab::supervisor::run(&network, dir, &setup).await
        }
        LabCommand::Fault { fault } => lab::supervisor::request_fault(dir, &fault).await,
        LabCommand::Down => {
            if !lab::remove(dir).await? {
                tracing::info!("there is no lab in {}", dir.display());
            }
            Ok(())
        }
    }
}
