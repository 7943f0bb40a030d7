//! The command line's grammar.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use crate::api::{Options, Source};
use crate::error::{Error, Result};
use crate::lab::{Fault, RyuSetup};

/// Proves that an OpenFlow network forwards as its tables say
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 nothing wrong, 1 findings of severity error, 2 could not run or finish.\n\nExample:\n  ofprobe demo"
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
    /// Probe a live network rule by rule, and name what does not work
    #[command(after_help = "Example:\n  ofprobe sweep --ryu http://127.0.0.1:8080 --switch s1")]
    Sweep {
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        probes: ProbeArgs,
        #[command(flatten)]
        pace: PaceArgs,
        #[command(flatten)]
        output: Output,
    },
    /// Show the probes and catch rules that a sweep would use; changes nothing
    #[command(after_help = "Example:\n  ofprobe plan topologies/triangle --all")]
    Plan {
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        probes: ProbeArgs,
        #[command(flatten)]
        output: Output,
    },
    /// Remove ofprobe's own rules from a live network, and no others
    #[command(after_help = "Example:\n  ofprobe clean --ryu http://127.0.0.1:8080")]
    Clean {
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        json: Json,
    },
    /// Print the relay application that Ryu must load
    #[command(after_help = "Example:\n  ofprobe ryu-app > ofprobe_relay.py")]
    RyuApp,
    /// Run a network folder on a private Open vSwitch under Ryu, and break it
    #[command(after_help = "Example:\n  ofprobe sweep --ryu $(ofprobe lab up topologies/triangle)")]
    Lab {
        /// The lab's directory [default: ofprobe-lab-UID in the temporary directory]
        #[arg(long, global = true, env = "OFPROBE_LAB")]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        command: LabCommand,
    },
    /// Start a lab, sweep it, plant faults, and find them
    #[command(after_help = "Example:\n  ofprobe demo")]
    Demo {
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Subcommand)]
pub(super) enum LabCommand {
    /// Start the lab, and print Ryu's URL
    #[command(after_help = "Example:\n  ofprobe lab up topologies/fat-tree --app ryu.app.simple_switch_13")]
    Up {
        /// A network folder
        #[arg(value_name = "NET")]
        network: PathBuf,
        #[command(flatten)]
        setup: RyuSetup,
        #[command(flatten)]
        json: Json,
    },
    /// Plant a fault; a RULE is named by its match, with priority= or table= where needed
    #[command(after_help = "Example:\n  ofprobe lab fault change s1 ip,nw_dst=10.0.2.0/24 output:3")]
    Fault {
        #[command(subcommand)]
        fault: Fault,
    },
    /// Stop the lab, and delete its directory
    #[command(after_help = "Example:\n  ofprobe lab down")]
    Down,
    #[command(hide = true)]
    Supervise {
        network: PathBuf,
        #[command(flatten)]
        setup: RyuSetup,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(super) struct SourceArgs {
    /// A network folder
    #[arg(value_name = "PATH")]
    path: Option<PathBuf>,
    /// The URL of Ryu's REST API
    #[arg(long, value_name = "URL")]
    ryu: Option<String>,
}

impl SourceArgs {
    pub fn source(self) -> Result<Source> {
        self.ryu.map(Source::ryu).or(self.path.map(Source::path)).ok_or_else(|| Error::input("name a network"))
    }
}

#[derive(Args)]
pub(super) struct ProbeArgs {
    /// Only this switch, by name or datapath id; repeatable
    #[arg(long = "switch", value_name = "SWITCH")]
    switches: Vec<String>,
    /// The DSCP values that may mark probes [default: 3,7,11,...,63]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    dscp: Option<Vec<u8>>,
    /// Picks the probes' points [default: a new one each time]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Also probe the corners of each rule's traffic, which finds wrong masks
    #[arg(long)]
    thorough: bool,
    /// Let no probe leave by an edge port
    #[arg(long)]
    no_edge: bool,
}

impl ProbeArgs {
    pub fn options(self) -> Options {
        let ProbeArgs { switches, dscp, seed, thorough, no_edge } = self;
        let default = Options::default();
        Options { switches, dscp: dscp.unwrap_or(default.dscp), seed, thorough, no_edge, ..default }
    }
}

#[derive(Args)]
pub(super) struct PaceArgs {
    /// How long temporary rules last if ofprobe is killed
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    lease: Duration,
    /// The most frames to send in a second [default: as many as come back]
    #[arg(long, value_name = "N")]
    rate: Option<u32>,
}

impl PaceArgs {
    pub fn options(self, options: Options) -> Options {
        Options { lease: self.lease, rate: self.rate, ..options }
    }
}

#[derive(Args, Clone, Copy)]
pub(super) struct Json {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args, Clone, Copy)]
pub(super) struct Output {
    #[command(flatten)]
    pub json: Json,
    /// List everything, where the text would show only the first few
    #[arg(long)]
    pub all: bool,
}
