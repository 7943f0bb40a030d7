//! The list of commands, with their help texts. The flags of a command are beside its code.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::clean::CleanArgs;
use super::demo::DemoArgs;
use super::diff::DiffArgs;
use super::flows::{TraceArgs, VerifyArgs};
use super::lab::LabCommand;
use super::plan::PlanArgs;
use super::serve::ServeArgs;
use super::snapshot::SnapshotArgs;
use super::sweep::SweepArgs;
use super::tables::TablesCommand;

/// Proves that an OpenFlow network forwards as its tables say
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 nothing wrong, 1 findings of severity error, 2 could not run or \
                  finish.\n\nExample:\n  ofprobe demo"
)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Show no progress, and log only warnings
    #[arg(long, short, global = true, display_order = 100)]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Probe a live network, and name what does not work
    #[command(mut_arg("path", |path| path.hide(true)))]
    #[command(after_help = "Example:\n  sudo ofprobe sweep --ovs local\n  \
                      ofprobe sweep --ryu http://127.0.0.1:8080 --switch s1")]
    Sweep(SweepArgs),
    /// Show the path of one packet: as the tables predict it and, if live, as probes find it
    #[command(
        after_help = "Example:\n  ofprobe trace topologies/triangle --from s1:1 \
                      --packet tcp,nw_dst=10.0.0.80,tp_dst=80"
    )]
    Trace(TraceArgs),
    /// Check that each flow of a suite behaves as required: in the tables and, if live, by probes
    #[command(
        allow_missing_positional = true,
        after_help = "Example:\n  ofprobe verify topologies/triangle probes/triangle.toml \
                      --junit results.xml"
    )]
    Verify(VerifyArgs),
    /// Show the probes and catch rules that a sweep would use, without using them
    #[command(after_help = "Example:\n  ofprobe plan topologies/triangle --all")]
    Plan(PlanArgs),
    #[command(flatten)]
    Tables(TablesCommand),
    /// Save a network as a folder that ovs-ofctl can load
    #[command(
        allow_missing_positional = true,
        after_help = "Example:\n  ofprobe snapshot --ryu http://127.0.0.1:8080 before/"
    )]
    Snapshot(SnapshotArgs),
    /// Show the rules in which B differs from A, and the traffic that is affected; exits 1 if any
    #[command(after_help = "Example:\n  ofprobe diff before/ after/")]
    Diff(DiffArgs),
    /// Remove ofprobe's leftover rules from a live network, and take its probes out of loops
    #[command(mut_arg("path", |path| path.hide(true)))]
    #[command(after_help = "Example:\n  ofprobe clean --ryu http://127.0.0.1:8080")]
    Clean(CleanArgs),
    /// Run as a service: sweep on a schedule, on changes and on request, with an API and a web page
    #[command(mut_arg("path", |path| path.hide(true)))]
    #[command(
        after_help = "With OFPROBE_TOKEN set, the API needs that bearer token.\n\n\
                      Example:\n  ofprobe serve --ovs local\n  \
                      ofprobe serve --config probes/ofprobe.toml"
    )]
    Serve(ServeArgs),
    /// Print the relay application that Ryu must load
    #[command(after_help = "Example:\n  ofprobe ryu-app > ofprobe_relay.py")]
    RyuApp,
    /// Run Ryu with the relay and the REST applications; installs Ryu on first use
    #[command(after_help = "Example:\n  ofprobe ryu-manager ryu.app.simple_switch_13")]
    RyuManager {
        /// What ryu-manager takes: its options, and your applications
        #[arg(
            trailing_var_arg = true,
            allow_hyphen_values = true,
            value_name = "ARGS"
        )]
        arguments: Vec<OsString>,
    },
    /// Print a shell's completions
    #[command(
        after_help = "Example:\n  ofprobe completions bash > ~/.ofprobe.bash && \
                      source ~/.ofprobe.bash"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, or write one for each command
    #[command(after_help = "Example:\n  ofprobe man ~/.local/share/man/man1")]
    Man {
        /// The folder to write them to
        dir: Option<PathBuf>,
    },
    /// Run a network folder on a private Open vSwitch under Ryu, and plant faults in it
    #[command(after_help = "Example:\n  ofprobe lab up topologies/triangle")]
    Lab {
        /// The lab's directory [default: ofprobe-lab-UID in the temporary directory]
        #[arg(long, global = true, env = "OFPROBE_LAB")]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        command: LabCommand,
    },
    /// Start a lab, sweep it, plant faults, and find them
    #[command(after_help = "Example:\n  ofprobe demo")]
    Demo(DemoArgs),
}
