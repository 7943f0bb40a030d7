//! A summary of the features that a switch's tables use, which saves reading every rule again.

use super::{Action, PortNo, Rule};
use crate::header::{Cube, Field};

#[derive(Clone, Debug, Default)]
pub(crate) struct Usage {
    /// A cube that fixes every bit on which any rule matches.
    pub(super) matched: Cube,
    /// A cube that fixes every bit that any modelled action may change.
    pub written: Cube,
    pub decrements_ttl: bool,
    /// Whether a packet can be sent out of the port by which it came in.
    pub turns_back: bool,
    pub resubmits: bool,
    /// Whether any rule leads to another table or to a group.
    pub uses_later_tables_or_groups: bool,
    /// Whether any rule writes to the action set.
    pub writes_action_set: bool,
    /// Whether any rule matches on tunnel metadata, or any action copies from it.
    pub reads_tunnel: bool,
}

impl Usage {
    pub(super) fn add_rule(&mut self, rule: &Rule) {
        if !rule.cube().fixes_only(&self.matched) {
            self.matched = self.matched.overwritten_by(rule.cube());
            self.reads_tunnel |= Field::TUNNEL
                .iter()
                .any(|&field| rule.cube().constrains(field));
        }
        self.uses_later_tables_or_groups |= rule.instructions.goto.is_some();
        self.writes_action_set |= !rule.instructions.write.is_empty();
        for action in rule.instructions.actions() {
            self.add_action(action);
        }
    }

    pub(super) fn add_action(&mut self, action: &Action) {
        match action {
            Action::Output(port) => self.turns_back |= *port == PortNo::IN_PORT,
            Action::SetField { .. } | Action::Load { .. } => {
                if let Some((field, _, mask)) = action.write() {
                    self.add_write(field, mask);
                }
            }
            Action::Move { from, to } => {
                self.add_write(to.field, u128::MAX);
                self.turns_back |= is_in_port(from.field);
                self.reads_tunnel |= Field::TUNNEL.contains(&from.field);
            }
            Action::PushVlan(_) | Action::PopVlan => self.add_write(Field::VlanTci, u128::MAX),
            Action::PushMpls(_) | Action::PopMpls(_) => {
                self.add_write(Field::EthType, u128::MAX);
                self.add_write(Field::MplsEntry, u128::MAX);
            }
            Action::DecTtl | Action::DecMplsTtl => {
                self.add_write(Field::IpTtl, u128::MAX);
                self.add_write(Field::MplsTtl, u128::MAX);
                self.decrements_ttl = true;
            }
            Action::Resubmit { .. } => {
                self.resubmits = true;
                self.uses_later_tables_or_groups = true;
            }
            Action::Group(_) => self.uses_later_tables_or_groups = true,
            Action::Controller { .. } | Action::SetQueue(_) => {}
            // A trace ends at an unmodelled action that could change the packet or its course.
            Action::Opaque(_) => {}
        }
    }

    fn add_write(&mut self, field: Field, mask: u128) {
        self.turns_back |= is_in_port(field);
        self.written.set(field, 0, mask);
    }
}

fn is_in_port(field: Field) -> bool {
    matches!(field, Field::InPort | Field::InPort16)
}
