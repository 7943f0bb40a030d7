//! Flow entries.

use super::{Action, Cookie, Instructions, Priority, TableId};
use crate::header::{Cube, Field, VLAN_PRESENT, eth};

/// The packets that a rule matches.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Match {
    pub cube: Cube,
    /// Conditions on fields that are not modelled, as sorted `name=value` text. If there are any,
    /// the rule matches only an unknown part of `cube`.
    pub opaque: Vec<String>,
}

impl Match {
    /// Makes a match in canonical form, so that two ways of writing one match compare equal.
    pub fn new(mut cube: Cube, mut opaque: Vec<String>) -> Match {
        if cube.exact(Field::VlanPresent) == Some(0) {
            cube.clear(Field::VlanPcp);
        } else if cube.constrains(Field::VlanPcp) {
            cube.set(Field::VlanTci, VLAN_PRESENT, VLAN_PRESENT);
        }
        opaque.sort();
        Match { cube, opaque }
    }
}

impl From<Cube> for Match {
    fn from(cube: Cube) -> Match {
        Match::new(cube, Vec::new())
    }
}

/// A rule's identity within its switch. It leaves out the cookie, which is often zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RuleKey {
    pub table: TableId,
    pub priority: Priority,
    pub matches: Match,
}

impl RuleKey {
    /// Whether two rules are in the same table and have the same priority.
    pub(super) fn has_rank_of(&self, other: &RuleKey) -> bool {
        self.table == other.table && self.priority == other.priority
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rule {
    pub key: RuleKey,
    pub instructions: Instructions,
    pub cookie: Cookie,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    /// OpenFlow's `OFPFF_*` bits.
    pub flags: u16,
}

impl Rule {
    const NO_PACKET_COUNTS: u16 = 1 << 3;

    pub fn new(table: TableId, priority: Priority, cube: Cube, instructions: Instructions) -> Rule {
        Rule {
            key: RuleKey {
                table,
                priority,
                matches: cube.into(),
            },
            instructions,
            ..Rule::default()
        }
    }

    pub fn cube(&self) -> &Cube {
        &self.key.matches.cube
    }

    /// Whether the rule is only one clause of a conjunctive match, and takes no packet by itself.
    pub fn is_clause(&self) -> bool {
        self.instructions.apply.iter().any(
            |action| matches!(action, Action::Opaque(opaque) if opaque.name() == "conjunction"),
        )
    }

    /// Whether the rule is sure to take every packet in its cube that reaches it.
    pub fn takes_all_it_matches(&self) -> bool {
        self.key.matches.opaque.is_empty() && !self.is_clause()
    }

    /// Whether this is the rule by which a controller gets its own LLDP frames back.
    pub fn is_link_discovery(&self) -> bool {
        self.cube().exact(Field::EthType) == Some(eth::LLDP)
            && matches!(self.instructions.apply[..], [Action::Controller { .. }])
    }

    /// Whether the rule has no instruction that could send a packet on.
    pub fn drops(&self) -> bool {
        self.instructions.goto.is_none() && self.instructions.actions().next().is_none()
    }

    /// Whether one of the rule's own actions outputs to the controller.
    pub fn sends_to_controller(&self) -> bool {
        let mut actions = self.instructions.actions();
        actions.any(|action| matches!(action, Action::Controller { .. }))
    }

    pub fn counts_packets(&self) -> bool {
        self.flags & Rule::NO_PACKET_COUNTS == 0
    }
}
