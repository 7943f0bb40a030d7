//! Shell completions and manual pages, made from the command line's own grammar.

use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;
use super::output::write_out;
use crate::error::{Error, Result};

pub(super) fn completions(shell: Shell) -> Result<()> {
    // The script is written to memory first, because the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ofprobe", &mut script);
    write_out(|out| out.write_all(&script))
}

/// Prints the main page, or writes a page for every command to `dir`.
pub(super) fn pages(dir: Option<PathBuf>) -> Result<()> {
    let Some(dir) = dir else {
        return write_out(|out| clap_mangen::Man::new(Cli::command()).render(out));
    };
    let written =
        std::fs::create_dir_all(&dir).and_then(|()| clap_mangen::generate_to(Cli::command(), &dir));
    written.map_err(|cause| Error::file(&dir, cause))
}

#[cfg(test)]
mod tests {
    use clap::{Command, Parser};

    use super::*;

    /// Checks the example of a command, and those of its subcommands.
    fn check_examples(command: &Command, name: &str) {
        let help = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        let (_, example) = help
            .split_once("Example:\n")
            .unwrap_or_else(|| panic!("{name} has no example"));
        for line in example.replace("\\\n", " ").lines() {
            let line = line.trim().trim_start_matches("sudo ");
            let words = shlex::split(line.split(" > ").next().unwrap()).unwrap();
            assert!(line.starts_with(name), "{name}: {line}");
            if let Err(error) = Cli::try_parse_from(words) {
                panic!("{line}: {error}");
            }
        }
        for subcommand in command
            .get_subcommands()
            .filter(|subcommand| !subcommand.is_hide_set())
        {
            check_examples(subcommand, &format!("{name} {}", subcommand.get_name()));
        }
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        check_examples(&Cli::command(), "ofprobe");
    }
}
