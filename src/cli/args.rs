//! The command line's grammar.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use crate::api::{Injection, Options, Source, TableSource};
use crate::control::{Direct, Keys};
use crate::error::{Error, Result};
use crate::lab::{Fault, Setup};
use crate::plan::Method;
use crate::service::DEFAULT_LISTEN;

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
    /// Probe a live network, and name what does not work
    #[command(mut_arg("path", |path| path.hide(true)), after_help = "Example:\n  ofprobe sweep --ryu http://127.0.0.1:8080 --switch s1")]
    Sweep {
        /// What was deployed, to compare the tables with: a network folder, or one switch's flows
        #[arg(long, value_name = "NET")]
        intent: Option<PathBuf>,
        #[command(flatten)]
        ignored: IgnoreArgs,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        probes: ChoiceArgs,
        #[command(flatten)]
        pace: PaceArgs,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        html: Html,
    },
    /// Show one packet's way: as the tables say, and on a live network as probes see it
    #[command(
        after_help = "Example:\n  ofprobe trace topologies/triangle --from s1:1 --packet tcp,nw_dst=10.0.0.80,tp_dst=80"
    )]
    Trace {
        /// Where the packet enters
        #[arg(long, value_name = "S:PORT")]
        from: String,
        /// The packet, in ovs-ofctl syntax; fields left out get harmless values
        #[arg(long, value_name = "P")]
        packet: String,
        /// How the probe that goes the whole way is caught; rule sends none
        #[arg(long, value_enum, default_value_t = Method::Hedge)]
        method: Method,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        probes: ProbeArgs,
        #[command(flatten)]
        pace: PaceArgs,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        html: Html,
    },
    /// Check a suite of flows and what must happen to each: on the tables, and live by probes too
    #[command(
        allow_missing_positional = true,
        after_help = "Example:\n  ofprobe verify topologies/triangle probes/triangle.toml --junit results.xml"
    )]
    Verify {
        /// A network folder, one flow dump, or - for standard input
        path: Option<PathBuf>,
        /// A TOML file of flows
        suite: PathBuf,
        /// Also write the results as JUnit XML
        #[arg(long, value_name = "FILE")]
        junit: Option<PathBuf>,
        #[command(flatten)]
        live: LiveArgs,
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
        /// Also write the probes' frames to a capture file
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        probes: ChoiceArgs,
        #[command(flatten)]
        output: Output,
    },
    #[command(flatten)]
    Tables(super::tables::TablesCommand),
    /// Save a network as a folder that ovs-ofctl can load
    #[command(
        allow_missing_positional = true,
        after_help = "Example:\n  ofprobe snapshot --ryu http://127.0.0.1:8080 before/"
    )]
    Snapshot {
        /// A network folder, one flow dump, or - for standard input
        path: Option<PathBuf>,
        /// The folder to write
        dir: PathBuf,
        /// Replace the network that DIR already holds
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        live: LiveArgs,
        #[command(flatten)]
        json: Json,
    },
    /// Show the rules in which B differs from A, and the traffic whose fate changed; exits 1 if they differ
    #[command(after_help = "Example:\n  ofprobe diff before/ after/")]
    Diff {
        /// A network folder, a flow dump, - for standard input, or the URL of Ryu's REST API
        a: PathBuf,
        /// The same
        b: PathBuf,
        /// Only this switch, by name or datapath id; repeatable
        #[arg(long = "switch", value_name = "SWITCH")]
        switches: Vec<String>,
        #[command(flatten)]
        ignored: IgnoreArgs,
        #[command(flatten)]
        output: Output,
    },
    /// Remove ofprobe's own rules from a live network, and no others; take its probes out of loops
    #[command(mut_arg("path", |path| path.hide(true)), after_help = "Example:\n  ofprobe clean --ryu http://127.0.0.1:8080")]
    Clean {
        #[command(flatten)]
        markers: MarkerArgs,
        #[command(flatten)]
        source: SourceArgs,
        #[command(flatten)]
        json: Json,
    },
    /// Sweep on schedules, on changes and on request; keep history; serve an API, metrics and a web page
    #[command(
        after_help = "With OFPROBE_TOKEN set, the API needs that bearer token.\n\nExample:\n  ofprobe serve --config probes/ofprobe.toml"
    )]
    Serve {
        /// The service's TOML file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Only check the file, and exit
        #[arg(long)]
        check: bool,
    },
    /// Print the relay application that Ryu must load
    #[command(after_help = "Example:\n  ofprobe ryu-app > ofprobe_relay.py")]
    RyuApp,
    /// Print a shell's completions
    #[command(
        after_help = "Example:\n  ofprobe completions bash > ~/.ofprobe.bash && source ~/.ofprobe.bash"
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
    /// Run a network folder on a private Open vSwitch under Ryu, and break it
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
    Demo {
        /// Then run the service on the lab, until interrupted
        #[arg(long, conflicts_with = "json")]
        serve: bool,
        /// Where that service listens
        #[arg(long, value_name = "ADDR", requires = "serve", default_value = DEFAULT_LISTEN)]
        listen: std::net::SocketAddr,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Subcommand)]
pub(super) enum LabCommand {
    /// Start the lab, and print Ryu's URL; with --controller, the --connect flags that reach it
    #[command(
        after_help = "Example:\n  ofprobe lab up topologies/fat-tree --app ryu.app.simple_switch_13"
    )]
    Up {
        /// A network folder
        #[arg(value_name = "NET")]
        network: PathBuf,
        #[command(flatten)]
        setup: Setup,
        #[command(flatten)]
        json: Json,
    },
    /// Plant a fault; a RULE is named by its match, with priority= or table= where needed
    #[command(
        after_help = "Example:\n  ofprobe lab fault change s1 ip,nw_dst=10.0.2.0/24 output:3"
    )]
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
        setup: Setup,
    },
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Network")]
pub(super) struct LiveArgs {
    /// The URL of Ryu's REST API
    #[arg(long, value_name = "URL", conflicts_with_all = ["connect", "listen"])]
    ryu: Option<String>,
    /// Where Ryu's tables are read; rest falls back to openflow where it fails
    #[arg(long, value_enum, default_value_t = TableSource::Rest)]
    tables: TableSource,
    /// A switch that listens for OpenFlow: tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH; repeatable
    #[arg(long, value_name = "TARGET")]
    connect: Vec<String>,
    /// Wait for switches to connect here: HOST:PORT, ssl:HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Fail if fewer switches are connected to Ryu, or come to --listen
    #[arg(long, value_name = "N")]
    expect: Option<NonZeroUsize>,
    /// For ssl: ofprobe's private key
    #[arg(long, value_name = "PEM", requires_all = ["certificate", "ca_cert"])]
    private_key: Option<PathBuf>,
    /// For ssl: ofprobe's certificate
    #[arg(long, value_name = "PEM", requires = "private_key")]
    certificate: Option<PathBuf>,
    /// For ssl: the authority that signed the switches' certificates
    #[arg(long, value_name = "PEM", requires = "private_key")]
    ca_cert: Option<PathBuf>,
}

impl LiveArgs {
    /// The one network that these flags, or else `path`, name.
    pub fn source(self, path: Option<PathBuf>) -> Result<Source> {
        let LiveArgs {
            ryu,
            tables,
            connect,
            listen,
            expect,
            private_key,
            certificate,
            ca_cert,
        } = self;
        let keys = private_key.zip(certificate).zip(ca_cert).map(
            |((private_key, certificate), ca_cert)| Keys {
                private_key,
                certificate,
                ca_cert,
            },
        );
        let expect = expect.map(usize::from);
        if expect.is_some() && ryu.is_none() && listen.is_none() {
            return Err(Error::input(
                "--expect counts the switches of --ryu or --listen, so it needs one of them",
            ));
        }
        match (path, ryu, connect.is_empty() && listen.is_none()) {
            (Some(path), None, true) => Ok(Source::path(path)),
            (None, Some(url), _) => {
                Ok(Source::ryu(url).with_table_source(tables).expecting(expect))
            }
            (None, None, false) => Ok(Source::direct(Direct {
                connect,
                listen,
                expect,
                keys,
            })),
            _ => Err(Error::input(
                "name one network: a path, --ryu URL, or --connect and --listen",
            )),
        }
    }
}

#[derive(Args)]
pub(super) struct SourceArgs {
    /// A network folder, one flow dump, or - for standard input
    #[arg(value_name = "PATH")]
    path: Option<PathBuf>,
    #[command(flatten)]
    live: LiveArgs,
}

impl SourceArgs {
    pub fn source(self) -> Result<Source> {
        self.live.source(self.path)
    }
}

#[derive(Args)]
pub(super) struct IgnoreArgs {
    /// Leave rules out of the comparison: cookie=VALUE[/MASK], or a match that covers them; repeatable
    #[arg(long, value_name = "RULES")]
    pub ignore: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Probes")]
pub(super) struct ChoiceArgs {
    /// Whether to probe each rule by itself, or whole paths
    #[arg(long, value_enum, default_value_t = Method::Rule)]
    method: Method,
    /// Only this switch, by name or datapath id; repeatable
    #[arg(long = "switch", value_name = "SWITCH")]
    switches: Vec<String>,
    /// Picks the probes' points [default: a new one each time]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Also probe the corners of each rule's traffic, which finds wrong masks
    #[arg(long)]
    thorough: bool,
    #[command(flatten)]
    probes: ProbeArgs,
}

impl ChoiceArgs {
    pub fn options(self) -> Options {
        let ChoiceArgs {
            method,
            switches,
            seed,
            thorough,
            probes,
        } = self;
        Options {
            method,
            switches,
            seed,
            thorough,
            ..probes.options()
        }
    }
}

#[derive(Args)]
pub(super) struct MarkerArgs {
    /// The DSCP values that may mark probes [default: 3,7,11,...,63]
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(..64))]
    dscp: Option<Vec<u8>>,
}

impl MarkerArgs {
    pub fn values(self) -> Vec<u8> {
        self.dscp.unwrap_or(Options::default().dscp)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Probes")]
pub(super) struct ProbeArgs {
    #[command(flatten)]
    markers: MarkerArgs,
    /// Let no probe leave by an edge port
    #[arg(long)]
    no_edge: bool,
    /// How probes enter a switch
    #[arg(long, value_enum, default_value_t = Injection::Table)]
    inject: Injection,
    /// Also send probes that the tables would hand to a controller application
    #[arg(long)]
    to_controller: bool,
}

impl ProbeArgs {
    pub fn options(self) -> Options {
        let ProbeArgs {
            markers,
            no_edge,
            inject,
            to_controller,
        } = self;
        Options {
            dscp: markers.values(),
            no_edge,
            to_controller,
            by_neighbour: inject == Injection::Neighbour,
            ..Options::default()
        }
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
    /// A local interface that is cabled to an edge port, to capture and inject on; repeatable
    #[arg(long = "tap", value_name = "S:PORT=INTERFACE")]
    taps: Vec<String>,
}

impl PaceArgs {
    pub fn options(self, options: Options) -> Options {
        Options {
            lease: self.lease,
            rate: self.rate,
            taps: self.taps,
            ..options
        }
    }
}

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Output")]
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

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct Html {
    /// Also write the result as one self-contained web page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}
