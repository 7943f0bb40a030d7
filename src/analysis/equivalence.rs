//! Whether two rules of one table do the same to the packets that they share.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use super::action_compare::{self, Similarity};
use crate::forward::{Hypothesis, Trace, traces_with};
use crate::header::{Cube, Field, Header, shape};
use crate::model::{Action, Instructions, PortNo, RuleId, Switch, TableId};

/// A port that no rule outputs to, so that no copy is suppressed.
pub(crate) const SPARE_PORT: PortNo = PortNo(0xfeff);
/// Looked up after a rule that has a caller, to show the packet as the rule leaves it.
const AFTERWARDS: TableId = TableId(u8::MAX);

pub(crate) struct Equivalence<'a> {
    switch: &'a Switch,
    /// For each rule that does nothing but output, its ports.
    outputs: Vec<OnceLock<Option<BTreeSet<PortNo>>>>,
    resubmits: bool,
    writes_sets: bool,
}

/// What one way through a rule comes to: copies and further lookups, each with its changes.
type Outcome = (BTreeSet<(PortNo, u16, Changes)>, Vec<(TableId, Changes)>);
type Changes = (Cube, Vec<(u32, u32)>);

impl<'a> Equivalence<'a> {
    pub fn on(switch: &'a Switch) -> Equivalence<'a> {
        let (usage, outputs) = (switch.usage(), vec![OnceLock::new(); switch.rules().len()]);
        Equivalence {
            switch,
            outputs,
            resubmits: usage.resubmits,
            writes_sets: usage.writes_sets,
        }
    }

    /// The ports of a rule that does nothing but output.
    pub fn outputs(&self, id: RuleId) -> Option<&BTreeSet<PortNo>> {
        let ports = || {
            let instructions = &self.switch.rule(id).instructions;
            let port = |action: &Action| {
                if let Action::Output(port) = *action {
                    port.is_physical().then_some(port)
                } else {
                    None
                }
            };
            let is_bare = matches!(instructions, Instructions { meter: None, clear: false, metadata: None, goto: None, write, .. } if write.is_empty());
            instructions
                .apply
                .iter()
                .map(port)
                .collect::<Option<_>>()
                .filter(|_| is_bare)
        };
        self.outputs[id.index()].get_or_init(ports).as_ref()
    }

    /// Compares two rules on the packets that both match.
    pub fn of(&self, a: RuleId, b: RuleId) -> Similarity {
        match (self.outputs(a), self.outputs(b)) {
            (Some(ours), Some(theirs)) if ours == theirs => Similarity::Same,
            (Some(_), Some(_)) if !self.switch.matches_in_port() => Similarity::Different,
            _ => self.within(
                a,
                b,
                &self
                    .switch
                    .rule(a)
                    .cube()
                    .overwritten_by(self.switch.rule(b).cube()),
            ),
        }
    }

    /// Rules that differ only under two VLAN tags are `Unsure`: few switches even read the second.
    pub fn within(&self, a: RuleId, b: RuleId, packets: &Cube) -> Similarity {
        let pops = |id| {
            self.switch
                .actions_of(self.switch.rule(id))
                .contains(&&Action::PopVlan)
        };
        let one_tag = || {
            packets
                .clone()
                .with(Field::InnerTci, 0)
                .with(Field::InnerTpid, 0)
        };
        match self.compare(a, b, packets) {
            Similarity::Different
                if (pops(a) || pops(b)) && self.compare(a, b, &one_tag()) == Similarity::Same =>
            {
                Similarity::Unsure
            }
            likeness => likeness,
        }
    }

    fn compare(&self, a: RuleId, b: RuleId, packets: &Cube) -> Similarity {
        let [ours, theirs] = [a, b].map(|id| &self.switch.rule(id).instructions);
        let spelling = action_compare::of_instructions(ours, theirs);
        let is_called =
            self.resubmits || self.writes_sets && self.switch.rule(a).key.table > TableId::FIRST;
        let goes_on = is_called || ours.goto.is_some() || theirs.goto.is_some();
        let queues = |instructions: &'a Instructions| {
            instructions
                .actions()
                .filter(|action| matches!(action, Action::SetQueue(_)))
        };
        let same_set = ours.clear == theirs.clear
            && action_compare::of_sets(&ours.write, &theirs.write) == Similarity::Same;
        if spelling == Similarity::Same
            || [a, b]
                .iter()
                .any(|&id| self.switch.fails_over(self.switch.rule(id)))
            || ours.meter != theirs.meter
            || !queues(ours).eq(queues(theirs))
            || goes_on && !same_set
        {
            return spelling;
        }
        // A decrement is recorded as the value it gives, so it takes two TTLs to tell it from a write.
        for ttl in [64, 35] {
            let mut header = shape::ORDINARY
                .clone()
                .with(Field::InPort, SPARE_PORT.into())
                .with(Field::IpTtl, ttl)
                .with(Field::MplsTtl, ttl);
            packets.impose(&mut header);
            match [ours, theirs]
                .map(|instructions| self.outcomes(instructions, &header, packets, is_called))
            {
                [Some(ours), Some(theirs)] if ours == theirs => {}
                [Some(_), Some(_)] => return Similarity::Different,
                _ => return spelling,
            }
        }
        Similarity::Same
    }

    /// `None` if an action is not modelled.
    fn outcomes(
        &self,
        instructions: &Instructions,
        header: &Header,
        packets: &Cube,
        is_called: bool,
    ) -> Option<BTreeSet<Outcome>> {
        let instructions = Instructions {
            goto: instructions.goto.or(is_called.then_some(AFTERWARDS)),
            ..instructions.clone()
        };
        let outcome = |way: Trace| {
            let copies = way.emissions.iter().map(|copy| {
                (
                    copy.port,
                    copy.controller_id,
                    copy.rewrite.on_wire().changes_to(packets),
                )
            });
            let lookups = way
                .lookups
                .iter()
                .skip(1)
                .map(|step| (step.table, step.rewrite.changes_to(packets)));
            way.unmodelled
                .is_none()
                .then(|| (copies.collect(), lookups.collect()))
        };
        traces_with(self.switch, header, Hypothesis::Alone(&instructions))
            .into_iter()
            .map(outcome)
            .collect()
    }
}
