//! Runs a plan over a channel: leases, pacing, retries and clean-up.
//!
//! Every switch is probed at once, each by its own [`bench::Bench`]. A switch's counters move only
//! for its own probes, since its neighbours' are caught on arrival.

mod bench;
mod blame;
mod counters;
mod courier;
mod flush;
mod inquiry;
mod intent;
mod lease;
mod links;
mod progress;
mod rig;
mod run;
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

pub(crate) use intent::Intent;
pub(crate) use progress::Progress;

use crate::control::Live;
use crate::diagnose::{Diagnosis, LinkFault};
use crate::error::{Error, Result};
use crate::model::{Cookie, Dpid, Endpoint, Network};
use crate::openflow::{FlowFilter, Request};
use crate::plan::{self, Context, Markers, Obstacle};
use rig::Rig;
use run::Run;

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
    pub intent: Option<Arc<Intent>>,
}

/// All that a sweep learned.
#[derive(Debug, Default)]
pub(crate) struct Swept {
    pub network: Network,
    pub switches: BTreeMap<Dpid, Diagnosis>,
    pub links: BTreeMap<Endpoint, LinkFault>,
    /// The id under which each probed switch sent packet-ins.
    pub controller_ids: BTreeMap<Dpid, u16>,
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

/// What probes are planned from.
struct Scene {
    network: Network,
    markers: Markers,
    options: plan::Options,
    closed: BTreeMap<Endpoint, Obstacle>,
    reads_two_tags: BTreeSet<Dpid>,
}

impl Scene {
    fn context(&self) -> Context<'_> {
        Context {
            network: &self.network,
            markers: &self.markers,
            options: &self.options,
            closed: &self.closed,
            reads_two_tags: &self.reads_two_tags,
        }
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
        let rig = Rig::new(&live.session, options.lease, options.rate);
        let dscp = if attempt < MAX_DSCP_CLASHES { options.dscp.clone() } else { Vec::new() };
        let run = Run { live, rig: &rig, targets: &targets, options: &Options { dscp, ..options.clone() }, progress };
        let mut network = live.outline.clone();
        let outcome = tokio::select! {
            outcome = run.sweep(&mut network, &in_use) => Some(outcome),
            () = rig.courier.stray_caught() => None,
            () = &mut stop => Some(Err(Error::Interrupted)),
        };
        if !matches!(outcome, Some(Ok(_))) {
            links::drain(&rig, &network, &targets).await;
        }
        notes.extend(rig.dismantle(&mut in_use).await);
        if let Some(outcome) = outcome {
            return outcome.map(|swept| Swept { notes: [swept.notes, notes].concat(), ..swept });
        }
    }
    Err(Error::network("real traffic carries every marker that was tried"))
}

/// The network's outline, with the links that beacons find.
pub(crate) async fn survey(live: &Live, lease: Duration, stop: impl Future<Output = ()>) -> Result<Network> {
    let (rig, mut network) = (Rig::new(&live.session, lease, None), live.outline.clone());
    let switches = network.select(&[])?;
    let discover = async {
        turn::take(&rig, &switches, &Progress::default()).await?;
        links::discover(&rig, &mut network, &switches).await
    };
    let outcome = tokio::select! {
        outcome = discover => outcome,
        () = stop => Err(Error::Interrupted),
    };
    rig.dismantle(&mut Vec::new()).await;
    outcome.map(|()| network)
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
