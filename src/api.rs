//! What the crate offers to other programs. The commands go through the same functions.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::control::{Live, Ryu};
use crate::error::{Error, Result};
use crate::formats::folder;
use crate::model::{Cookie, Network};
use crate::plan::{self, Context, DEFAULT_DSCP, Markers};
use crate::report::{Plan, Report};
use crate::sweep::{self, Progress};

const LEASES: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(u16::MAX as u64);

/// Where a network is: live, or in files.
#[derive(Clone)]
pub struct Source(Origin);

#[derive(Clone)]
enum Origin {
    Path(PathBuf),
    Ryu(String),
}

impl Source {
    /// A network folder.
    pub fn path(path: impl Into<PathBuf>) -> Source {
        Source(Origin::Path(path.into()))
    }

    /// The network of the Ryu controller whose REST API is at this URL.
    pub fn ryu(url: impl Into<String>) -> Source {
        Source(Origin::Ryu(url.into()))
    }

    /// Reaches the switches. Their links are not read yet.
    pub(crate) async fn connect(&self) -> Result<Live> {
        match &self.0 {
            Origin::Ryu(url) => Ryu::new(url)?.connect().await,
            Origin::Path(path) => {
                Err(Error::file(path, "this needs a live network; `ofprobe lab up` starts one from a folder"))
            }
        }
    }

    async fn connect_with_links(&self) -> Result<Live> {
        let mut live = self.connect().await?;
        if let Origin::Ryu(url) = &self.0 {
            Ryu::new(url)?.read_links(&mut live.outline).await?;
        }
        Ok(live)
    }

    /// The network with all its tables. Changes nothing.
    async fn read(&self) -> Result<Network> {
        if let Origin::Path(path) = &self.0 {
            return folder::load(path);
        }
        let live = self.connect_with_links().await?;
        let mut network = live.outline.clone();
        live.read_tables(&mut network, &live.outline.select(&[])?).await?;
        Ok(network)
    }

    /// The source as a command line gives it, without credentials.
    fn arguments(&self) -> Result<Vec<String>> {
        Ok(match &self.0 {
            Origin::Path(path) => vec![path.display().to_string()],
            Origin::Ryu(url) => vec!["--ryu".into(), Ryu::new(url)?.address()],
        })
    }
}

/// How to plan and sweep. Start from the default and set what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The switches to probe, by name or datapath id. Empty means all.
    pub switches: Vec<String>,
    /// The DSCP values that may mark probes.
    pub dscp: Vec<u8>,
    /// Picks the probes' points. `None` draws a new seed.
    pub seed: Option<u64>,
    /// Also probe the corners of each rule's traffic, and more of its overlaps.
    pub thorough: bool,
    /// Let no probe leave by an edge port.
    pub no_edge: bool,
    /// The hard timeout of temporary rules.
    pub lease: Duration,
    /// The most frames to send in a second. `None` leaves it to the adaptive window.
    pub rate: Option<u32>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            switches: Vec::new(),
            dscp: DEFAULT_DSCP.into(),
            seed: None,
            thorough: false,
            no_edge: false,
            lease: Duration::from_secs(30),
            rate: None,
        }
    }
}

impl Options {
    fn checked(&self) -> Result<sweep::Options> {
        if let Some(value) = self.dscp.iter().find(|value| !(1..=63).contains(*value)) {
            return Err(Error::input(format!(
                "DSCP {value} cannot be a marker: use 1 to 63, since 0 is ordinary traffic"
            )));
        }
        if !LEASES.contains(&self.lease) {
            return Err(Error::input("the lease must be from 1s to 18h, the range of an OpenFlow hard timeout"));
        }
        if self.rate == Some(0) {
            return Err(Error::input("the rate must be at least 1 frame a second"));
        }
        // Short, since a person may have to type it.
        let seed = self.seed.unwrap_or_else(|| rand::random_range(0..1_000_000));
        let plan = plan::Options { seed, thorough: self.thorough, no_edge: self.no_edge, to_controller: false };
        Ok(sweep::Options {
            plan,
            switches: self.switches.clone(),
            dscp: self.dscp.clone(),
            lease: self.lease,
            rate: self.rate,
        })
    }
}

/// The probes and catch rules that a sweep would use. Sends nothing and changes nothing.
pub async fn plan(source: &Source, options: &Options) -> Result<Plan> {
    let mut options = options.checked()?;
    options.plan.to_controller = true;
    let network = source.read().await?;
    let switches = network.select(&options.switches)?;
    sweep::off_thread(move || {
        let markers = Markers::new(&network, &switches, &options.dscp, &[], options.plan.seed as u32 & Cookie::MAX_RUN);
        let context =
            Context { network: &network, markers: &markers, options: &options.plan, closed: &BTreeMap::new() };
        Plan::of(context, &plan::plan(context, &switches))
    })
    .await
}

/// Probes every rule of a live network.
///
/// If the future is dropped before it ends, the temporary rules stay until their lease runs out.
pub async fn sweep(source: &Source, options: &Options) -> Result<Report> {
    sweep_until(source, options, &Progress::default(), std::future::pending()).await
}

pub(crate) async fn sweep_until(
    source: &Source,
    options: &Options,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<Report> {
    let (options, started, mut stop) = (options.checked()?, Instant::now(), std::pin::pin!(stop));
    let live = tokio::select! {
        live = source.connect_with_links() => live?,
        () = &mut stop => return Err(Error::Interrupted),
    };
    let connecting = started.elapsed();
    let mut swept = sweep::sweep(&live, &options, progress, stop).await?;
    swept.phases.fetch += connecting;
    Ok(Report::of(&swept, options.plan.seed, &command_line(source, &options)?))
}

/// The command that sends the same probes again.
fn command_line(source: &Source, options: &sweep::Options) -> Result<String> {
    let mut words = [
        vec!["ofprobe".into(), "sweep".into()],
        source.arguments()?,
        vec!["--seed".into(), options.plan.seed.to_string()],
    ]
    .concat();
    let flags = [(options.plan.thorough, "--thorough"), (options.plan.no_edge, "--no-edge")];
    words.extend(flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag.to_string()));
    if options.dscp != DEFAULT_DSCP && !options.dscp.is_empty() {
        words.extend(["--dscp".into(), options.dscp.iter().map(u8::to_string).collect::<Vec<_>>().join(",")]);
    }
    words.extend(options.rate.iter().flat_map(|rate| ["--rate".into(), rate.to_string()]));
    shlex::try_join(words.iter().map(String::as_str)).map_err(|cause| Error::input(cause.to_string()))
}
