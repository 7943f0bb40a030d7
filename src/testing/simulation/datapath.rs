//! One simulated switch's rules and counters.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::prelude::*;

use super::Quirks;
use crate::forward::{Trace, traces};
use crate::header::{Field, Header};
use crate::model::{Cookie, PortNo, Priority, Rule, RuleKey, Switch};
use crate::openflow::{Counter, FlowStats, Query, Stats};

/// A rule as the switch reports it, and as it really is. A fault makes the two differ.
#[derive(Clone)]
pub(crate) struct SimulatedRule {
    pub reported: Option<Rule>,
    pub real: Option<Rule>,
    /// The ports by which its packets came in.
    pub entered_by: BTreeSet<PortNo>,
    packets: u64,
    reported_packets: u64,
}

impl SimulatedRule {
    fn healthy(rule: &Rule) -> SimulatedRule {
        SimulatedRule {
            reported: Some(rule.clone()),
            ..SimulatedRule::hidden(rule.clone())
        }
    }

    /// A rule that the switch applies but does not report.
    pub fn hidden(rule: Rule) -> SimulatedRule {
        SimulatedRule {
            reported: None,
            real: Some(rule),
            entered_by: BTreeSet::new(),
            packets: 0,
            reported_packets: 0,
        }
    }
}

/// The real rules, each with a priority of its own so that none ties.
struct Compiled {
    switch: Switch,
    /// For each of those priorities, the rule's index in [`Datapath::rules`].
    index_by_priority: Vec<usize>,
}

pub(crate) struct Datapath {
    /// The switch's ports and groups.
    template: Switch,
    quirks: Quirks,
    rules: Vec<SimulatedRule>,
    compiled: Option<Compiled>,
    sent: BTreeMap<PortNo, Counter>,
    reported_sent: BTreeMap<PortNo, Counter>,
    /// The number of the period in which the reported counters were last updated.
    reported_period: u128,
}

impl Datapath {
    pub(super) fn new(switch: &Switch, quirks: Quirks) -> Datapath {
        Datapath {
            template: switch.clone(),
            quirks,
            rules: switch.rules().iter().map(SimulatedRule::healthy).collect(),
            compiled: None,
            sent: BTreeMap::new(),
            reported_sent: BTreeMap::new(),
            reported_period: 0,
        }
    }

    /// The switch's own rules come first, in the order of their ids.
    pub fn rules(&self) -> &[SimulatedRule] {
        &self.rules
    }

    pub fn rules_mut(&mut self) -> &mut Vec<SimulatedRule> {
        self.compiled = None;
        &mut self.rules
    }

    /// Adds a rule, or replaces the one that has its match and priority.
    pub(super) fn add(&mut self, rule: &Rule) {
        for old in self.rules_mut() {
            if old.real.as_ref().is_some_and(|old| old.key == rule.key) {
                old.real = Some(rule.clone());
                old.reported = Some(rule.clone());
                return;
            }
        }
        self.rules.push(SimulatedRule::healthy(rule));
    }

    pub(super) fn delete(&mut self, key: &RuleKey) {
        self.rules_mut()
            .retain(|rule| rule.real.as_ref().is_none_or(|real| real.key != *key));
    }

    fn compile(&self) -> Compiled {
        let mut real = Vec::new();
        for (index, rule) in self.rules.iter().enumerate() {
            if let Some(rule) = &rule.real {
                real.push((index, rule.clone()));
            }
        }
        if self.quirks.oldest_wins_ties {
            real.reverse();
        }
        real.sort_by_key(|(_, rule)| rule.key.priority);
        let (index_by_priority, mut rules): (Vec<usize>, Vec<Rule>) = real.into_iter().unzip();
        for (rule, rank) in rules.iter_mut().zip(0..) {
            rule.key.priority = Priority(rank);
        }
        let mut switch = self.template.clone();
        switch.set_rules(rules);
        Compiled {
            switch,
            index_by_priority,
        }
    }

    /// Runs a packet through the real rules, and counts it. Also returns the last rule's cookie.
    pub(super) fn forward(&mut self, header: &Header) -> (Trace, Cookie) {
        let compiled = self.compiled.take().unwrap_or_else(|| self.compile());
        let mut alternatives = traces(&compiled.switch, header);
        let hash = (header.get(Field::Ipv4Src) ^ header.get(Field::UdpSrc)) as usize;
        let trace = alternatives.swap_remove(hash % alternatives.len());

        let mut cookie = Cookie::default();
        for id in trace.rules() {
            let rule = compiled.switch.rule(id);
            cookie = rule.cookie;
            let index = compiled.index_by_priority[usize::from(rule.key.priority.0)];
            self.rules[index].packets += 1;
            self.rules[index]
                .entered_by
                .insert(PortNo(header.get(Field::InPort) as u32));
        }
        self.compiled = Some(compiled);
        (trace, cookie)
    }

    pub(super) fn count_sent(&mut self, port: PortNo, packets: u64, bytes: u64) {
        let counter = self.sent.entry(port).or_default();
        counter.packets += packets;
        counter.bytes += bytes;
    }

    /// Brings the reported counters up to date, if a new period has begun.
    pub(super) fn update_counters(&mut self, elapsed: Duration, random: &mut StdRng) {
        if !self.quirks.counter_period.is_zero() {
            let period = elapsed.as_nanos() / self.quirks.counter_period.as_nanos();
            if period == self.reported_period {
                return;
            }
            self.reported_period = period;
        }
        if self.quirks.real_traffic {
            self.count_real_traffic(random);
        }
        for rule in &mut self.rules {
            rule.reported_packets = rule.packets;
        }
        self.reported_sent = self.sent.clone();
    }

    fn count_real_traffic(&mut self, random: &mut StdRng) {
        for rule in &mut self.rules {
            if rule
                .real
                .as_ref()
                .is_some_and(|real| real.cookie.run().is_none())
            {
                rule.packets += random.random_range(0..40);
            }
        }
        for port in Vec::from_iter(self.template.ports.keys().copied()) {
            let frames = random.random_range(0..40);
            self.count_sent(port, frames, frames * random.random_range(60..1500));
        }
    }

    pub(super) fn answer(&self, query: &Query) -> Stats {
        match query {
            Query::Flows(filter) | Query::NiciraFlows(filter) => {
                let flows = self.rules.iter().filter_map(|rule| self.flow_stats(rule));
                Stats::Flows(flows.filter(|flow| filter.selects(&flow.rule)).collect())
            }
            Query::PortCounters => {
                let mut counters = Vec::new();
                for &port in self.template.ports.keys() {
                    let sent = self.reported_sent.get(&port).copied().unwrap_or_default();
                    counters.push((port, Some(sent)));
                }
                Stats::PortCounters(counters)
            }
            Query::FlowCount => Stats::FlowCount(
                self.rules
                    .iter()
                    .filter(|rule| rule.reported.is_some())
                    .count() as u32,
            ),
            Query::TableCounts | Query::TableLimits | Query::Description => {
                Stats::Tables(Vec::new())
            }
            Query::MeterCounters => Stats::MeterCounters(Vec::new()),
            Query::Groups => Stats::Groups(self.template.groups.clone().into_iter().collect()),
            Query::Ports => Stats::Ports(self.template.ports.clone().into_iter().collect()),
        }
    }

    fn flow_stats(&self, rule: &SimulatedRule) -> Option<FlowStats> {
        Some(FlowStats {
            rule: rule.reported.clone()?,
            age: Duration::ZERO,
            packets: (!self.quirks.no_rule_counters).then_some(rule.reported_packets),
        })
    }
}
