//! Plans a switch whose rules lead to other tables or to groups.
//!
//! A probe for a rule in a later table must first pass a chain of rules in the earlier ones. The
//! search starts at table 0. At each lookup it builds probes for the rules that still need one, and
//! queues the lookup to which each rule leads.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use rayon::prelude::*;

use super::builder::ProbeBuilder;
use super::rule_probes::RuleProbes;
use super::untested::why_untested;
use crate::forward::{LookupPoint, traces};
use crate::model::{Destination, Endpoint, Instructions, RuleId};
use crate::plan::{Probe, Reason, SkipReason, SwitchPlan};

/// How many chains are tried in the hope of a probe whose copies can be caught.
const MAX_TRIES: u8 = 6;
/// The number of chains multiplies from table to table, so the search has a limit. It visits this
/// many pairs of a chain and a rule, and [`VISITS_PER_RULE`] more for each rule of the switch.
const BASE_VISITS: usize = 20_000;
const VISITS_PER_RULE: usize = 16;
/// A visit at the end of a chain of this length or more is slow, and counts as several.
const LONG_CHAIN: usize = 24;

/// How much a probe shows of what its rules do. More is better, and `is_caught` matters most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Visibility {
    /// Whether any copy comes back to ofprobe, so that its header can be checked.
    is_caught: bool,
    copies: usize,
}

/// What the search has found so far for one rule.
#[derive(Clone, Default)]
struct RuleState {
    /// The rule's probes, as indices into [`Search::probes`].
    probes: Vec<usize>,
    /// The visibility of its best probe. `None` while it has no probe.
    visibility: Option<Visibility>,
    tries: u8,
    /// How many queued chains end with this rule.
    chains_queued: usize,
    /// Why the rule's probes were rejected.
    rejected: Option<SkipReason>,
}

/// The result of looking at one rule at one lookup.
#[derive(Default)]
struct Visit<'a> {
    /// `None` if no probe was wanted.
    probes: Option<Result<Vec<Probe>, SkipReason>>,
    /// The lookup that the rule's packets reach next.
    next: Option<LookupPoint<'a>>,
}

struct Search<'b, 'a> {
    builder: &'b ProbeBuilder<'a>,
    /// One state for each rule of the switch.
    rules: Vec<RuleState>,
    /// Every probe that was built, including those that better ones have replaced.
    probes: Vec<Probe>,
    /// The lookups, in the order in which they were found. Each is taken out when it is visited.
    lookups: Vec<Option<LookupPoint<'a>>>,
    /// The indices of the lookups to visit. Each comes with the number of chains that end with the
    /// same rule, and the lowest goes first. Otherwise a wide table could use up the whole limit
    /// before any deep table is reached.
    queue: BinaryHeap<Reverse<(usize, usize)>>,
}

/// Plans every rule of the builder's switch.
pub(super) fn plan(builder: &ProbeBuilder) -> SwitchPlan {
    let rule_count = builder.switch.rules().len();
    let mut search = Search {
        builder,
        rules: vec![RuleState::default(); rule_count],
        probes: Vec::new(),
        lookups: Vec::new(),
        queue: BinaryHeap::new(),
    };
    search.enqueue(None, LookupPoint::entrance(builder.switch));
    let mut visits_left = BASE_VISITS + VISITS_PER_RULE * rule_count;
    while visits_left > 0
        && let Some(Reverse((_, index))) = search.queue.pop()
        && let Some(lookup) = search.lookups[index].take()
    {
        let cost = search.visit_all(&lookup, index as u64);
        visits_left = visits_left.saturating_sub(cost);
    }
    search.into_plan()
}

impl<'a> Search<'_, 'a> {
    /// Queues the lookup that follows the rule `after`.
    fn enqueue(&mut self, after: Option<RuleId>, lookup: LookupPoint<'a>) {
        let mut chains = 0;
        if let Some(id) = after {
            self.rules[id.index()].chains_queued += 1;
            chains = self.rules[id.index()].chains_queued;
        }
        self.queue.push(Reverse((chains, self.lookups.len())));
        self.lookups.push(Some(lookup));
    }

    /// Visits every rule that a packet can meet at a lookup. Returns the cost, in visits.
    fn visit_all(&mut self, lookup: &LookupPoint<'a>, seed_variant: u64) -> usize {
        let chain = lookup.earlier_rules.iter().flatten();
        let chain_needs_probe = chain.clone().any(|&id| self.needs_probe(id));
        let rules = lookup.candidates();
        let cost = rules.len() * (1 + lookup.earlier_rules.len() / LONG_CHAIN).pow(2);
        let visits: Vec<Visit> = rules
            .par_iter()
            .map(|&rule| self.visit(lookup, rule, seed_variant, chain_needs_probe))
            .collect();

        if chain_needs_probe {
            for id in chain {
                let state = &mut self.rules[id.index()];
                if state.visibility.is_some() && state.tries < MAX_TRIES {
                    state.tries += 1;
                }
            }
        }
        for (rule, visit) in rules.into_iter().zip(visits) {
            match visit.probes {
                Some(Ok(probes)) => self.record_probes(rule, probes),
                Some(Err(skip_reason)) => self.record_rejection(rule, skip_reason),
                None => {}
            }
            if let Some(next) = visit.next {
                self.enqueue(rule, next);
            }
        }
        cost
    }

    /// Whether a rule has no probe yet, or only probes whose copies cannot be caught.
    fn needs_probe(&self, id: RuleId) -> bool {
        let state = &self.rules[id.index()];
        let Some(visibility) = state.visibility else {
            return true;
        };
        let drops = self.builder.switch.rule(id).instructions == Instructions::default();
        !visibility.is_caught && !drops && state.tries < MAX_TRIES
    }

    /// `chain_needs_probe` says that some earlier rule on the way to this lookup needs a probe.
    fn visit(
        &self,
        lookup: &LookupPoint<'a>,
        rule: Option<RuleId>,
        seed_variant: u64,
        chain_needs_probe: bool,
    ) -> Visit<'a> {
        let mut visit = Visit::default();
        let rule_needs_probe = rule.is_some_and(|id| self.needs_probe(id));
        let may_go_on = lookup.may_go_on(rule);
        if !rule_needs_probe && !chain_needs_probe && !may_go_on {
            return visit;
        }
        let Some(mut rule_probes) = RuleProbes::new(self.builder, lookup, rule, seed_variant)
        else {
            return visit;
        };
        if rule_needs_probe {
            visit.probes = Some(rule_probes.sweep_probes());
        } else if chain_needs_probe && let Some(probe) = rule_probes.random_probe(None, &[]) {
            visit.probes = Some(Ok(vec![probe]));
        }
        if may_go_on {
            visit.next = next_lookup(lookup, rule, &rule_probes);
        }
        visit
    }

    fn record_rejection(&mut self, rule: Option<RuleId>, skip_reason: SkipReason) {
        let Some(id) = rule else {
            return;
        };
        // `Unreachable` only says that one chain does not lead to the rule. Any other reason is
        // more useful, and is kept.
        let rejected = &mut self.rules[id.index()].rejected;
        if rejected
            .as_ref()
            .is_none_or(|earlier| earlier.reason == Reason::Unreachable)
        {
            *rejected = Some(skip_reason);
        }
    }

    /// Gives `rule` these probes, if they are better than those it has. The rules before it on the
    /// chain get the first of them too, if that shows more than their own probes do.
    fn record_probes(&mut self, rule: Option<RuleId>, probes: Vec<Probe>) {
        let Some(first) = probes.first() else {
            return;
        };
        let visibility = Some(self.visibility(first));
        let start = self.probes.len();
        let mut is_before_rule = true;
        for id in first.trace().rules() {
            let state = &mut self.rules[id.index()];
            if Some(id) == rule {
                is_before_rule = false;
                state.tries = state.tries.saturating_add(1);
                if (visibility, probes.len()) > (state.visibility, state.probes.len()) {
                    state.probes = (start..start + probes.len()).collect();
                    state.visibility = visibility;
                }
            } else if is_before_rule && visibility > state.visibility && first.is_sure_to_meet(id) {
                state.probes.push(start);
                state.visibility = visibility;
            }
        }
        self.probes.extend(probes);
    }

    fn visibility(&self, probe: &Probe) -> Visibility {
        let network = self.builder.context.network;
        let dpid = self.builder.switch.dpid;
        let copies = &probe.trace().emissions;
        let mut ports = copies.iter().map(|copy| copy.port);
        Visibility {
            is_caught: ports
                .any(|port| network.destination(Endpoint { dpid, port }) != Destination::Edge),
            copies: copies.len(),
        }
    }

    /// Keeps the probes that some rule relies on, and explains each rule that has none.
    fn into_plan(self) -> SwitchPlan {
        let tried_every_chain = self.queue.is_empty();
        let mut probes = self.probes;
        for probe in &mut probes {
            probe.rules.clear();
        }
        let mut untested = BTreeMap::new();
        for (id, state) in self.builder.switch.rule_ids().zip(self.rules) {
            for &index in &state.probes {
                probes[index].rules.push(id);
            }
            if state.probes.is_empty() {
                let skip_reason = why_untested(self.builder, id, state.rejected, tried_every_chain);
                untested.insert(id, skip_reason);
            }
        }
        probes.retain(|probe| !probe.rules.is_empty());
        SwitchPlan { probes, untested }
    }
}

/// The lookup that a rule's packets reach next. It is found by running one of them through the
/// tables.
fn next_lookup<'a>(
    lookup: &LookupPoint<'a>,
    rule: Option<RuleId>,
    rule_probes: &RuleProbes<'_, 'a>,
) -> Option<LookupPoint<'a>> {
    let region = rule_probes.region();
    let traces = traces(lookup.switch, &rule_probes.any_header(&region)?);
    let trace = traces.iter().find(|trace| lookup.is_on(trace, rule))?;
    lookup.after(region, trace)
}
