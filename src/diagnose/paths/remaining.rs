//! Works out which rules the path probes have verified, and what each switch must still test.

use std::collections::{BTreeMap, BTreeSet};

use super::PathResults;
use crate::diagnose::{Diagnosis, Evidence, Verdict};
use crate::model::{Dpid, PortNo, RuleId};
use crate::plan::{Context, Path, PathHop, Planner, Probe, Reason, SwitchPlan};

/// What the path probes showed of the rules of one switch.
#[derive(Default)]
pub(crate) struct PathEvidence {
    verified: BTreeSet<RuleId>,
    /// The rules at which a path probe failed.
    failed: BTreeSet<RuleId>,
}

impl Diagnosis {
    /// Adds what the path probes showed to what the switch's own probes showed.
    /// `has_faulty_link` says whether one of the switch's links could explain a failed path probe.
    pub fn add_path_evidence(&mut self, evidence: PathEvidence, has_faulty_link: bool) {
        for id in evidence.verified {
            self.verdicts
                .entry(id)
                .or_insert(Verdict::Verified(Evidence::Caught));
        }
        if has_faulty_link || !self.faults.is_empty() {
            return;
        }
        // Nothing explains the failure. The switch may treat packet-outs unlike frames from a link.
        let detail = "a path probe failed here, yet the rule works for packet-outs; \
                      try --inject neighbour";
        for id in evidence.failed {
            if let Some(Verdict::Verified(_)) = self.verdicts.get(&id) {
                self.verdicts
                    .insert(id, Verdict::unverified(Reason::Inconclusive, detail));
            }
        }
    }
}

/// The hops of all paths at one switch.
#[derive(Default)]
struct SwitchHops<'a> {
    passed: Vec<&'a PathHop>,
    suspects: Vec<&'a PathHop>,
    /// The hops at which paths end. No path probe has tested their rules.
    last: Vec<&'a PathHop>,
}

/// Cuts each switch's rule-by-rule plan down to the rules that no path probe has verified.
///
/// A suspect switch keeps its whole plan, and also gets the packets of its hops as probes.
pub(crate) fn reduce_plans(
    context: Context,
    paths: &[Path],
    results: &PathResults,
    plans: &mut BTreeMap<Dpid, SwitchPlan>,
) -> BTreeMap<Dpid, PathEvidence> {
    let mut by_switch = hops_by_switch(paths, results);
    let mut all_evidence = BTreeMap::new();
    for (&dpid, plan) in plans {
        let hops = by_switch.remove(&dpid).unwrap_or_default();
        let switch = &context.network.switches[&dpid];
        let planner = Planner::new(context, switch);
        let mut evidence = PathEvidence::default();
        let planned = std::mem::take(&mut plan.probes);
        if !hops.suspects.is_empty() {
            evidence.failed = rules_of(&hops.suspects);
            plan.probes = probes_for(&planner, &[hops.suspects, hops.last].concat());
            plan.probes.extend(planned);
        } else if results.suspect_switches.contains(&dpid) {
            plan.probes = probes_for(&planner, &[hops.passed, hops.last].concat());
            plan.probes.extend(planned);
        } else {
            evidence.verified = rules_of(&hops.passed);
            // Such a rule's path passed only because the rewrite was no longer expected.
            evidence
                .verified
                .retain(|&id| !switch.ignores_a_write_of(switch.rule(id)));
            let mut last_hops = hops.last;
            last_hops.retain(|hop| !hop.verifiable_rules().is_empty());
            let mut candidates = probes_for(&planner, &last_hops);
            candidates.extend(planned);
            plan.probes = probes_still_needed(candidates, &evidence.verified);
        }
        all_evidence.insert(dpid, evidence);
    }
    all_evidence
}

fn hops_by_switch<'a>(paths: &'a [Path], results: &PathResults) -> BTreeMap<Dpid, SwitchHops<'a>> {
    let mut by_switch: BTreeMap<Dpid, SwitchHops> = BTreeMap::new();
    for id in &results.passed {
        let hop = id.look_up(paths);
        by_switch.entry(hop.dpid()).or_default().passed.push(hop);
    }
    for id in &results.suspects {
        let hop = id.look_up(paths);
        by_switch.entry(hop.dpid()).or_default().suspects.push(hop);
    }
    for hop in paths.iter().flat_map(|path| &path.hops) {
        if hop.is_last() {
            by_switch.entry(hop.dpid()).or_default().last.push(hop);
        }
    }
    by_switch
}

fn rules_of(hops: &[&PathHop]) -> BTreeSet<RuleId> {
    hops.iter()
        .flat_map(|hop| hop.verifiable_rules())
        .copied()
        .collect()
}

/// Makes the packet of each hop a probe of that hop's switch alone, where that is safe.
fn probes_for(planner: &Planner, hops: &[&PathHop]) -> Vec<Probe> {
    let mut probes = Vec::new();
    for hop in hops {
        if let Ok(mut probe) = planner.probe_from_packet(&hop.arrival.header) {
            probe.rules = hop.verifiable_rules().to_vec();
            probes.push(probe);
        }
    }
    probes
}

/// Keeps the first probe for each rule that is not yet verified.
///
/// If that probe should send no copy, a second from another port is kept too. From one port alone,
/// a wrong output to that same port would look like a drop.
fn probes_still_needed(candidates: Vec<Probe>, verified: &BTreeSet<RuleId>) -> Vec<Probe> {
    let mut in_ports: BTreeMap<RuleId, BTreeSet<PortNo>> = BTreeMap::new();
    let mut needed = Vec::new();
    for mut probe in candidates {
        let ports_needed = if probe.trace().emissions.is_empty() {
            2
        } else {
            1
        };
        for id in std::mem::take(&mut probe.rules) {
            let ports = in_ports.entry(id).or_default();
            if !verified.contains(&id)
                && ports.len() < ports_needed
                && ports.insert(probe.in_port())
            {
                probe.rules.push(id);
            }
        }
        if !probe.rules.is_empty() {
            needed.push(probe);
        }
    }
    needed
}
