//! Runs a plan over a channel: leases, pacing, retries and clean-up.
//!
//! Every switch is probed at once, each by its own [`prober::SwitchProber`]. A switch's counters move only
//! for its own probes, since its neighbours' are caught on arrival.

mod clean;
mod intent;
mod links;
mod paths;
mod phases;
mod prior;
mod progress;
mod retry;
mod runtime;
mod switch;
#[cfg(test)]
mod tests;
mod trace;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use clean::{clean, drain_all};
pub(crate) use intent::Intent;
pub(crate) use prior::Prior;
pub(crate) use progress::Progress;
pub(crate) use retry::sweep;
use runtime::CatchRuleCounts;
pub(crate) use runtime::run_blocking;
pub(crate) use trace::{LiveTrace, require_all, trace};

use crate::analysis::Loop;
use crate::control::LiveNetwork;
use crate::diagnose::{Diagnosis, LinkFault};
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{self, Context, Markers, Method, SkipReason};
use runtime::RunResources;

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
    pub prior: Arc<Prior>,
}

/// All that a sweep learned.
#[derive(Debug, Default)]
pub(crate) struct SweepResult {
    pub network: Network,
    pub switches: BTreeMap<Dpid, Diagnosis>,
    pub links: BTreeMap<Endpoint, LinkFault>,
    /// Ports whose links were shown to carry what leaves by them.
    pub sound_links: BTreeSet<Endpoint>,
    /// For each of [`Prior::retests`], whether it was sent and fared as the tables say.
    pub cleared: Vec<bool>,
    pub has_all_tables: bool,
    /// Whether every table was read, and searched for loops to the end.
    pub has_all_loops: bool,
    /// The id under which each probed switch sent packet-ins.
    pub controller_ids: BTreeMap<Dpid, u16>,
    /// Loops in the tables, and whether probes confirmed each, if they could tell.
    pub loops: Vec<(Loop, Option<bool>)>,
    pub method: Method,
    /// Probes planned.
    pub probes: usize,
    /// Those, and the probes of last hops, of loops, and that narrowed paths down.
    pub sent: usize,
    pub catch_rules: CatchRuleCounts,
    pub notes: Vec<String>,
    /// Switches whose part in the sweep was not finished, by name, each with the cause.
    pub unfinished: Vec<(String, Error)>,
    /// Whether the sweep as a whole was stopped, so that the rest is only what it had learned by then.
    pub is_cut_short: bool,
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
pub(crate) struct PlanInput {
    network: Network,
    markers: Markers,
    options: plan::Options,
    closed: BTreeMap<Endpoint, SkipReason>,
    has_all_tables: bool,
    reads_two_tags: BTreeSet<Dpid>,
}

impl PlanInput {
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

/// The network's outline, with the links that beacons find.
pub(crate) async fn discover_links(
    live: &LiveNetwork,
    lease: Duration,
    stop: impl Future<Output = ()>,
) -> Result<Network> {
    let (resources, mut network) = (
        RunResources::new(&live.session, lease, None),
        live.topology.clone(),
    );
    let switches = network.select(&[])?;
    let discover = async {
        runtime::lock::acquire(&resources, &switches, &Progress::default()).await?;
        links::discover(&resources, &mut network, &switches).await
    };
    let outcome = tokio::select! {
        outcome = discover => outcome,
        () = stop => Err(Error::Interrupted),
    };
    resources.clean_up().await;
    outcome.map(|()| network)
}
