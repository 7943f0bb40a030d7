//! The commands. Results go to standard output; progress and logs go to standard error.

mod args;
mod demo;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use serde_json::json;

use crate::control::RELAY_APP;
use crate::error::{Error, Result};
use crate::formats::folder;
use crate::report::{count, plain};
use crate::{api, lab, sweep};
use args::{Cli, Command, LabCommand};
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
            eprintln!("error: {}", error.to_string().lines().map(plain).collect::<Vec<_>>().join("\n"));
            COULD_NOT_RUN.into()
        }
    }
}

/// Returns whether all is well.
async fn run(command: Command, terminal: &Terminal) -> Result<bool> {
    match command {
        Command::Sweep { source, probes, pace, output } => {
            let report =
                terminal.sweep(&source.source()?, &pace.options(probes.options()), &mut Interrupts::catch()?).await?;
            output.print(&report, |style| report.text(style))?;
            return Ok(!report.has_errors());
        }
        Command::Plan { source, probes, output } => {
            let plan = api::plan(&source.source()?, &probes.options()).await?;
            output.print(&plan, |style| plan.text(style))?;
        }
        Command::Clean { source, json } => {
            let live = source.source()?.connect().await?;
            let removed = sweep::clean(&live).await?;
            let total = removed.values().sum();
            let switches: serde_json::Map<_, _> =
                removed.iter().map(|(&dpid, &rules)| (live.outline.name(dpid), rules.into())).collect();
            let text =
                format!("removed {} of ofprobe's from {}\n", count(total, "rule"), count(removed.len(), "switch"));
            json.print(&json!({"version": 1, "removed": total, "switches": switches}), || text)?;
        }
        Command::RyuApp => print(RELAY_APP)?,
        Command::Lab { dir, command } => run_lab(&dir.unwrap_or_else(lab::default_dir), command).await?,
        Command::Demo { output } => return demo::run(terminal, output).await,
    }
    Ok(true)
}

async fn run_lab(dir: &std::path::Path, command: LabCommand) -> Result<()> {
    match command {
        LabCommand::Up { network, setup, json } => {
            // A mistake in the folder is best reported before anything starts.
            folder::load(&network)?;
            let (mut interrupts, dir) = (Interrupts::catch()?, lab::create(dir)?);
            match interrupts.around(lab::daemon::up(&network, &dir, &setup)).await {
                Ok(address) => json.print(&address, || format!("{}\n", address.url)),
                Err(error) => lab::remove(&dir).await.and(Err(error)),
            }
        }
        LabCommand::Supervise { network, setup } => lab::daemon::supervise(&network, dir, &setup).await,
        LabCommand::Fault { fault } => lab::daemon::plant(dir, &fault).await,
        LabCommand::Down => {
            if !lab::remove(dir).await? {
                tracing::info!("there is no lab in {}", dir.display());
            }
            Ok(())
        }
    }
}
