//! The state of one attempt at a sweep or a trace. An attempt has one run id and one set of
//! markers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::plan_input::PlanInput;
use super::result::PhaseTimes;
use super::runtime::RunResources;
use super::{Options, Progress, SweepResult};
use crate::control::LiveNetwork;
use crate::diagnose::{BehaviourEvidence, Diagnosis};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network};

pub(super) struct Attempt<'a> {
    pub live: &'a LiveNetwork,
    pub resources: &'a RunResources,
    /// The switches whose rules are probed.
    pub targets: &'a BTreeSet<Dpid>,
    pub options: &'a Options,
    pub progress: &'a Progress,
    /// The links of the switches that failed in earlier attempts, and are now left out.
    pub links_to_failed: &'a [(Endpoint, Endpoint)],
    /// The markers that real traffic was seen to carry in earlier attempts.
    pub markers_in_use: &'a [Cube],
    pub partial: &'a Mutex<PartialResult>,
}

/// What an attempt has learned so far. It is what gets reported if the attempt is cut short.
#[derive(Default)]
pub(super) struct PartialResult {
    /// Whether the links are known, from this attempt or from before it.
    pub has_links: bool,
    /// The diagnoses of the switches that are finished.
    pub diagnoses: BTreeMap<Dpid, Diagnosis>,
    pub differences: Vec<(Dpid, BehaviourEvidence)>,
}

/// Divides the time of an attempt among its phases.
pub(super) struct Stopwatch {
    pub times: PhaseTimes,
    lap_started: Instant,
}

impl Stopwatch {
    pub fn start() -> Stopwatch {
        Stopwatch {
            times: PhaseTimes::default(),
            lap_started: Instant::now(),
        }
    }

    /// Adds the time since the last call to the phase that `phase` picks.
    pub fn charge(&mut self, phase: fn(&mut PhaseTimes) -> &mut Duration) {
        let now = Instant::now();
        *phase(&mut self.times) += now - self.lap_started;
        self.lap_started = now;
    }
}

impl Attempt<'_> {
    /// The switches that get temporary rules: the targets and their neighbours. Under Open it is
    /// every switch, since a misrouted probe can get anywhere.
    pub fn involved_switches(&self, network: &Network) -> BTreeSet<Dpid> {
        if self.options.plan.method.is_open() {
            network.switches.keys().copied().collect()
        } else {
            network.with_neighbours(self.targets)
        }
    }

    /// Records how a switch was seen to differ from the model.
    pub fn add_differences(&self, dpid: Dpid, differences: &[BehaviourEvidence]) {
        let on_switch = differences
            .iter()
            .map(|difference| (dpid, difference.clone()));
        self.partial.lock().differences.extend(on_switch);
    }

    /// A result with these diagnoses, and with what the attempt has learned about the links.
    pub fn result(
        &self,
        input: &PlanInput,
        diagnoses: BTreeMap<Dpid, Diagnosis>,
        stopwatch: Stopwatch,
    ) -> SweepResult {
        SweepResult {
            network: input.network.clone(),
            has_all_tables: input.has_all_tables,
            controller_ids: controller_ids(self.live, &diagnoses),
            switches: diagnoses,
            faulty_links: self.resources.links.faults(),
            working_links: self.working_links(&input.network),
            method: input.options.method,
            catch_rules: self.resources.temporary_rules.update_peak(),
            phases: stopwatch.times,
            ..SweepResult::default()
        }
    }

    /// The ends of the targets' links from which frames were seen to arrive.
    fn working_links(&self, network: &Network) -> BTreeSet<Endpoint> {
        let mut working = BTreeSet::new();
        for &dpid in self.targets {
            for (near, far) in network.links_from(dpid) {
                let ends = [near, far];
                if ends
                    .iter()
                    .all(|end| network.switches[&end.dpid].is_up(end.port))
                {
                    working.extend(ends);
                }
            }
        }
        working.retain(|&exit| self.resources.links.is_healthy(exit));
        working
    }
}

/// The id of ofprobe's connection to each diagnosed switch.
pub(super) fn controller_ids(
    live: &LiveNetwork,
    diagnoses: &BTreeMap<Dpid, Diagnosis>,
) -> BTreeMap<Dpid, u16> {
    diagnoses
        .keys()
        .map(|&dpid| (dpid, live.session.controller_id(dpid)))
        .collect()
}
