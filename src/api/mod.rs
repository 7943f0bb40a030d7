//! What the crate offers to other programs. The commands go through the same functions.

mod intent;
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rayon::prelude::*;
pub use source::Source;

use crate::analysis::Comparison;
use crate::error::{Error, Result};
use crate::formats::ofctl::{PortNames, Selector};
use crate::model::{Cookie, Network, Switch};
use crate::plan::{self, Context, DEFAULT_DSCP, Markers};
use crate::report::{Diff, Plan, Report};
use crate::sweep::{self, Intent, Progress};

const LEASES: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(u16::MAX as u64);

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
    fn checked(&self, source: &Source) -> Result<sweep::Options> {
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
        let plan = plan::Options {
            seed,
            thorough: self.thorough,
            no_edge: self.no_edge,
            shielded: source.shields_controller(),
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
        })
    }
}

/// The probes and catch rules that a sweep would use. Sends nothing and changes nothing.
pub async fn plan(source: &Source, options: &Options) -> Result<Plan> {
    let options = options.checked(source)?;
    let network = source.read().await?;
    let switches = network.select(&options.switches)?;
    sweep::off_thread(move || {
        let markers = Markers::new(&network, &switches, &options.dscp, &[], options.plan.seed as u32 & Cookie::MAX_RUN);
        let context = Context {
            network: &network,
            markers: &markers,
            options: &options.plan,
            closed: &BTreeMap::new(),
            reads_two_tags: &BTreeSet::new(),
        };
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
    let (mut checked, ignored) = (options.checked(source)?, selectors(&options.ignore)?);
    let (started, mut stop) = (Instant::now(), std::pin::pin!(stop));
    let mut live = tokio::select! {
        live = source.open_with_links() => live?,
        () = &mut stop => return Err(Error::Interrupted),
    };
    if let Some(path) = &options.intent {
        checked.intent =
            Some(Arc::new(Intent { network: intent::load(path, &mut live.outline, &options.switches)?, ignored }));
    }
    let connecting = started.elapsed();
    let mut swept = sweep::sweep(&live, &checked, progress, stop).await?;
    swept.phases.fetch += connecting;
    Ok(Report::of(&swept, checked.plan.seed, &command_line(source, options, checked.plan.seed)?))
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

/// The command that sends the same probes again.
fn command_line(source: &Source, options: &Options, seed: u64) -> Result<String> {
    let mut words = [vec!["ofprobe".into(), "sweep".into()], source.arguments()?].concat();
    let dscp = options.dscp.iter().map(u8::to_string).collect::<Vec<_>>().join(",");
    let values = [
        ("--seed", Some(seed.to_string())),
        ("--dscp", (options.dscp != DEFAULT_DSCP && !dscp.is_empty()).then_some(dscp)),
        ("--rate", options.rate.map(|rate| rate.to_string())),
        ("--inject", options.by_neighbour.then(|| "neighbour".into())),
        ("--intent", options.intent.as_ref().map(|path| path.display().to_string())),
    ];
    let values = values.into_iter().chain(options.ignore.iter().map(|text| ("--ignore", Some(text.clone()))));
    words.extend(values.filter_map(|(flag, value)| Some([flag.into(), value?])).flatten());
    let flags =
        [(options.thorough, "--thorough"), (options.no_edge, "--no-edge"), (options.to_controller, "--to-controller")];
    words.extend(flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag.to_string()));
    shlex::try_join(words.iter().map(String::as_str)).map_err(|cause| Error::input(cause.to_string()))
}

/// The network with its tables and links. Over direct OpenFlow, beacons find the links.
pub(crate) async fn snapshot(source: &Source, stop: impl Future<Output = ()>) -> Result<Network> {
    let mut stop = std::pin::pin!(stop);
    if source.as_path().is_some() {
        return source.read().await;
    }
    let live = tokio::select! {
        live = source.open_with_links() => live?,
        () = &mut stop => return Err(Error::Interrupted),
    };
    let needs_survey = !live.knows_links && live.outline.switches.len() > 1;
    let outline = if needs_survey {
        sweep::survey(&live, Options::default().lease, &mut stop).await?
    } else {
        live.outline.clone()
    };
    tokio::select! {
        network = live.with_tables(outline) => network,
        () = stop => Err(Error::Interrupted),
    }
}

/// How the second network differs from the first.
pub(crate) async fn diff(sources: [&Source; 2], switches: &[String], ignore: &[String]) -> Result<Diff> {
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
        let (dump, whole) = if is_dump[0] { (&mut old, &new) } else { (&mut new, &old) };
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
    Ok(Diff::of(&old, &new, &chosen.par_iter().filter_map(compare).collect()))
}
