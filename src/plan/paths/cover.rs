//! Chooses a small set of paths that together meet every rule.
//!
//! The candidates come from the rule-by-rule plan. Each rule's first probe is followed upstream to
//! the furthest switches that would send it to that rule, and from there downstream to its end.
//! The candidate with the most rules that are not yet covered is then chosen, again and again.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use rayon::prelude::*;

use super::upstream::starting_ports;
use super::{Path, Segment, SegmentEnd, rounds};
use crate::model::{Dpid, Endpoint, Rule, RuleRef};
use crate::plan::{Context, MarkerField, Markers, Probe, SwitchPlan};

/// What an uncovered rule adds to a candidate's score. A rule that only one candidate has adds
/// twice as much, so that such rules are not left to the end.
const SCORE_PER_RULE: usize = 1000;

#[derive(Clone, Debug, Default)]
pub(crate) struct PathCover {
    pub paths: Vec<Path>,
    /// The probes for rules that are on no path, each as a switch and an index into its plan.
    pub single_probes: Vec<(Dpid, usize)>,
}

impl PathCover {
    /// The catch rules with which a sweep of these paths starts.
    pub fn first_catch_rules(&self, context: Context) -> Vec<(Dpid, Rule)> {
        if context.options.method.is_open() {
            self.first_open_rules(context.markers)
        } else {
            self.first_hedge_rules(context)
        }
    }

    /// Each switch at which a path arrives gets a marker, for as long as there are markers.
    fn first_open_rules(&self, markers: &Markers) -> Vec<(Dpid, Rule)> {
        let mut catchers: BTreeMap<Dpid, BTreeSet<MarkerField>> = BTreeMap::new();
        for path in &self.paths {
            for hop in &path.hops[1..] {
                let fields = catchers.entry(hop.dpid()).or_default();
                fields.insert(path.marker_field);
            }
        }
        let mut rules = Vec::new();
        for (number, (dpid, fields)) in catchers.into_iter().enumerate() {
            for marker_field in fields {
                if let Some(marker) = markers.path_marker(number, marker_field) {
                    rules.push((dpid, Markers::catch_rule(marker)));
                }
            }
        }
        rules
    }

    fn first_hedge_rules(&self, context: Context) -> Vec<(Dpid, Rule)> {
        let mut segments = Vec::new();
        for path in 0..self.paths.len() {
            segments.push(Segment {
                path,
                start: 0,
                end: SegmentEnd::LAST_HOPS,
            });
        }
        let rounds = rounds(context.network, context.markers, &self.paths, &segments);
        let mut rules = Vec::new();
        for (number, hedge) in rounds.first().into_iter().flatten().enumerate() {
            if let Some(marker) = context.markers.path_marker(number, hedge.marker_field) {
                rules.extend(hedge.catch_rules(context.network, &marker));
            }
        }
        rules
    }
}

/// A path that may be chosen. Hops take much memory, so they are not stored. They are computed
/// again if the path is chosen.
struct Candidate<'a> {
    entry: Endpoint,
    probe: &'a Probe,
    rules: Vec<RuleRef>,
}

/// Makes paths out of the probes of a rule-by-rule plan.
struct PathFinder<'a> {
    context: Context<'a>,
    plans: &'a BTreeMap<Dpid, SwitchPlan>,
    /// For each rule that has probes, the index of the first in its switch's plan.
    first_probes: BTreeMap<RuleRef, usize>,
}

impl<'a> PathFinder<'a> {
    fn new(context: Context<'a>, plans: &'a BTreeMap<Dpid, SwitchPlan>) -> PathFinder<'a> {
        let mut first_probes = BTreeMap::new();
        for (&dpid, plan) in plans {
            for (index, probe) in plan.probes.iter().enumerate() {
                for &id in &probe.rules {
                    first_probes.entry((dpid, id)).or_insert(index);
                }
            }
        }
        PathFinder {
            context,
            plans,
            first_probes,
        }
    }

    fn candidates(&self) -> Vec<Candidate<'a>> {
        let mut probes = BTreeSet::new();
        for (&(dpid, _), &index) in &self.first_probes {
            probes.insert((dpid, index));
        }
        probes
            .par_iter()
            .flat_map_iter(|&(dpid, index)| self.candidates_for(dpid, index))
            .collect()
    }

    fn candidates_for(&self, dpid: Dpid, probe_index: usize) -> Vec<Candidate<'a>> {
        let probe = &self.plans[&dpid].probes[probe_index];
        let port = probe.in_port();
        let network = self.context.network;
        let mut candidates = Vec::new();
        for entry in starting_ports(network, self.plans, Endpoint { dpid, port }, &probe.header) {
            if let Some(path) = self.path_from(entry, probe) {
                let rules: BTreeSet<RuleRef> = path.rules().collect();
                candidates.push(Candidate {
                    entry,
                    probe,
                    rules: rules.into_iter().collect(),
                });
            }
        }
        candidates
    }

    /// The path of a probe that is injected at `entry`. Its hops list only rules that have probes.
    fn path_from(&self, entry: Endpoint, probe: &Probe) -> Option<Path> {
        let marker_fields = [probe.marker_field, MarkerField::SourceMac];
        let mut path = marker_fields.into_iter().find_map(|marker_field| {
            Path::follow(self.context, entry, &probe.header, marker_field, |dpid| {
                self.plans.contains_key(&dpid)
            })
        })?;
        for hop in &mut path.hops {
            let dpid = hop.dpid();
            hop.rules
                .retain(|&id| self.first_probes.contains_key(&(dpid, id)));
        }
        Some(path)
    }
}

/// Covers every rule for which `plans` has a probe.
pub(crate) fn cover(context: Context, plans: &BTreeMap<Dpid, SwitchPlan>) -> PathCover {
    let finder = PathFinder::new(context, plans);
    let candidates = finder.candidates();
    let mut uncovered: BTreeSet<RuleRef> = finder.first_probes.keys().copied().collect();
    let mut cover = PathCover::default();
    for candidate in without_redundant(choose(&candidates, &mut uncovered)) {
        let path = finder.path_from(candidate.entry, candidate.probe);
        cover.paths.extend(path);
    }
    while let Some((dpid, id)) = uncovered.pop_first() {
        let index = finder.first_probes[&(dpid, id)];
        cover.single_probes.push((dpid, index));
        for &id in &plans[&dpid].probes[index].rules {
            uncovered.remove(&(dpid, id));
        }
    }
    cover
}

/// Chooses candidates by greedy set cover, and removes their rules from `uncovered`.
fn choose<'c, 'a>(
    candidates: &'c [Candidate<'a>],
    uncovered: &mut BTreeSet<RuleRef>,
) -> Vec<&'c Candidate<'a>> {
    let counts = count_by_rule(candidates);
    let mut queue = BinaryHeap::new();
    for (index, candidate) in candidates.iter().enumerate() {
        queue.push((score(candidate, uncovered, &counts), Reverse(index)));
    }
    let mut chosen = Vec::new();
    // Scores only fall. So if the score at the top of the queue is still right, it is the best.
    while let Some((queued_score, Reverse(index))) = queue.pop() {
        let candidate = &candidates[index];
        let current_score = score(candidate, uncovered, &counts);
        if current_score == 0 {
            continue;
        }
        if current_score < queued_score {
            queue.push((current_score, Reverse(index)));
            continue;
        }
        for rule in &candidate.rules {
            uncovered.remove(rule);
        }
        chosen.push(candidate);
    }
    chosen
}

fn score(
    candidate: &Candidate,
    uncovered: &BTreeSet<RuleRef>,
    candidate_counts: &BTreeMap<RuleRef, usize>,
) -> usize {
    let mut score = 0;
    for rule in &candidate.rules {
        if uncovered.contains(rule) {
            score += SCORE_PER_RULE + SCORE_PER_RULE / candidate_counts[rule];
        }
    }
    score
}

/// Drops each candidate whose rules are all covered by the others, starting with the last.
fn without_redundant<'c, 'a>(chosen: Vec<&'c Candidate<'a>>) -> Vec<&'c Candidate<'a>> {
    let mut counts = count_by_rule(chosen.iter().copied());
    let mut needed = Vec::new();
    for candidate in chosen.into_iter().rev() {
        if candidate.rules.iter().any(|rule| counts[rule] == 1) {
            needed.push(candidate);
            continue;
        }
        for &rule in &candidate.rules {
            counts.entry(rule).and_modify(|count| *count -= 1);
        }
    }
    needed.reverse();
    needed
}

/// For each rule, the number of these candidates that meet it.
fn count_by_rule<'c, 'a: 'c>(
    candidates: impl IntoIterator<Item = &'c Candidate<'a>>,
) -> BTreeMap<RuleRef, usize> {
    let mut counts = BTreeMap::new();
    for candidate in candidates {
        for &rule in &candidate.rules {
            *counts.entry(rule).or_default() += 1;
        }
    }
    counts
}
