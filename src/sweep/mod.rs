//! Runs a plan over a channel: leases, pacing, retries and clean-up.
//!
//! Every switch is probed at once, each by its own [`bench::Bench`]. A switch's counters move only
//! for its own probes, since its neighbours' are caught on arrival.

mod bench;
mod blame;
mod counters;
mod courier;
mod inquiry;
mod lease;
mod links;
mod progress;
mod sandwich;
mod screen;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod turn;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

pub(crate) use progress::Progress;

use crate::control::{Live, Session};
use crate::diagnose::{Diagnosis, LinkFault, Verdict};
use crate::error::{Error, Result};
use crate::header::{Cube, Field, frame};
use crate::model::{Cookie, Dpid, Endpoint, Network, PortNo};
use crate::openflow::{FlowFilter, Request};
use crate::plan::{self, Context, Markers, Obstacle, Reason, SwitchPlan, TOP_PRIORITY};
use bench::Bench;
use courier::Courier;
use lease::Lease;
use links::Links;

/// After this many markers turn out to be in use, DSCP is given up for addresses.
const MAX_DSCP_CLASHES: usize = 2;
const MAX_ATTEMPTS: usize = 5;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub plan: plan::Options,
    /// Names or datapath ids. Empty means every switch.
    pub switches: Vec<String>,
    pub dscp: Vec<u8>,
    pub lease: Duration,
    /// Frames a second, over all switches.
    pub rate: Option<u32>,
}

/// All that a sweep learned.
#[derive(Debug, Default)]
pub(crate) struct Swept {
    pub network: Network,
    pub switches: BTreeMap<Dpid, Diagnosis>,
    pub links: BTreeMap<Endpoint, LinkFault>,
    pub probes: usize,
    pub catch_rules: usize,
    pub notes: Vec<String>,
    pub phases: Phases,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Phases {
    pub fetch: Duration,
    pub plan: Duration,
    pub install: Duration,
    pub probe: Duration,
}

/// One run's hold on the network.
struct Rig {
    session: Arc<Session>,
    lease: Arc<Lease>,
    courier: Courier,
    links: Links,
    beacons: Markers,
}

/// What probes are planned from.
struct Scene {
    network: Network,
    markers: Markers,
    options: plan::Options,
    closed: BTreeMap<Endpoint, Obstacle>,
}

impl Scene {
    fn context(&self) -> Context<'_> {
        Context { network: &self.network, markers: &self.markers, options: &self.options, closed: &self.closed }
    }
}

/// Runs long computations where they hold up neither the leases nor a signal.
pub(crate) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Interrupted)
}

/// Probes a network, until done or until `stop` ends. Either way ofprobe's rules are then removed.
pub(crate) async fn sweep(
    live: &Live,
    options: &Options,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<Swept> {
    let targets = live.outline.select(&options.switches)?;
    let (mut stop, mut in_use, mut notes) = (pin!(stop), Vec::new(), Vec::new());
    for attempt in 0..MAX_ATTEMPTS {
        let (session, run) = (live.session.clone(), rand::random_range(0..=Cookie::MAX_RUN));
        let rig = Rig {
            lease: Arc::new(Lease::new(session.clone(), run, options.lease)),
            courier: Courier::new(session.clone(), run, options.rate),
            links: Links::default(),
            beacons: Markers::none(run),
            session,
        };
        let mut keeper = tokio::task::JoinSet::new();
        keeper.spawn(rig.lease.clone().keep());
        let options = Options {
            dscp: if attempt < MAX_DSCP_CLASHES { options.dscp.clone() } else { Vec::new() },
            ..options.clone()
        };
        let mut network = live.outline.clone();
        let outcome = tokio::select! {
            outcome = run_once(live, &rig, &mut network, &targets, &options, &in_use, progress) => Some(outcome),
            () = rig.courier.stray_caught() => None,
            () = &mut stop => Some(Err(Error::Interrupted)),
        };
        if !matches!(outcome, Some(Ok(_))) {
            links::drain(&rig, &network, &targets).await;
        }
        let unconfirmed = rig.lease.release(|_| true).await;
        notes.extend(hand_back(&rig, &mut in_use).await);
        if !unconfirmed.is_empty() {
            let names: Vec<String> = unconfirmed.iter().map(|&dpid| network.name(dpid)).collect();
            let lease = humantime::format_duration(options.lease);
            let note = format!(
                "{} did not confirm the removal of ofprobe's rules; they expire within {lease}",
                names.join(", ")
            );
            tracing::warn!("{note}");
            notes.push(note);
        }
        if let Some(outcome) = outcome {
            return outcome.map(|swept| Swept { notes, ..swept });
        }
    }
    Err(Error::network("real traffic carries every marker that was tried"))
}

async fn run_once(
    live: &Live,
    rig: &Rig,
    network: &mut Network,
    targets: &BTreeSet<Dpid>,
    options: &Options,
    in_use: &[Cube],
    progress: &Progress,
) -> Result<Swept> {
    let mut phases = Phases::default();
    let mut lap = Instant::now();
    let mut lap = move || std::mem::replace(&mut lap, Instant::now()).elapsed();

    let claimed = network.around(targets);
    let taken = [&turn::take(rig, &claimed, progress).await?, in_use].concat();
    phases.install += lap();

    progress.begin("reading tables", 0);
    live.read_tables(network, &claimed).await?;
    phases.fetch += lap();

    progress.begin("proving links", 0);
    if !options.plan.no_edge {
        links::discover(rig, network, targets).await?;
        live.read_tables(network, &(&network.around(targets) - &claimed)).await?;
    }
    links::prove(rig, network, targets, options.plan.thorough).await?;
    phases.install += lap();

    progress.begin("planning", 0);
    let scene = Arc::new(Scene {
        markers: Markers::new(network, targets, &options.dscp, &taken, rig.beacons.run),
        network: network.clone(),
        options: plan::Options { to_controller: options.plan.to_controller || live.shields_controller, ..options.plan },
        closed: rig.links.closed(),
    });
    let (shared, planned) = (scene.clone(), targets.clone());
    let mut plans = off_thread(move || plan::plan(shared.context(), &planned)).await?;
    let mut switches = set_aside_unreachable(&scene, &mut plans);
    phases.plan += lap();

    progress.begin("installing catch rules", 0);
    let arm = async |(dpid, plan): (&Dpid, &SwitchPlan)| {
        let mut bench = Bench::new(rig, &scene, &scene.network.switches[dpid]).await?;
        bench.arm(plan.families()).await.map(|()| bench)
    };
    let benches = try_join_all(plans.iter().map(arm)).await?;
    phases.install += lap();

    let probes = plans.values().map(|plan| plan.probes.len()).sum();
    progress.begin("probing", probes);
    let dpids: Vec<Dpid> = plans.keys().copied().collect();
    let probing = benches
        .into_iter()
        .zip(plans.into_values())
        .map(|(bench, plan)| verdict::probe_switch(bench, &scene, plan, progress));
    switches.extend(dpids.into_iter().zip(try_join_all(probing).await?));
    phases.probe += lap();

    let mut network = scene.network.clone();
    if switches.values().any(|diagnosis| !diagnosis.faults.is_empty()) {
        // What a fault does to traffic depends on the tables beyond it. The finding stands without.
        let unread = &network.select(&[])? - &network.around(targets);
        let _ = live.read_tables(&mut network, &unread).await.inspect_err(|error| tracing::warn!("{error}"));
        phases.fetch += lap();
    }
    Ok(Swept {
        network,
        switches,
        links: rig.links.faults(),
        probes,
        catch_rules: rig.lease.catch_rules(),
        notes: Vec::new(),
        phases,
    })
}

/// Takes out the switches on which an operator's rule ties with the fence, and gives their verdicts.
fn set_aside_unreachable(scene: &Scene, plans: &mut BTreeMap<Dpid, SwitchPlan>) -> BTreeMap<Dpid, Diagnosis> {
    let mut verdicts = BTreeMap::new();
    plans.retain(|dpid, plan| {
        let switch = &scene.network.switches[dpid];
        let is_contested = plan::contested(switch, &scene.markers.fence());
        if is_contested {
            let tie = Reason::NoMarker
                .because(format!("a rule of priority {TOP_PRIORITY} on this switch would tie with ofprobe's own"));
            let verdict = |id| (id, Verdict::Unverified(plan.untested.get(&id).unwrap_or(&tie).clone()));
            verdicts.insert(
                *dpid,
                Diagnosis { verdicts: (0..switch.rules().len()).map(verdict).collect(), faults: Vec::new() },
            );
        }
        !is_contested
    });
    verdicts
}

/// Sends real traffic that catch rules took on its way, now that they are gone, and notes its markers.
async fn hand_back(rig: &Rig, in_use: &mut Vec<Cube>) -> Option<String> {
    /// A switch's flow cache outlives the rule by a moment.
    const QUIET: Duration = Duration::from_millis(100);
    const MAX_ROUNDS: usize = 20;
    let (mut count, mut markers) = (0, BTreeSet::new());
    for _ in 0..MAX_ROUNDS {
        let strays = rig.courier.take_strays();
        if strays.is_empty() {
            break;
        }
        for (dpid, packet) in strays {
            let header = frame::parse(&packet.frame);
            markers.insert(Cube::around(&header, [Field::IpDscp, Field::VlanVid]));
            count += 1;
            rig.session.send(
                dpid,
                &Request::PacketOut { in_port: packet.in_port, output: PortNo::TABLE, frame: packet.frame },
            );
        }
        tokio::time::sleep(QUIET).await;
    }
    let name = |marker: &Cube| match marker.get(Field::IpDscp).0 {
        0 => format!("VLAN {}", marker.get(Field::VlanVid).0 & 0xfff),
        dscp => format!("DSCP {dscp}"),
    };
    let names = Vec::from_iter(markers.iter().map(name).collect::<BTreeSet<_>>()).join(", ");
    in_use.extend(markers);
    let note =
        format!("real traffic carries {names}, so that marker was withdrawn; {count} caught packets were handed back");
    (count > 0).then_some(note).inspect(|note| tracing::warn!("{note}"))
}

/// Removes every rule that any run of ofprobe installed. Returns how many each switch had.
pub(crate) async fn clean(live: &Live) -> Result<BTreeMap<Dpid, usize>> {
    let clean = async |&dpid: &Dpid| {
        let found = live.session.flows(dpid, FlowFilter::own()).await?.len();
        let removal = Request::Delete { cookie: Cookie::OWN_PREFIX, mask: Cookie::PREFIX_MASK };
        live.session.demand(dpid, &[removal], "the removal of ofprobe's rules").await.map(|_| (dpid, found))
    };
    // One switch that fails must not keep the others from being cleaned.
    futures_util::future::join_all(live.outline.switches.keys().map(clean)).await.into_iter().collect()
}
