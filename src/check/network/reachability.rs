//! Follows all traffic that enters by edge ports, and records which rules it meets and where it is
//! lost.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use rayon::prelude::*;

use super::losses::Losses;
use super::traffic::{EdgeTraffic, TrafficPath, par_switches};
use crate::check::CheckResult;
use crate::finding::{FindingBuilder, Severity};
use crate::forward::{NetworkTrace, Trace, Unmodelled};
use crate::header::{Cube, Header};
use crate::model::{Dpid, Network, RuleId, RuleRef, Switch};
use crate::report::count;

/// What happens to the traffic that enters the network.
pub(in crate::check) struct Reachability {
    pub(super) reached: ReachedRules,
    /// The switches at which some traffic meets something unmodelled, each with one example.
    pub(super) unmodelled: BTreeMap<Dpid, Unmodelled>,
    pub losses: Losses,
    /// False if some traffic was not followed because a search stopped at its limit.
    pub(super) is_complete: bool,
}

/// What happens to the traffic that enters at one switch.
struct FromOneSwitch {
    unmodelled: BTreeMap<Dpid, Unmodelled>,
    losses: Losses,
    is_complete: bool,
}

impl Reachability {
    /// Follows `packets` from every edge port. Traffic that `before` loses in the same way is not
    /// a black hole.
    pub(super) fn of(
        builder: FindingBuilder,
        packets: &Cube,
        before: Option<&Network>,
    ) -> Reachability {
        let reached = ReachedRules::none(builder.network);
        let parts: Vec<FromOneSwitch> = par_switches(builder.network)
            .map(|switch| follow_from(builder, switch, packets, before, &reached))
            .collect();
        let mut all = Reachability {
            reached,
            unmodelled: BTreeMap::new(),
            losses: Losses::default(),
            is_complete: true,
        };
        // The first switch is merged last, so that its examples replace those of the others.
        for part in parts.into_iter().rev() {
            all.unmodelled.extend(part.unmodelled);
            all.losses.merge(part.losses);
            all.is_complete &= part.is_complete;
        }
        all
    }

    /// Returns the findings about lost traffic, and remarks on traffic that was not followed.
    pub fn into_result(self, network: &Network) -> CheckResult {
        let mut result = CheckResult {
            findings: self.losses.into_findings(),
            ..CheckResult::default()
        };
        if let Some((&dpid, unmodelled)) = self.unmodelled.first_key_value() {
            let switches = count(self.unmodelled.len(), "switch");
            let name = network.name(dpid);
            result.remarks.push(format!(
                "some traffic is not followed to its end on {switches}: \
                 on {name} it meets {unmodelled}"
            ));
        }
        if !self.is_complete {
            result.record_limit("black holes and unreached rules", Severity::Error);
        }
        result
    }
}

fn follow_from(
    builder: FindingBuilder,
    switch: &Switch,
    packets: &Cube,
    before: Option<&Network>,
    reached: &ReachedRules,
) -> FromOneSwitch {
    let network = builder.network;
    let mut unmodelled = BTreeMap::new();
    let mut losses = Losses::default();
    let is_complete = EdgeTraffic::new(network, switch, packets).follow(|trace, region, chains| {
        reached.mark_rules_of(network, trace);
        for hop in &trace.hops {
            for alternative in &hop.alternatives {
                if let Some(cause) = &alternative.unmodelled {
                    unmodelled.insert(hop.arrival.entry.dpid, cause.clone());
                }
            }
        }
        for chain in chains {
            losses.examine(
                builder,
                TrafficPath {
                    region,
                    trace,
                    chain,
                },
                before,
            );
        }
    });
    FromOneSwitch {
        unmodelled,
        losses,
        is_complete,
    }
}

/// The rules that some traffic meets. The threads that follow traffic all mark the same set.
pub(super) struct ReachedRules(BTreeMap<Dpid, Vec<AtomicBool>>);

impl ReachedRules {
    fn none(network: &Network) -> ReachedRules {
        let mut marks = BTreeMap::new();
        for (&dpid, switch) in &network.switches {
            marks.insert(
                dpid,
                switch.rule_ids().map(|_| AtomicBool::new(false)).collect(),
            );
        }
        ReachedRules(marks)
    }

    pub fn contains(&self, (dpid, id): RuleRef) -> bool {
        self.0[&dpid][id.index()].load(Ordering::Relaxed)
    }

    fn mark(&self, dpid: Dpid, rules: impl Iterator<Item = RuleId>) {
        let marks = &self.0[&dpid];
        for id in rules {
            marks[id.index()].store(true, Ordering::Relaxed);
        }
    }

    fn mark_rules_of(&self, network: &Network, trace: &NetworkTrace) {
        for hop in &trace.hops {
            let dpid = hop.arrival.entry.dpid;
            for alternative in &hop.alternatives {
                self.mark(dpid, alternative.rules());
                if alternative.tied {
                    self.mark_tied_rules(
                        &network.switches[&dpid],
                        &hop.arrival.header,
                        alternative,
                    );
                }
            }
        }
    }

    /// Marks the rules that tie with those of a trace, because the switch may choose any of them.
    fn mark_tied_rules(&self, switch: &Switch, entering: &Header, trace: &Trace) {
        for lookup in &trace.lookups {
            let Some(winner) = lookup.rule else {
                continue;
            };
            let priority = switch.rule(winner).key.priority;
            let matching = switch.matching(lookup.table, &lookup.rewrite.apply(entering));
            let tied = matching
                .into_iter()
                .filter(|&id| switch.rule(id).key.priority == priority);
            self.mark(switch.dpid, tied);
        }
    }
}
