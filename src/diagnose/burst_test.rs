//! Judges one probe that was sent alone, in bursts of different sizes.
//!
//! Real traffic can raise a counter, but it cannot raise it by exactly the size of each burst,
//! and it cannot hold it back. So only those two things count against a rule.

use std::collections::{BTreeMap, BTreeSet};

use super::{Exit, MatchedBy, Observation, Observer, is_part_of, same_exits};
use crate::forward::{Hypothesis, Trace, traces_with};
use crate::model::{PortNo, RuleId, Switch};
use crate::plan::Probe;

pub(crate) struct BurstTest<'a> {
    pub observer: Observer<'a>,
    pub bursts: Vec<Observation>,
}

/// A counter's rise in each burst, beside the burst's size.
struct Rises(Vec<(u64, u64)>);

impl Rises {
    /// The number of counts for each probe, if it is the same in every burst.
    fn exactly(&self) -> Option<u64> {
        let &(rise, size) = self.0.iter().find(|&&(_, size)| size > 0)?;
        self.0
            .iter()
            .all(|&(other, other_size)| other == rise / size * other_size)
            .then_some(rise / size)
    }

    /// Whether the counter would follow the bursts exactly, but for a lost probe or two.
    fn nearly_follow(&self) -> bool {
        const MOST_LOST: u64 = 2;
        let (rise, size) = self
            .0
            .iter()
            .fold((0u64, 0), |(rises, sizes), &(rise, size)| {
                (rises.saturating_add(rise), sizes + size)
            });
        let each = rise.div_ceil(size.max(1));
        let lost = each.saturating_mul(size) - rise;
        lost > 0
            && lost <= MOST_LOST * each
            && self
                .0
                .iter()
                .all(|&(rise, size)| rise <= each.saturating_mul(size))
    }

    /// Whether every burst lacked more than the odd lost probe can explain.
    fn fall_short_of(&self, each: u64) -> bool {
        self.0
            .iter()
            .all(|&(rise, size)| size == 0 || 2 * rise < (2 * each - 1) * size)
    }

    fn reach(&self, each: u64) -> bool {
        self.0
            .iter()
            .filter(|&&(rise, size)| size > 0 && rise >= each * size)
            .count()
            >= 2
    }
}

impl BurstTest<'_> {
    pub const BURSTS: [usize; 4] = [5, 0, 8, 3];
    pub const PAYLOAD: usize = 700;

    fn rises(&self, rise: impl Fn(&Observation) -> Option<u64>) -> Option<Rises> {
        self.bursts
            .iter()
            .map(|burst| Some((rise(burst)?, burst.catches.len() as u64)))
            .collect::<Option<_>>()
            .map(Rises)
    }

    fn of_rule(&self, id: RuleId) -> Option<Rises> {
        self.rises(|burst| burst.rules[id.index()])
    }

    /// Counted in probe-sized frames, which leaves out the small frames that every port sends.
    fn of_port(&self, port: PortNo) -> Option<Rises> {
        self.rises(|burst| {
            burst.ports.get(&port).map(|counter| {
                counter
                    .packets
                    .min(counter.bytes / BurstTest::PAYLOAD as u64)
            })
        })
    }

    fn sends(&self) -> impl Iterator<Item = &Vec<Exit>> {
        self.bursts.iter().flat_map(|burst| &burst.catches)
    }

    /// Whether probes were lost before they reached the tables, so that the counts prove nothing.
    pub fn is_blurred(&self, switch: &Switch, probe: &Probe) -> bool {
        let steps = probe.expected.iter().flat_map(|trace| &trace.lookups);
        let rules =
            steps.flat_map(|step| switch.matching(step.table, &step.rewrite.apply(&probe.header)));
        let ports = self
            .bursts
            .iter()
            .take(1)
            .flat_map(|burst| burst.ports.keys());
        rules
            .filter_map(|id| self.of_rule(id))
            .chain(ports.filter_map(|&port| self.of_port(port)))
            .any(|rises| rises.nearly_follow())
    }

    /// The ports over which a copy came back for some shots and not for others.
    pub fn flickering(&self) -> BTreeSet<PortNo> {
        let all: BTreeSet<PortNo> = self.sends().flatten().map(|exit| exit.port).collect();
        all.into_iter()
            .filter(|&port| {
                self.sends()
                    .any(|caught| caught.iter().all(|exit| exit.port != port))
            })
            .collect()
    }

    /// What the switch does with the probe. An edge copy of `expected` stands unless refuted.
    pub fn observed(&self, expected: &Trace) -> Vec<Exit> {
        let repeats = |caught: &[Exit]| {
            self.sends()
                .filter(|other| is_part_of(caught, other))
                .count()
        };
        let mut exits = self
            .sends()
            .max_by_key(|caught| (repeats(caught) > 1, caught.len()))
            .cloned()
            .unwrap_or_default();
        // On a lossy link no single shot may have had all its copies caught.
        for exit in self.observer.catches(expected) {
            if !exits.contains(&exit) && repeats(std::slice::from_ref(&exit)) > 0 {
                exits.push(exit);
            }
        }
        let wanted = self.edge_copies(expected);
        let ports: BTreeSet<PortNo> = self
            .bursts
            .iter()
            .flat_map(|burst| burst.ports.keys())
            .chain(wanted.keys())
            .copied()
            .collect();
        for port in ports {
            let each = wanted.get(&port).copied().unwrap_or(0);
            let refuted = |rises: Rises| {
                rises
                    .exactly()
                    .or((each > 0 && rises.fall_short_of(each)).then(|| each - 1))
            };
            let copies = self.of_port(port).and_then(refuted).unwrap_or(each);
            exits.extend((0..copies.min(64)).map(|_| Exit { port, header: None }));
        }
        exits.sort_by_key(|exit| exit.port);
        exits
    }

    fn edge_copies(&self, trace: &Trace) -> BTreeMap<PortNo, u64> {
        let mut copies = BTreeMap::new();
        trace
            .emissions
            .iter()
            .filter(|copy| self.observer.is_edge(copy.port))
            .for_each(|copy| *copies.entry(copy.port).or_default() += 1);
        copies
    }

    /// Whether the copies that left are those of this trace.
    pub fn behaves_as(&self, trace: &Trace) -> bool {
        same_exits(&self.observed(trace), &self.observer.exits(trace))
    }

    /// The expected trace that the copies agree with, preferring one that the counters do too.
    pub fn agreeing<'p>(&self, probe: &'p Probe) -> Option<&'p Trace> {
        // A select group may deal the shots out to its buckets in turn.
        let allowed: Vec<Vec<Exit>> = probe
            .expected
            .iter()
            .map(|trace| self.observer.catches(trace))
            .collect();
        let is_dealt_out = allowed.len() > 1
            && self
                .sends()
                .all(|caught| allowed.iter().any(|copies| same_exits(caught, copies)))
            && !self.flickering().is_empty();
        let agreeing = probe
            .expected
            .iter()
            .filter(|trace| is_dealt_out || self.behaves_as(trace));
        agreeing.min_by_key(|trace| !self.confirms(trace))
    }

    /// Whether every counter on the trace rose as it should, of those that are kept.
    pub fn confirms(&self, trace: &Trace) -> bool {
        let mut of_rules = trace.rules().filter_map(|id| self.of_rule(id));
        of_rules.all(|rises| rises.reach(1))
            && self
                .edge_copies(trace)
                .into_iter()
                .all(|(port, each)| self.of_port(port).is_none_or(|rises| rises.reach(each)))
    }

    /// The first lookup of a trace whose rule certainly did not take the probe.
    pub fn first_passed_over(&self, trace: &Trace) -> Option<usize> {
        trace
            .lookups
            .iter()
            .position(|step| step.rule.is_some_and(|id| self.passed_over(id)))
    }

    pub fn passed_over(&self, id: RuleId) -> bool {
        self.of_rule(id).is_some_and(|rises| rises.fall_short_of(1))
    }

    fn took(&self, id: RuleId) -> bool {
        self.of_rule(id)
            .and_then(|rises| rises.exactly())
            .is_some_and(|each| each > 0)
    }

    /// Which of the reported rules took the probe at a lookup.
    pub fn matched_by(&self, switch: &Switch, probe: &Probe, step: usize) -> MatchedBy {
        let (lookup, header) = (&probe.trace().lookups[step], probe.header_at(step));
        if lookup.rule.is_some_and(|id| self.took(id)) {
            return MatchedBy::Itself;
        }
        let matching = switch.matching(lookup.table, &header);
        let mut beneath = matching
            .iter()
            .copied()
            .filter(|&id| Some(id) != lookup.rule);
        if let Some(lower) = beneath.clone().find(|&id| self.took(id)) {
            return MatchedBy::Beneath(lower);
        }
        let is_stranger = |&id: &RuleId| {
            switch.rule(id).key.table == lookup.table && probe.trace().rules().all(|met| met != id)
        };
        if let Some(wider) = switch
            .rule_ids()
            .filter(is_stranger)
            .find(|&id| self.took(id))
        {
            return MatchedBy::Stranger(wider);
        }
        // Where real traffic blurs the counters, a rule may still be known by what it does.
        let acts_like = |&id: &RuleId| {
            let supposed = traces_with(
                switch,
                &probe.header,
                Hypothesis::Diverted(step, &switch.rule(id).instructions),
            );
            !self.passed_over(id) && supposed.iter().any(|trace| self.behaves_as(trace))
        };
        let is_passed_over = lookup.rule.is_some_and(|id| self.passed_over(id));
        beneath.find(acts_like).map_or(
            MatchedBy::Unknown,
            if is_passed_over {
                MatchedBy::Beneath
            } else {
                MatchedBy::Resembling
            },
        )
    }
}
