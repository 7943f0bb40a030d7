//! The groups of flags that several commands share.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::api::{Injection, Options, Source, TableSource};
use crate::control::{Direct, Keys};
use crate::error::{Error, Result};
use crate::formats;
use crate::plan::Method;

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Network")]
pub(super) struct LiveArgs {
    /// The URL of Ryu's REST API
    #[arg(long, value_name = "URL", conflicts_with_all = ["connect", "listen", "ovs"])]
    ryu: Option<String>,
    /// Every bridge of an Open vSwitch: local, its run directory, or ssh://[USER@]HOST; repeatable
    #[arg(long, value_name = "WHERE", conflicts_with_all = ["connect", "listen"])]
    ovs: Vec<String>,
    /// How tables are read through Ryu; rest falls back to openflow for a switch where it fails
    #[arg(long, value_enum, default_value_t = TableSource::Rest)]
    tables: TableSource,
    /// A switch that listens for OpenFlow: tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH; repeatable
    #[arg(long, value_name = "TARGET")]
    connect: Vec<String>,
    /// Wait for switches to connect here: HOST:PORT, ssl:HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Fail if fewer switches are connected to Ryu, or connect to --listen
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
    /// Returns the network that these flags or `path` name. Fails unless they name exactly one.
    pub fn source(self, path: Option<PathBuf>) -> Result<Source> {
        let expect = self.expect.map(usize::from);
        let has_url = self.ryu.is_some() || path.as_deref().is_some_and(formats::is_url);
        if expect.is_some() && !has_url && self.listen.is_none() {
            return Err(Error::input(
                "--expect counts the switches of --ryu or --listen, so it needs one of them",
            ));
        }
        let keys = self.keys();
        let mut sources = Vec::from_iter(path.map(Source::path_or_url));
        sources.extend(self.ryu.map(Source::ryu));
        if !self.ovs.is_empty() {
            sources.push(Source::ovs(self.ovs));
        }
        if !self.connect.is_empty() || self.listen.is_some() {
            sources.push(Source::direct(Direct {
                connect: self.connect,
                listen: self.listen,
                expect,
                keys,
                is_open_vswitch: false,
            }));
        }
        match <[Source; 1]>::try_from(sources) {
            Ok([source]) => Ok(source.with_table_source(self.tables).expecting(expect)),
            Err(_) => Err(Error::input(
                "name one network: a path, --ovs WHERE, --ryu URL, or --connect and --listen",
            )),
        }
    }

    fn keys(&self) -> Option<Keys> {
        Some(Keys {
            private_key: self.private_key.clone()?,
            certificate: self.certificate.clone()?,
            ca_cert: self.ca_cert.clone()?,
        })
    }
}

#[derive(Args)]
pub(super) struct SourceArgs {
    /// A network folder, one flow dump, - for standard input, or the URL of a live network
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
    /// Rules not to compare: cookie=VALUE[/MASK], or a match that covers them; repeatable
    #[arg(long, value_name = "RULES")]
    pub ignore: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Probes")]
pub(super) struct PlanningArgs {
    /// Whether to probe each rule by itself, or whole paths
    #[arg(long, value_enum, default_value_t = Method::Rule)]
    method: Method,
    /// Only this switch, by name or datapath id; repeatable
    #[arg(long = "switch", value_name = "SWITCH")]
    switches: Vec<String>,
    /// The seed from which the probes' headers are chosen [default: a new one each time]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Also probe the edges of each rule's match, which finds wrong masks
    #[arg(long)]
    thorough: bool,
    #[command(flatten)]
    probes: ProbeArgs,
}

impl PlanningArgs {
    pub fn options(self) -> Options {
        Options {
            method: self.method,
            switches: self.switches,
            seed: self.seed,
            thorough: self.thorough,
            ..self.probes.options()
        }
    }
}

#[derive(Args)]
pub(super) struct MarkerArgs {
    /// The DSCP values that may mark probes [default: 3,7,11,...,63]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u8).range(..64))]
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
        Options {
            dscp: self.markers.values(),
            no_edge: self.no_edge,
            to_controller: self.to_controller,
            by_neighbour: self.inject == Injection::Neighbour,
            ..Options::default()
        }
    }
}

#[derive(Args)]
pub(super) struct SendingArgs {
    /// How long temporary rules last if ofprobe is killed
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = humantime::parse_duration)]
    lease: Duration,
    /// The most frames to send in a second [default: as fast as they return]
    #[arg(long, value_name = "N")]
    rate: Option<u32>,
    /// A local interface that is cabled to an edge port, to capture and inject on; repeatable
    #[arg(long = "tap", value_name = "S:PORT=INTERFACE")]
    taps: Vec<String>,
}

impl SendingArgs {
    /// Returns `options` with the values of these flags.
    pub fn apply_to(self, options: Options) -> Options {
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
