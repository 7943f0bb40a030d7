//! What is left for each switch to test by itself once the path probes are back.

use std::collections::{BTreeMap, BTreeSet};

use crate::analysis::Loop;
use crate::diagnose::{Diagnosis, Evidence, Verdict};
use crate::forward::Arrival;
use crate::model::{Dpid, PortNo, RuleId};
use crate::plan::{PathCover, PathHop, Planner, Probe, Reason, SwitchPlan};
use crate::sweep::PlanInput;
use crate::sweep::paths::prober::Travelled;
use crate::sweep::prior::{self, Planned};
use crate::sweep::switch::batch_test::ProbeStatus;

/// What path probes alone showed of one switch.
#[derive(Default)]
pub(crate) struct Passed {
    verified: BTreeSet<RuleId>,
    /// Rules at which a path probe failed.
    failed: BTreeSet<RuleId>,
}

/// Cuts each switch's rule-by-rule plan down to the last hops and what no path covers. A suspect
/// switch keeps all of it, and gets the very packets that failed as well.
pub(crate) fn reduce(
    input: &PlanInput,
    cover: &PathCover,
    travelled: &Travelled,
    plans: &mut BTreeMap<Dpid, SwitchPlan>,
) -> BTreeMap<Dpid, Passed> {
    let node = |&(path, node): &(usize, usize)| &cover.paths[path].hops[node];
    let mut hops: BTreeMap<Dpid, [Vec<&PathHop>; 3]> = BTreeMap::new();
    let last = cover
        .paths
        .iter()
        .flat_map(|path| &path.hops)
        .filter(|node| node.is_last())
        .collect();
    let kinds: [Vec<&PathHop>; 3] = [
        travelled.sound.iter().map(node).collect(),
        travelled.suspects.iter().map(node).collect(),
        last,
    ];
    for (kind, nodes) in kinds.into_iter().enumerate() {
        nodes
            .into_iter()
            .for_each(|node| hops.entry(node.dpid()).or_default()[kind].push(node));
    }
    let one = |(&dpid, plan): (&Dpid, &mut SwitchPlan)| {
        let [sound, suspects, last] = hops.remove(&dpid).unwrap_or_default();
        let planner = Planner::new(input.context(), &input.network.switches[&dpid]);
        let probe_from_packet = |node: &PathHop| {
            planner
                .probe_from_packet(&node.arrival.header)
                .ok()
                .map(|probe| Probe {
                    rules: node.verifiable_rules().to_vec(),
                    ..probe
                })
        };
        let rules = |nodes: &[&PathHop]| -> BTreeSet<RuleId> {
            nodes
                .iter()
                .flat_map(|node| node.verifiable_rules().iter().copied())
                .collect()
        };
        if !suspects.is_empty() || travelled.miscounted.contains(&dpid) {
            let own = if suspects.is_empty() {
                [sound, last].concat()
            } else {
                [&suspects[..], &last].concat()
            };
            plan.probes
                .splice(0..0, own.into_iter().filter_map(probe_from_packet));
            return (
                dpid,
                Passed {
                    verified: BTreeSet::new(),
                    failed: rules(&suspects),
                },
            );
        }
        let verified = rules(&sound);
        let (mut entered, mut probes) = (BTreeMap::<RuleId, BTreeSet<PortNo>>::new(), Vec::new());
        for probe in last
            .into_iter()
            .filter(|node| !node.verifiable_rules().is_empty())
            .filter_map(probe_from_packet)
            .chain(std::mem::take(&mut plan.probes))
        {
            // From one port, an output to that very port looks like a drop.
            let ports_needed = if probe.trace().emissions.is_empty() {
                2
            } else {
                1
            };
            let adds_evidence = |id: &RuleId| {
                let ports = entered.entry(*id).or_default();
                !verified.contains(id)
                    && ports.len() < ports_needed
                    && ports.insert(probe.in_port())
            };
            let rules: Vec<RuleId> = probe.rules.iter().copied().filter(adds_evidence).collect();
            probes.extend((!rules.is_empty()).then_some(Probe { rules, ..probe }));
        }
        plan.probes = probes;
        (
            dpid,
            Passed {
                verified,
                failed: BTreeSet::new(),
            },
        )
    };
    plans.iter_mut().map(one).collect()
}

impl Passed {
    /// `is_explained` if a fault of one of the switch's links accounts for failures.
    pub fn record(self, diagnosis: &mut Diagnosis, is_explained: bool) {
        for id in self.verified {
            diagnosis
                .verdicts
                .entry(id)
                .or_insert(Verdict::Verified(Evidence::Caught));
        }
        let detail =
            "a path probe failed here, yet the rule works for packet-outs; try --inject neighbour";
        for id in self
            .failed
            .into_iter()
            .filter(|_| diagnosis.faults.is_empty() && !is_explained)
        {
            if let Some(verdict @ Verdict::Verified(_)) = diagnosis.verdicts.get_mut(&id) {
                *verdict = Verdict::Unverified(Reason::Inconclusive.because(detail));
            }
        }
    }
}

/// Adds a probe for each hop of each loop. Each is caught at the next hop, so none goes round.
pub(crate) fn add_loops(
    input: &PlanInput,
    loops: &[Loop],
    plans: &mut BTreeMap<Dpid, SwitchPlan>,
) -> Vec<Vec<Planned>> {
    let mut add = |arrival: &Arrival| prior::add(input, arrival, plans, std::convert::identity);
    loops
        .iter()
        .map(|found| found.arrivals.iter().map(&mut add).collect())
        .collect()
}

/// Whether all these probes fared as the tables say. `None` if that is not known of some.
pub(crate) fn confirms(
    probes: &[Planned],
    statuses: &BTreeMap<Dpid, Vec<ProbeStatus>>,
) -> Option<bool> {
    let mut hops = probes
        .iter()
        .map(|probe| probe.and_then(|(dpid, at)| statuses.get(&dpid)?.get(at)));
    if hops
        .clone()
        .any(|status| status == Some(&ProbeStatus::Suspect))
    {
        return Some(false);
    }
    hops.all(|status| status == Some(&ProbeStatus::Sound))
        .then_some(true)
}
