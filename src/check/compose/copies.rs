//! Converts between a rule's actions and the copies of a packet that they make.

use std::collections::BTreeSet;

use crate::formats::ofctl::Printer;
use crate::forward::{Rewrite, in_action_set_order, trace_as_written};
use crate::header::{Cube, Field, shape};
use crate::model::{Action, Instructions, PortNo, Rule, Switch};

/// The action that stands for "pass the packet on to the next policy".
const PASS_ON: Action = Action::Resubmit {
    port: None,
    table: None,
};

/// A copy of a packet that a policy outputs or passes on.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PacketCopy {
    /// The bits that the policy has written.
    pub writes: Cube,
    /// `None` if the policy leaves the choice of the port to the next policy.
    pub port: Option<PortNo>,
}

impl PacketCopy {
    fn new(rewrite: &Rewrite, port: Option<PortNo>) -> PacketCopy {
        let mut writes = rewrite.constants().clone();
        // A switch sets the TPID by itself when a write adds a VLAN tag.
        writes.clear(Field::VlanTpid);
        PacketCopy { writes, port }
    }

    /// Returns this copy as it is after a later policy has made `next` of it.
    pub fn then(&self, next: &PacketCopy) -> PacketCopy {
        PacketCopy {
            writes: self.writes.overwritten_by(&next.writes),
            port: next.port.or(self.port),
        }
    }

    /// Returns one write for each field that this copy changes in a packet of `cube`.
    fn field_writes(&self, cube: &Cube) -> Vec<FieldWrite> {
        let rewritten = cube.overwritten_by(&self.writes);
        let mut writes = Vec::new();
        for field in Field::primary() {
            let (value, mask) = self.writes.get(field);
            if mask != 0 && rewritten.has(field.layer()) {
                writes.push(FieldWrite { field, value, mask });
            }
        }
        writes
    }
}

struct FieldWrite {
    field: Field,
    value: u128,
    mask: u128,
}

/// Runs a rule of a policy, and returns the copies that it makes. Returns `None` if a policy cannot
/// have such a rule.
pub(super) fn copies_of(file: &Switch, rule: &Rule) -> Option<BTreeSet<PacketCopy>> {
    if !rule.takes_all_it_matches() {
        return None;
    }
    let instructions = Instructions::applying(as_one_list(&rule.instructions)?);
    // The actions write only constants, so any packet of the rule shows what they do to all.
    let mut header = shape::ORDINARY.clone();
    rule.cube().impose(&mut header);
    let trace = trace_as_written(file, &instructions, &header);
    if trace.unmodelled.is_some() {
        return None;
    }
    let mut copies = BTreeSet::new();
    for output in &trace.emissions {
        copies.insert(PacketCopy::new(&output.rewrite, Some(output.port)));
    }
    // The first lookup is that of the rule itself. Each later one passes the packet on.
    for lookup in trace.lookups.iter().skip(1) {
        copies.insert(PacketCopy::new(&lookup.rewrite, None));
    }
    Some(copies)
}

/// Lists the actions of a rule in the order in which a policy runs them. The action set runs at
/// once, because a policy has no later table. Returns `None` if a policy cannot have them.
fn as_one_list(instructions: &Instructions) -> Option<Vec<Action>> {
    let Instructions {
        meter: None,
        apply,
        clear: false,
        write,
        metadata: None,
        goto,
    } = instructions
    else {
        return None;
    };
    let action_set: Vec<&Action> = write.iter().collect();
    let mut actions = apply.clone();
    actions.extend(in_action_set_order(&action_set).into_iter().cloned());
    if !actions.iter().all(is_composable) {
        return None;
    }
    let only_writes = !actions.is_empty() && actions.iter().all(|action| action.write().is_some());
    if goto.is_some() || only_writes {
        actions.push(PASS_ON);
    }
    Some(actions)
}

fn is_composable(action: &Action) -> bool {
    match action {
        Action::Output(_)
        | Action::Controller { .. }
        | Action::SetField { .. }
        | Action::Load { .. } => true,
        Action::Resubmit { port, .. } => port.is_none(),
        Action::Group(_)
        | Action::Move { .. }
        | Action::PushVlan(_)
        | Action::PopVlan
        | Action::PushMpls(_)
        | Action::PopMpls(_)
        | Action::DecTtl
        | Action::DecMplsTtl
        | Action::SetQueue(_)
        | Action::Opaque(_) => false,
    }
}

/// Returns actions that make these copies of a packet of `cube`.
///
/// A write also changes every later copy, so the copies that write the fewest fields come first.
/// If a later copy must still not see a write, the write is put inside Open vSwitch's `clone`.
pub(super) fn actions_for(cube: &Cube, copies: &BTreeSet<PacketCopy>) -> Vec<Action> {
    let mut copies: Vec<&PacketCopy> = copies.iter().collect();
    copies.sort_by_key(|copy| (copy.port.is_none(), copy.field_writes(cube).len()));
    let mut actions = Vec::new();
    let mut written = &Cube::default();
    for (index, copy) in copies.iter().enumerate() {
        let mut own_actions = Vec::new();
        for FieldWrite { field, value, mask } in copy.field_writes(cube) {
            if written.get(field) != (value, mask) {
                own_actions.push(Action::set_masked(field, value, mask));
            }
        }
        own_actions.extend(copy.port.map(Action::output));

        let later_copies_overwrite_it = copies[index + 1..]
            .iter()
            .all(|later| copy.writes.without(&later.writes) == Cube::default());
        if later_copies_overwrite_it {
            written = &copy.writes;
            actions.extend(own_actions);
        } else {
            let text = Printer::default().instructions(&Instructions::applying(own_actions));
            actions.push(Action::opaque(format!("clone({text})")));
        }
    }
    actions
}
