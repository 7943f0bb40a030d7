//! Finds the traffic that two versions of a switch treat differently.
//!
//! The packets that take one chain of rules through a changed rule form a region. That region is
//! split by the chains of the other version. Each part for which the two versions output different
//! copies is a behaviour change.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::action_compare::{self, Similarity};
use super::changes::Change;
use super::sampler::Sampler;
use crate::forward::{LookupPoint, Region, Trace, traces};
use crate::header::{Field, Header, frame, shape};
use crate::model::{PortNo, RuleId, Switch};

/// How many ingress ports are tried. One port may hide a difference, because a copy to the ingress
/// port is suppressed.
const PORTS_TRIED: usize = 4;

/// Packets that meet one chain of rules in each version, and come out differently.
#[derive(Clone, Debug)]
pub(crate) struct BehaviourChange {
    /// The packets, as they enter the switch.
    pub region: Region<'static>,
    pub sample: Header,
    pub before: Vec<Trace>,
    pub after: Vec<Trace>,
    /// The changes on either chain, as indices into the list of changes.
    pub causes: BTreeSet<usize>,
}

/// All behaviour changes between two versions of a switch.
pub(super) struct BehaviourDiff {
    pub changes: Vec<BehaviourChange>,
    /// False if the search stopped at its limit.
    pub is_complete: bool,
}

impl BehaviourDiff {
    pub fn of(old: &Switch, new: &Switch, changes: &[Change]) -> BehaviourDiff {
        let old = Version::of(old, changes, Change::old_rules);
        let new = Version::of(new, changes, Change::new_rules);
        let ports = new.switch.ports.keys().copied().chain([PortNo::CONTROLLER]);
        let mut search = Search {
            old: &old,
            new: &new,
            sampler: Sampler::new(ports.collect()),
            found: Vec::new(),
            seen: HashSet::new(),
        };
        search.follow_changes(&old, &new);
        search.follow_changes(&new, &old);
        BehaviourDiff {
            changes: search.found,
            is_complete: search.sampler.is_complete,
        }
    }
}

/// One version of the switch.
struct Version<'a> {
    switch: &'a Switch,
    /// For each changed rule, the indices of the changes that concern it.
    changed: BTreeMap<RuleId, Vec<usize>>,
}

impl<'a> Version<'a> {
    fn of(
        switch: &'a Switch,
        changes: &[Change],
        rules_of: fn(Change, &Switch) -> Vec<RuleId>,
    ) -> Version<'a> {
        let mut changed: BTreeMap<RuleId, Vec<usize>> = BTreeMap::new();
        for (index, &change) in changes.iter().enumerate() {
            for id in rules_of(change, switch) {
                changed.entry(id).or_default().push(index);
            }
        }
        Version { switch, changed }
    }

    /// Whether the chain that ends with `rule` at `point` has a changed rule.
    fn has_change_on(&self, point: &LookupPoint, rule: Option<RuleId>) -> bool {
        let mut chain = point.earlier_rules.iter().flatten().chain(&rule);
        chain.any(|id| self.changed.contains_key(id))
    }

    fn changes_among(&self, rules: &[RuleId]) -> impl Iterator<Item = usize> {
        rules
            .iter()
            .filter_map(|id| self.changed.get(id))
            .flatten()
            .copied()
    }
}

/// One packet, and its traces through both versions.
struct Sample {
    header: Header,
    before: Vec<Trace>,
    after: Vec<Trace>,
}

impl Sample {
    fn copies(&self) -> usize {
        let traces = self.before.iter().chain(&self.after);
        traces.map(|trace| trace.emissions.len()).sum()
    }
}

struct Search<'a> {
    old: &'a Version<'a>,
    new: &'a Version<'a>,
    sampler: Sampler,
    found: Vec<BehaviourChange>,
    /// The old and the new rules of each behaviour change in `found`.
    seen: HashSet<(Vec<RuleId>, Vec<RuleId>)>,
}

impl Search<'_> {
    /// Compares the two versions on all traffic that meets a changed rule in `version`.
    fn follow_changes(&mut self, version: &Version, other: &Version) {
        if version.changed.is_empty() {
            return;
        }
        let entrance = LookupPoint::entrance(version.switch);
        for region in self.chain_regions(entrance, |point, rule| version.has_change_on(point, rule))
        {
            let other_entrance = LookupPoint::entered_by(other.switch, region);
            for part in self.chain_regions(other_entrance, |_, _| true) {
                if let Some(sample) = self.differing_sample(&part) {
                    self.record(part, sample);
                }
            }
        }
    }

    fn record(&mut self, region: Region, sample: Sample) {
        let old_rules: Vec<RuleId> = sample.before.iter().flat_map(Trace::rules).collect();
        let new_rules: Vec<RuleId> = sample.after.iter().flat_map(Trace::rules).collect();
        let causes = self
            .old
            .changes_among(&old_rules)
            .chain(self.new.changes_among(&new_rules))
            .collect();
        if self.seen.insert((old_rules, new_rules)) {
            self.found.push(BehaviourChange {
                region: region.into_owned(),
                sample: sample.header,
                before: sample.before,
                after: sample.after,
                causes,
            });
        }
    }

    /// Returns the packets of each whole chain of rules from `start`. Only those chains count for
    /// whose last lookup and rule `is_wanted` holds.
    fn chain_regions<'s>(
        &mut self,
        start: LookupPoint<'s>,
        is_wanted: impl Fn(&LookupPoint, Option<RuleId>) -> bool,
    ) -> Vec<Region<'s>> {
        let mut regions = Vec::new();
        let mut pending = vec![start];
        while let Some(point) = pending.pop() {
            for rule in point.candidates() {
                if !point.may_go_on(rule) && !is_wanted(&point, rule) {
                    continue;
                }
                if self.sampler.pay_for_chain(&point.arriving).is_err() {
                    return regions;
                }
                let Some(region) = point.meeting(rule) else {
                    continue;
                };
                let Some(header) = self.sampler.sample(&region) else {
                    continue;
                };
                let alternatives = traces(point.switch, &header);
                let Some(trace) = alternatives.iter().find(|trace| point.is_on(trace, rule)) else {
                    continue;
                };
                if trace.lookups.len() > point.earlier_rules.len() + 1 {
                    pending.extend(point.after(region, trace));
                } else if is_wanted(&point, rule) {
                    regions.push(region);
                }
            }
        }
        regions
    }

    /// Finds a packet of a region that the two versions treat differently.
    fn differing_sample(&mut self, region: &Region) -> Option<Sample> {
        self.differing_sample_near(region, &shape::ORDINARY)
            .or_else(|| self.differing_sample_near(region, &unusual_header()))
    }

    /// Tries packets near `preferred`, and returns the differing one with the most copies.
    fn differing_sample_near(&mut self, region: &Region, preferred: &Header) -> Option<Sample> {
        let old = self.old.switch;
        let new = self.new.switch;
        let mut differing = Vec::new();
        for header in self.sampler.samples(region, preferred, PORTS_TRIED) {
            let before = traces(old, &header);
            let after = traces(new, &header);
            if !are_among(old, &before, new, &after) || !are_among(new, &after, old, &before) {
                differing.push(Sample {
                    header,
                    before,
                    after,
                });
            }
        }
        differing
            .into_iter()
            .min_by_key(|sample| Reverse(sample.copies()))
    }
}

/// Returns a header with other values than the ordinary one in the fields that rules often write.
/// A write does not show on a packet that has the written value already.
fn unusual_header() -> Header {
    const UNUSUAL_VALUE: u128 = 35;
    let mut header = shape::ORDINARY.clone();
    for field in [
        Field::IpDscp,
        Field::IpEcn,
        Field::IpTtl,
        Field::MplsTc,
        Field::MplsTtl,
        Field::VlanPcp,
    ] {
        header.set(field, UNUSUAL_VALUE);
    }
    header
}

/// Whether each trace through one switch has the same result as some trace through another.
fn are_among(switch: &Switch, traces: &[Trace], other: &Switch, other_traces: &[Trace]) -> bool {
    traces.iter().all(|trace| {
        other_traces.iter().any(|other_trace| {
            sorted_frames(trace) == sorted_frames(other_trace)
                && end_alike(switch, trace, other, other_trace)
        })
    })
}

fn sorted_frames(trace: &Trace) -> Vec<(PortNo, Vec<u8>)> {
    let mut frames: Vec<_> = trace
        .emissions
        .iter()
        .map(|copy| (copy.port, frame::build(&copy.header, &[])))
        .collect();
    frames.sort();
    frames
}

/// Whether two traces are both complete, or both stop at the same unmodelled action. Only the same
/// action is known to do the same.
fn end_alike(switch: &Switch, trace: &Trace, other: &Switch, other_trace: &Trace) -> bool {
    if trace.unmodelled.is_none() || other_trace.unmodelled.is_none() {
        return trace.unmodelled == other_trace.unmodelled;
    }
    let (Some(id), Some(other_id)) = (trace.rules().last(), other_trace.rules().last()) else {
        return false;
    };
    let instructions = &switch.rule(id).instructions;
    let other_instructions = &other.rule(other_id).instructions;
    action_compare::of_instructions(instructions, other_instructions) == Similarity::Same
}
