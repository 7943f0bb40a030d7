//! Decides whether two rules of one table do the same to the packets that they share.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use super::action_compare::{self, Similarity};
use crate::forward::{BitCopy, Hypothesis, Trace, traces_with};
use crate::header::{Cube, Field, Header, shape};
use crate::model::{Action, Instructions, PortNo, Rule, RuleId, Switch, TableId};

/// A port that no rule outputs to. No copy is suppressed for a packet that enters by it.
pub(crate) const SPARE_PORT: PortNo = PortNo(0xfeff);

/// A table that is looked up after a rule, only to record the packet as the rule leaves it.
const TABLE_AFTERWARDS: TableId = TableId(u8::MAX);

/// A trace records a decrement as the value that it gives. So it takes two different TTLs to tell
/// a decrement from a write.
const TTLS: [u128; 2] = [64, 35];

/// Compares the rules of one switch by running them.
pub(crate) struct Equivalence<'a> {
    switch: &'a Switch,
    /// For each rule, the cached result of [`Equivalence::outputs`].
    outputs: Vec<OnceLock<Option<BTreeSet<PortNo>>>>,
    has_resubmits: bool,
    has_action_sets: bool,
}

/// All that one trace through a rule does.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Outcome {
    copies: BTreeSet<OutputCopy>,
    /// The tables that are looked up next, each with the packet as it gets there.
    lookups: Vec<(TableId, HeaderChanges)>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct OutputCopy {
    port: PortNo,
    controller_id: u16,
    changes: HeaderChanges,
}

/// What a rewrite does to some packets: the resulting cube, and the bits that it copies.
type HeaderChanges = (Cube, Vec<BitCopy>);

impl<'a> Equivalence<'a> {
    pub fn on(switch: &'a Switch) -> Equivalence<'a> {
        let usage = switch.usage();
        Equivalence {
            switch,
            outputs: vec![OnceLock::new(); switch.rules().len()],
            has_resubmits: usage.resubmits,
            has_action_sets: usage.writes_action_set,
        }
    }

    /// Returns a rule's ports, if it does nothing but output to physical ports.
    pub fn outputs(&self, id: RuleId) -> Option<&BTreeSet<PortNo>> {
        self.outputs[id.index()]
            .get_or_init(|| plain_outputs(&self.switch.rule(id).instructions))
            .as_ref()
    }

    /// Compares two rules on the packets that both match.
    pub fn of(&self, a: RuleId, b: RuleId) -> Similarity {
        if let (Some(a_ports), Some(b_ports)) = (self.outputs(a), self.outputs(b)) {
            if a_ports == b_ports {
                return Similarity::Same;
            }
            // With a match on the ingress port, the copy that differs may be suppressed.
            if !self.switch.matches_in_port() {
                return Similarity::Different;
            }
        }
        let shared = self
            .switch
            .rule(a)
            .cube()
            .overwritten_by(self.switch.rule(b).cube());
        self.within(a, b, &shared)
    }

    /// Compares two rules on these packets. Rules that differ only for packets with two VLAN tags
    /// are `Unsure`, because few switches read the second tag.
    pub fn within(&self, a: RuleId, b: RuleId, packets: &Cube) -> Similarity {
        let a = self.switch.rule(a);
        let b = self.switch.rule(b);
        let similarity = self.compare(a, b, packets);
        if similarity == Similarity::Different && (self.pops_vlan(a) || self.pops_vlan(b)) {
            let with_one_tag = packets
                .clone()
                .with(Field::InnerTci, 0)
                .with(Field::InnerTpid, 0);
            if self.compare(a, b, &with_one_tag) == Similarity::Same {
                return Similarity::Unsure;
            }
        }
        similarity
    }

    fn pops_vlan(&self, rule: &Rule) -> bool {
        self.switch.actions_of(rule).contains(&&Action::PopVlan)
    }

    fn compare(&self, a: &Rule, b: &Rule, packets: &Cube) -> Similarity {
        let by_spelling = action_compare::of_instructions(&a.instructions, &b.instructions);
        if by_spelling == Similarity::Same || !self.can_compare_by_running(a, b) {
            return by_spelling;
        }
        for ttl in TTLS {
            let mut header = shape::ORDINARY
                .clone()
                .with(Field::InPort, SPARE_PORT.into())
                .with(Field::IpTtl, ttl)
                .with(Field::MplsTtl, ttl);
            packets.impose(&mut header);
            let (Some(a_outcomes), Some(b_outcomes)) = (
                self.outcomes(a, &header, packets),
                self.outcomes(b, &header, packets),
            ) else {
                return by_spelling;
            };
            if a_outcomes != b_outcomes {
                return Similarity::Different;
            }
        }
        Similarity::Same
    }

    /// Whether a trace would show every difference between two rules. It does not show standby
    /// buckets, meters, queues, or an action set that a later table may change.
    fn can_compare_by_running(&self, a: &Rule, b: &Rule) -> bool {
        if self.switch.fails_over(a) || self.switch.fails_over(b) {
            return false;
        }
        let may_be_followed = self.may_be_followed_by_actions(a);
        let a = &a.instructions;
        let b = &b.instructions;
        if a.meter != b.meter || !queues(a).eq(queues(b)) {
            return false;
        }
        let uses_later_tables_or_groups = may_be_followed || a.goto.is_some() || b.goto.is_some();
        !uses_later_tables_or_groups
            || (a.clear == b.clear
                && action_compare::of_sets(&a.write, &b.write) == Similarity::Same)
    }

    /// Whether actions of an earlier rule may still run after this one: those after a resubmit,
    /// or those in the action set.
    fn may_be_followed_by_actions(&self, rule: &Rule) -> bool {
        self.has_resubmits || (self.has_action_sets && rule.key.table > TableId::FIRST)
    }

    /// Runs a rule by itself on `header`, which is one of `packets`. Returns `None` if an action
    /// is unmodelled.
    fn outcomes(&self, rule: &Rule, header: &Header, packets: &Cube) -> Option<BTreeSet<Outcome>> {
        let mut instructions = rule.instructions.clone();
        if instructions.goto.is_none() && self.may_be_followed_by_actions(rule) {
            instructions.goto = Some(TABLE_AFTERWARDS);
        }
        traces_with(self.switch, header, Hypothesis::Alone(&instructions))
            .iter()
            .map(|trace| Outcome::of(trace, packets))
            .collect()
    }
}

impl Outcome {
    /// Returns `None` if the trace meets something unmodelled.
    fn of(trace: &Trace, packets: &Cube) -> Option<Outcome> {
        if trace.unmodelled.is_some() {
            return None;
        }
        let copies = trace.emissions.iter().map(|copy| OutputCopy {
            port: copy.port,
            controller_id: copy.controller_id,
            changes: copy.rewrite.on_wire().changes_to(packets),
        });
        let later_lookups = trace.lookups.iter().skip(1);
        Some(Outcome {
            copies: copies.collect(),
            lookups: later_lookups
                .map(|lookup| (lookup.table, lookup.rewrite.changes_to(packets)))
                .collect(),
        })
    }
}

fn plain_outputs(instructions: &Instructions) -> Option<BTreeSet<PortNo>> {
    let Instructions {
        meter,
        apply,
        clear,
        write,
        metadata,
        goto,
    } = instructions;
    if meter.is_some() || *clear || !write.is_empty() || metadata.is_some() || goto.is_some() {
        return None;
    }
    let mut ports = BTreeSet::new();
    for action in apply {
        match *action {
            Action::Output(port) if port.is_physical() => ports.insert(port),
            _ => return None,
        };
    }
    Some(ports)
}

fn queues(instructions: &Instructions) -> impl Iterator<Item = &Action> {
    instructions
        .actions()
        .filter(|action| matches!(action, Action::SetQueue(_)))
}
