//! What the crate offers to other programs. The commands go through the same functions.

mod flows;
mod intent;
mod source;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use flows::{trace, verify};
use rayon::prelude::*;
pub use source::Source;
pub(crate) use source::TableSource;
pub(crate) use tables::{CheckFiles, Choice, check, compose, errors, reach};

use crate::analysis::Comparison;
use crate::control::LiveNetwork;
use crate::error::{Error, Result};
use crate::finding::Commands;
use crate::formats::ofctl::{PortNames, Selector};
use crate::model::{Cookie, Network, Switch};
use crate::plan::{self, Context, DEFAULT_DSCP, Markers, Method};
use crate::report::{Diff, Plan, ProbeSink, Report};
use crate::sweep::{self, Intent, Prior, Progress, SweepResult};

const LEASES: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(u16::MAX as u64);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Injection {
    /// As a packet-out to OFPP_TABLE
    Table,
    /// Out of a neighbour's port, for switches that run packet-outs through software tables
    #[value(alias = "neighbor")]
    #[serde(alias = "neighbor")]
    Neighbour,
}

/// How to plan and sweep. Start from the default and set what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether to probe rule by rule, or along paths.
    pub method: Method,
    /// Local interfaces that are cabled to edge ports, each as `SWITCH:PORT=INTERFACE`.
    pub taps: Vec<String>,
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
    /// Send probes in over links from neighbours where they can be, and not through `OFPP_TABLE`.
    pub by_neighbour: bool,
    /// Also send probes that the tables would hand to a controller application.
    pub to_controller: bool,
    /// What was deployed: a network folder or a dump, to compare the switches' tables with.
    pub intent: Option<PathBuf>,
    /// Rules to leave out of that comparison, each as `cookie=VALUE[/MASK]`, a match, or both.
    pub ignore: Vec<String>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            method: Method::Rule,
            taps: Vec::new(),
            switches: Vec::new(),
            dscp: DEFAULT_DSCP.into(),
            seed: None,
            thorough: false,
            no_edge: false,
            lease: Duration::from_secs(30),
            rate: None,
            by_neighbour: false,
            to_controller: false,
            intent: None,
            ignore: Vec::new(),
        }
    }
}

impl Options {
    /// Reaches the network and its taps, unless `stop` ends first. Also reads any intent, which names the switches.
    async fn open(
        &self,
        source: &Source,
        stop: impl Future<Output = ()>,
    ) -> Result<(LiveNetwork, Option<Network>)> {
        let mut live = tokio::select! {
            live = source.open_with_links() => live?,
            () = stop => return Err(Error::Interrupted),
        };
        let intent = self
            .intent
            .as_ref()
            .map(|path| intent::load(path, &mut live.topology, &self.switches))
            .transpose()?;
        self.taps
            .iter()
            .try_for_each(|tap| live.tap(tap))
            .map(|()| (live, intent))
    }

    /// Finds the mistakes that do not depend on the network.
    pub(crate) fn validate(&self, source: &Source) -> Result<()> {
        self.checked(source, Prior::default())
            .and(selectors(&self.ignore))
            .map(drop)
    }

    fn checked(&self, source: &Source, prior: Prior) -> Result<sweep::Options> {
        if let Some(value) = self.dscp.iter().find(|value| !(1..=63).contains(*value)) {
            return Err(Error::input(format!(
                "DSCP {value} cannot be a marker: use 1 to 63, since 0 is ordinary traffic"
            )));
        }
        if !LEASES.contains(&self.lease) {
            return Err(Error::input(
                "the lease must be from 1s to 18h, the range of an OpenFlow hard timeout",
            ));
        }
        if self.rate == Some(0) {
            return Err(Error::input("the rate must be at least 1 frame a second"));
        }
        // Short, since a person may have to type it.
        let seed = self
            .seed
            .unwrap_or_else(|| rand::random_range(0..1_000_000));
        let plan = plan::Options {
            method: self.method,
            seed,
            thorough: self.thorough,
            no_edge: self.no_edge,
            filters_packet_ins: source.shields_controller(),
            to_controller: self.to_controller,
            by_neighbour: self.by_neighbour,
        };
        Ok(sweep::Options {
            plan,
            switches: self.switches.clone(),
            dscp: self.dscp.clone(),
            lease: self.lease,
            rate: self.rate,
            intent: None,
            prior: Arc::new(prior),
        })
    }
}

/// The probes and catch rules that a sweep would use. Sends nothing and changes nothing.
pub async fn plan(source: &Source, options: &Options) -> Result<Plan> {
    plan_into(source, options, Vec::new())
        .await
        .map(|(plan, probes)| Plan { probes, ..plan })
}

/// The same, with the probes given to `sink`.
pub(crate) async fn plan_into<S: ProbeSink + 'static>(
    source: &Source,
    options: &Options,
    mut sink: S,
) -> Result<(Plan, S)> {
    let options = options.checked(source, Prior::default())?;
    let network = source.read().await?;
    let switches = network.select(&options.switches)?;
    sweep::run_blocking(move || {
        let markers = Markers::new(
            &network,
            &switches,
            &options.dscp,
            &[],
            options.plan.seed as u32 & Cookie::MAX_RUN,
        );
        let context = Context {
            network: &network,
            markers: &markers,
            options: &options.plan,
            closed: &BTreeMap::new(),
            reads_two_tags: &BTreeSet::new(),
        };
        Plan::make(context, &switches, &mut sink).map(|plan| (plan, sink))
    })
    .await?
}

/// Probes every rule of a live network. A sweep that is not finished on every switch is an error.
///
/// If the future is dropped before it ends, the temporary rules stay until their lease runs out.
pub async fn sweep(source: &Source, options: &Options) -> Result<Report> {
    let (report, _) = sweep_until(
        source,
        options,
        Prior::default(),
        &Progress::default(),
        std::future::pending(),
    )
    .await?;
    report.finished()
}

pub(crate) async fn sweep_until(
    source: &Source,
    options: &Options,
    prior: Prior,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<(Report, SweepResult)> {
    let (mut checked, ignored) = (options.checked(source, prior)?, selectors(&options.ignore)?);
    let (started, mut stop) = (Instant::now(), std::pin::pin!(stop));
    let (live, intent) = options.open(source, &mut stop).await?;
    let mut absent = live.unreachable.clone();
    // Only earlier sweeps can tell which ports lead to a switch that is out of reach.
    if let Some((_, error)) = absent.first().filter(|_| checked.prior.links.is_empty()) {
        return Err(error.clone());
    }
    if let Some((path, network)) = options.intent.as_ref().zip(intent) {
        absent.extend(intent::absent(
            path,
            &network,
            &live.topology,
            &options.switches,
        ));
        checked.intent = Some(Arc::new(Intent { network, ignored }));
    }
    let connecting = started.elapsed();
    let sweep_result = sweep::sweep(&live, &checked, progress, stop).await;
    let mut sweep_result =
        sweep_result.map_err(|error| absent.first().map_or(error, |(_, cause)| cause.clone()))?;
    sweep_result.unfinished.splice(0..0, absent);
    sweep_result.phases.fetch += connecting;
    Ok((
        Report::of(
            &sweep_result,
            checked.plan.seed,
            &Commands::of(source, options, checked.plan.seed)?,
        ),
        sweep_result,
    ))
}

fn selectors(texts: &[String]) -> Result<Vec<Selector>> {
    let parse = |text: &String| match text.trim() {
        "" => Err(Error::input("an empty --ignore would ignore every rule")),
        cookie if cookie.starts_with(|first: char| first.is_ascii_digit()) => {
            Selector::parse(&format!("cookie={cookie}"), &mut PortNames::default())
        }
        text => Selector::parse(text, &mut PortNames::default()),
    };
    texts.iter().map(parse).collect()
}

impl Commands {
    fn of(source: &Source, options: &Options, seed: u64) -> Result<Commands> {
        let dscp = options
            .dscp
            .iter()
            .map(u8::to_string)
            .collect::<Vec<_>>()
            .join(",");
        let valued = |flag: &str, value: &str| vec![flag.to_owned(), value.to_owned()];
        let when = |is_set: bool, words: Vec<String>| if is_set { words } else { Vec::new() };
        let shared = [
            source.arguments()?,
            when(
                options.dscp != DEFAULT_DSCP && !dscp.is_empty(),
                valued("--dscp", &dscp),
            ),
            options
                .rate
                .map(|rate| valued("--rate", &rate.to_string()))
                .unwrap_or_default(),
            when(options.by_neighbour, valued("--inject", "neighbour")),
            when(options.no_edge, vec!["--no-edge".into()]),
            when(options.to_controller, vec!["--to-controller".into()]),
            options
                .taps
                .iter()
                .flat_map(|tap| valued("--tap", tap))
                .collect(),
        ];
        let of_sweep = [
            valued("--seed", &seed.to_string()),
            when(options.thorough, vec!["--thorough".into()]),
            options
                .intent
                .iter()
                .flat_map(|path| valued("--intent", &path.display().to_string()))
                .collect(),
            options
                .ignore
                .iter()
                .flat_map(|text| valued("--ignore", text))
                .collect(),
        ];
        let line = |command: &str, more: Vec<String>| {
            let words = [valued("ofprobe", command), shared.concat(), more].concat();
            shlex::try_join(words.iter().map(String::as_str))
                .map_err(|cause| Error::input(cause.to_string()))
        };
        Ok(Commands {
            sweep: line("sweep", of_sweep.concat())?,
            trace: line("trace", Vec::new())?,
        })
    }
}

/// The network with its tables and links. Over direct OpenFlow, beacons find the links.
pub(crate) async fn snapshot(source: &Source, stop: impl Future<Output = ()>) -> Result<Network> {
    let mut stop = std::pin::pin!(stop);
    if source.as_path().is_some() {
        return source.read().await;
    }
    let live = Options::default()
        .open(source, &mut stop)
        .await?
        .0
        .require_all_switches()?;
    let needs_survey = !live.knows_links && live.topology.switches.len() > 1;
    let outline = if needs_survey {
        sweep::discover_links(&live, Options::default().lease, &mut stop).await?
    } else {
        live.topology.clone()
    };
    tokio::select! {
        network = live.with_tables(outline) => network,
        () = stop => Err(Error::Interrupted),
    }
}

/// How the second network differs from the first.
pub(crate) async fn diff(
    sources: [&Source; 2],
    switches: &[String],
    ignore: &[String],
) -> Result<Diff> {
    let ignored = selectors(ignore)?;
    let [mut old, mut new] = [sources[0].read().await?, sources[1].read().await?];
    intent::identify(&mut old, &new, &new.select(switches).unwrap_or_default())?;
    intent::identify(&mut new, &old, &old.select(switches).unwrap_or_default())?;
    let mut chosen = if switches.is_empty() {
        &old.select(&[])? | &new.select(&[])?
    } else {
        new.select(switches).or_else(|_| old.select(switches))?
    };
    // A dump says nothing of other switches, nor of links.
    let is_dump = sources.map(|source| source.as_path().is_some_and(|path| !path.is_dir()));
    if let [true, false] | [false, true] = is_dump {
        let (dump, whole) = if is_dump[0] {
            (&mut old, &new)
        } else {
            (&mut new, &old)
        };
        chosen.retain(|dpid| dump.switches.contains_key(dpid));
        let dumped = std::mem::replace(dump, whole.clone());
        dump.switches.extend(dumped.switches);
    }
    let compare = |dpid| {
        let (old, new) = (old.switches.get(dpid), new.switches.get(dpid));
        let known = new.or(old)?;
        let absent = Switch::described(*dpid, known.name.clone());
        let mut switch = new.unwrap_or(&absent).clone();
        // A dump has only the ports that its rules mention.
        for (&number, port) in old.into_iter().flat_map(|old| &old.ports) {
            switch.ports.entry(number).or_insert_with(|| port.clone());
        }
        let comparison = Comparison::of(old.unwrap_or(&absent), &switch, &ignored);
        Some((*dpid, (switch, comparison)))
    };
    Ok(Diff::of(
        &old,
        &new,
        &chosen.par_iter().filter_map(compare).collect(),
    ))
}
