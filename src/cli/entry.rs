//! Parses the command line, and runs the command that it names.

use std::process::ExitCode;

use clap::Parser;

use super::args::{Cli, Command};
use super::output::print;
use super::status::{COULD_NOT_RUN, Status};
use super::terminal::Terminal;
use super::{clean, demo, diff, flows, lab, manual, plan, serve, snapshot, sweep, tables};
use crate::control::RELAY_APP;
use crate::error::{Error, Result};
use crate::lab::ryu_manager;
use crate::report::plain;

/// Runs the command line. This is the binary's entry point, and no part of the library's API.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let terminal = Terminal::new(cli.quiet);
    match run_in_runtime(cli.command, &terminal) {
        Ok(status) => status.exit_code(),
        Err(error) => {
            let lines: Vec<_> = error.to_string().lines().map(plain).collect();
            eprintln!("error: {}", lines.join("\n"));
            COULD_NOT_RUN.into()
        }
    }
}

fn run_in_runtime(command: Command, terminal: &Terminal) -> Result<Status> {
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::input(format!("cannot start: {cause}")))?;
    let outcome = runtime.block_on(run(command, terminal));
    // Dropping the runtime would wait for a plan that is still being computed after a signal.
    runtime.shutdown_background();
    outcome
}

async fn run(command: Command, terminal: &Terminal) -> Result<Status> {
    match command {
        // These commands judge the network.
        Command::Sweep(args) => return sweep::run(args, terminal).await,
        Command::Trace(args) => return flows::trace(args).await,
        Command::Verify(args) => return flows::verify(args).await,
        Command::Diff(args) => return diff::run(args).await,
        Command::Tables(command) => return tables::run(command).await,
        Command::Demo(args) => return demo::run(args, terminal).await,
        // These pass whenever they can run.
        Command::Plan(args) => plan::run(args).await?,
        Command::Snapshot(args) => snapshot::run(args).await?,
        Command::Clean(args) => clean::run(args).await?,
        Command::Serve(args) => serve::run(args).await?,
        Command::Lab { dir, command } => lab::run(dir, command).await?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man { dir } => manual::pages(dir)?,
        Command::RyuManager { arguments } => match ryu_manager::exec(&arguments).await? {},
        Command::RyuApp => print(RELAY_APP)?,
    }
    Ok(Status::Passed)
}
