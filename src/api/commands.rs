//! Builds the command lines that a report suggests for reproducing a finding.

use super::options::Options;
use super::source::{Source, push_flag};
use crate::error::{Error, Result};
use crate::finding::Commands;
use crate::plan::DEFAULT_DSCP;

impl Commands {
    /// Returns the `sweep` and `trace` commands that use this source and these options.
    pub(super) fn of(source: &Source, options: &Options, seed: u64) -> Result<Commands> {
        let mut shared = source.arguments()?;
        shared.extend(probe_arguments(options));
        let mut sweep = shared.clone();
        sweep.extend(sweep_arguments(options, seed));
        Ok(Commands {
            sweep: command_line("sweep", &sweep)?,
            trace: command_line("trace", &shared)?,
        })
    }
}

/// Returns the arguments that both `sweep` and `trace` take. Defaults are left out.
fn probe_arguments(options: &Options) -> Vec<String> {
    let mut arguments = Vec::new();
    if options.dscp != DEFAULT_DSCP && !options.dscp.is_empty() {
        let values: Vec<String> = options.dscp.iter().map(u8::to_string).collect();
        push_flag(&mut arguments, "--dscp", values.join(","));
    }
    if let Some(rate) = options.rate {
        push_flag(&mut arguments, "--rate", rate);
    }
    if options.by_neighbour {
        push_flag(&mut arguments, "--inject", "neighbour");
    }
    if options.no_edge {
        arguments.push("--no-edge".into());
    }
    if options.to_controller {
        arguments.push("--to-controller".into());
    }
    for tap in &options.taps {
        push_flag(&mut arguments, "--tap", tap);
    }
    arguments
}

/// Returns the arguments that only `sweep` takes.
fn sweep_arguments(options: &Options, seed: u64) -> Vec<String> {
    let mut arguments = Vec::new();
    push_flag(&mut arguments, "--seed", seed);
    if options.thorough {
        arguments.push("--thorough".into());
    }
    if let Some(path) = &options.intent {
        push_flag(&mut arguments, "--intent", path.display());
    }
    for ignored in &options.ignore {
        push_flag(&mut arguments, "--ignore", ignored);
    }
    arguments
}

/// Joins a command and its arguments, with the quotes that a shell needs.
fn command_line(command: &str, arguments: &[String]) -> Result<String> {
    let mut words = vec!["ofprobe", command];
    words.extend(arguments.iter().map(String::as_str));
    shlex::try_join(words).map_err(|cause| Error::input(cause.to_string()))
}
