//! Reads the result of a burst test, in which one probe is sent alone, in bursts of different
//! sizes.

use std::collections::{BTreeMap, BTreeSet};

use super::burst_counts::{BurstCount, BurstCounts};
use crate::diagnose::output_copy::is_part_of;
use crate::diagnose::{CounterRises, Observation, Observer, OutputCopy, same_copies};
use crate::forward::{Hypothesis, Trace, traces_with};
use crate::model::{PortNo, RuleId, Switch};
use crate::plan::Probe;

/// The most copies that are reported for one edge port, whatever its counter says.
const MAX_COPIES_PER_PORT: u64 = 64;

/// Which rule took a probe at one lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MatchedBy {
    /// The rule that should have taken it.
    Expected,
    /// A rule that matches the probe, but is reported to have a lower priority.
    Lower(RuleId),
    /// No counter shows it, but this lower rule would have sent the copies that were seen.
    PerhapsLower(RuleId),
    /// A rule that does not match the probe, going by what the switch reports.
    NonMatching(RuleId),
    Unknown,
}

pub(super) struct BurstTest<'a> {
    switch: &'a Switch,
    observer: Observer<'a>,
    bursts: Vec<Observation>,
}

impl<'a> BurstTest<'a> {
    /// The number of probes in each burst. In the empty burst, only real traffic moves a counter.
    pub const SIZES: [usize; 4] = [5, 0, 8, 3];
    /// The payload of each probe. It is large, so that probes stand out in a byte counter.
    pub const PAYLOAD: usize = 700;

    pub fn new(switch: &'a Switch, observer: Observer<'a>, bursts: Vec<Observation>) -> Self {
        BurstTest {
            switch,
            observer,
            bursts,
        }
    }

    /// How one counter rose in each burst. `None` if it could not be read in every burst.
    fn counts(&self, read: impl Fn(&CounterRises) -> Option<u64>) -> Option<BurstCounts> {
        let mut counts = Vec::new();
        for burst in &self.bursts {
            counts.push(BurstCount {
                sent: burst.catches.len() as u64,
                rise: read(&burst.rises)?,
            });
        }
        Some(BurstCounts(counts))
    }

    fn rule_counts(&self, id: RuleId) -> Option<BurstCounts> {
        self.counts(|rises| rises.of_rule(id))
    }

    /// Counts only as many frames as could have been probes, going by their bytes. That leaves out
    /// the small frames that every port sends.
    fn port_counts(&self, port: PortNo) -> Option<BurstCounts> {
        self.counts(|rises| {
            let rise = rises.ports.get(&port)?;
            Some(rise.packets.min(rise.bytes / BurstTest::PAYLOAD as u64))
        })
    }

    /// The edge ports whose counters were read.
    fn counted_ports(&self) -> BTreeSet<PortNo> {
        self.bursts
            .iter()
            .flat_map(|burst| burst.rises.ports.keys().copied())
            .collect()
    }

    /// The copies that were caught, for each send of each burst.
    fn catches(&self) -> impl Iterator<Item = &Vec<OutputCopy>> {
        self.bursts.iter().flat_map(|burst| &burst.catches)
    }

    /// The number of sends from which at least these copies were caught.
    fn times_caught(&self, copies: &[OutputCopy]) -> usize {
        self.catches()
            .filter(|caught| is_part_of(copies, caught))
            .count()
    }

    /// Whether some sends seem to have been lost before they reached the tables. The counts are
    /// then no longer exact, and the test must be repeated.
    pub fn has_lost_probes(&self, probe: &Probe) -> bool {
        let mut counters = Vec::new();
        for lookup in probe.expected.iter().flat_map(|trace| &trace.lookups) {
            let header = lookup.rewrite.apply(&probe.header);
            for id in self.switch.matching(lookup.table, &header) {
                counters.extend(self.rule_counts(id));
            }
        }
        for port in self.counted_ports() {
            counters.extend(self.port_counts(port));
        }
        counters.iter().any(BurstCounts::suggests_lost_probes)
    }

    /// The ports from which a copy was caught for some sends, but not for all.
    pub fn intermittent_ports(&self) -> BTreeSet<PortNo> {
        let mut ports: BTreeSet<PortNo> = self.catches().flatten().map(|copy| copy.port).collect();
        ports.retain(|&port| {
            self.catches()
                .any(|caught| caught.iter().all(|copy| copy.port != port))
        });
        ports
    }

    /// The copies that the switch sends of the probe, sorted by port.
    ///
    /// Where the test cannot tell, as on a busy edge port, the copies of `expected` are assumed.
    pub fn observed(&self, expected: &Trace) -> Vec<OutputCopy> {
        let mut copies = self.observed_catches(expected);
        let expected_copies = self.edge_copies(expected);
        let mut ports = self.counted_ports();
        ports.extend(expected_copies.keys());
        for port in ports {
            let expected = expected_copies.get(&port).copied().unwrap_or(0);
            for _ in 0..self
                .observed_edge_copies(port, expected)
                .min(MAX_COPIES_PER_PORT)
            {
                copies.push(OutputCopy { port, header: None });
            }
        }
        copies.sort_by_key(|copy| copy.port);
        copies
    }

    fn observed_catches(&self, expected: &Trace) -> Vec<OutputCopy> {
        // The largest set of copies that was caught more than once, or failing that, at all.
        let largest = self
            .catches()
            .max_by_key(|caught| (self.times_caught(caught) > 1, caught.len()));
        let mut copies = largest.cloned().unwrap_or_default();
        // With lossy links, there may be no single send of which all copies were caught.
        for copy in self.observer.catches(expected) {
            if !copies.contains(&copy) && self.times_caught(std::slice::from_ref(&copy)) > 0 {
                copies.push(copy);
            }
        }
        copies
    }

    /// How many copies leave by an edge port. That is `expected`, unless the counter refutes it.
    fn observed_edge_copies(&self, port: PortNo, expected: u64) -> u64 {
        let Some(counts) = self.port_counts(port) else {
            return expected;
        };
        match counts.exact_count_per_probe() {
            Some(copies) => copies,
            None if expected > 0 && counts.falls_short_of(expected) => expected - 1,
            None => expected,
        }
    }

    /// How many copies a trace sends to each edge port.
    fn edge_copies(&self, trace: &Trace) -> BTreeMap<PortNo, u64> {
        let mut copies = BTreeMap::new();
        for copy in &trace.emissions {
            if self.observer.is_edge(copy.port) {
                *copies.entry(copy.port).or_default() += 1;
            }
        }
        copies
    }

    /// Whether the copies that left the switch are those of this trace.
    pub fn copies_agree_with(&self, trace: &Trace) -> bool {
        same_copies(&self.observed(trace), &self.observer.visible_copies(trace))
    }

    /// Whether every working counter on this trace rose at least as far as it should.
    fn counters_agree_with(&self, trace: &Trace) -> bool {
        let mut of_rules = trace.rules().filter_map(|id| self.rule_counts(id));
        of_rules.all(|counts| counts.reaches(1))
            && self.edge_copies(trace).into_iter().all(|(port, copies)| {
                self.port_counts(port)
                    .is_none_or(|counts| counts.reaches(copies))
            })
    }

    /// The expected traces of the probe that the copies agree with.
    fn agreeing_traces<'p>(&self, probe: &'p Probe) -> impl Iterator<Item = &'p Trace> {
        let is_spread = self.is_spread_over_buckets(probe);
        probe
            .expected
            .iter()
            .filter(move |trace| is_spread || self.copies_agree_with(trace))
    }

    /// Whether a select group gave the sends to different buckets, each of which worked.
    fn is_spread_over_buckets(&self, probe: &Probe) -> bool {
        let allowed: Vec<Vec<OutputCopy>> = probe
            .expected
            .iter()
            .map(|trace| self.observer.catches(trace))
            .collect();
        allowed.len() > 1
            && self
                .catches()
                .all(|caught| allowed.iter().any(|copies| same_copies(caught, copies)))
            && !self.intermittent_ports().is_empty()
    }

    /// Whether the copies that left the switch are right for the probe, whatever the counters say.
    pub fn has_right_copies(&self, probe: &Probe) -> bool {
        self.agreeing_traces(probe).next().is_some()
    }

    /// The expected trace that both the copies and the counters confirm. If there is one, the probe
    /// has passed.
    pub fn confirmed_trace<'p>(&self, probe: &'p Probe) -> Option<&'p Trace> {
        self.agreeing_traces(probe)
            .find(|trace| self.counters_agree_with(trace))
    }

    /// Whether the rule has a working counter, and that counter did not count the probe.
    pub fn did_not_count(&self, id: RuleId) -> bool {
        self.rule_counts(id)
            .is_some_and(|counts| counts.falls_short_of(1))
    }

    /// The index of the first lookup on a trace whose rule did not count the probe.
    pub fn first_uncounted_lookup(&self, trace: &Trace) -> Option<usize> {
        let mut rules = trace.lookups.iter().map(|lookup| lookup.rule);
        rules.position(|rule| rule.is_some_and(|id| self.did_not_count(id)))
    }

    /// Whether the rule's counter followed the bursts exactly, which proves that it took the probe.
    pub fn counted_exactly(&self, id: RuleId) -> bool {
        let per_probe = self
            .rule_counts(id)
            .and_then(|counts| counts.exact_count_per_probe());
        per_probe.is_some_and(|count| count > 0)
    }

    /// Which of the reported rules took the probe at the lookup with this index.
    pub fn matched_by(&self, probe: &Probe, index: usize) -> MatchedBy {
        let lookup = &probe.trace().lookups[index];
        if lookup.rule.is_some_and(|id| self.counted_exactly(id)) {
            return MatchedBy::Expected;
        }
        let mut lower_rules = self.switch.matching(lookup.table, &probe.header_at(index));
        lower_rules.retain(|id| Some(*id) != lookup.rule);
        if let Some(&lower) = lower_rules.iter().find(|&&id| self.counted_exactly(id)) {
            return MatchedBy::Lower(lower);
        }
        for (id, rule) in self.switch.rules_with_ids() {
            let is_on_trace = probe.trace().rules().any(|met| met == id);
            if rule.key.table == lookup.table && !is_on_trace && self.counted_exactly(id) {
                return MatchedBy::NonMatching(id);
            }
        }
        // If real traffic makes the counters inexact, a rule can still be recognised by its copies.
        let Some(&lower) = lower_rules
            .iter()
            .find(|&&id| self.could_have_taken(id, probe, index))
        else {
            return MatchedBy::Unknown;
        };
        if lookup.rule.is_some_and(|id| self.did_not_count(id)) {
            MatchedBy::Lower(lower)
        } else {
            MatchedBy::PerhapsLower(lower)
        }
    }

    /// Whether all that was seen fits the idea that this rule took the probe at a lookup.
    fn could_have_taken(&self, id: RuleId, probe: &Probe, lookup: usize) -> bool {
        let hypothesis = Hypothesis::Diverted(lookup, &self.switch.rule(id).instructions);
        let traces = traces_with(self.switch, &probe.header, hypothesis);
        !self.did_not_count(id) && traces.iter().any(|trace| self.copies_agree_with(trace))
    }
}
