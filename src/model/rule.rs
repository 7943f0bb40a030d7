//! Flow entries.

use super::{Action, Cookie, Instructions, Priority, TableId};
use crate::header::{Cube, Field, VLAN_PRESENT, eth};

/// The packets a rule asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Match {
    pub cube: Cube,
    /// Conditions on fields outside the model, as sorted `name=value` text. With any, the rule
    /// matches some unknown part of `cube`.
    pub opaque: Vec<String>,
}

impl Match {
    /// A match in the one form that all its spellings share.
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

/// A rule's identity within its switch. Cookies are no part of it: they are often all zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RuleKey {
    pub table: TableId,
    pub priority: Priority,
    pub matches: Match,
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

    /// Whether no packet in the rule's box can get past it to a rule beneath.
    pub fn takes_all_it_matches(&self) -> bool {
        self.key.matches.opaque.is_empty() && !self.is_clause()
    }

    /// Whether this is the rule by which a controller gets its own LLDP frames back.
    pub fn is_link_discovery(&self) -> bool {
        self.cube().exact(Field::EthType) == Some(eth::LLDP)
            && matches!(self.instructions.apply[..], [Action::Controller { .. }])
    }

    /// Whether it has no instruction that could send a packet on.
    pub fn drops(&self) -> bool {
        self.instructions.goto.is_none() && self.instructions.actions().next().is_none()
    }

    pub fn counts_packets(&self) -> bool {
        self.flags & Rule::NO_PACKET_COUNTS == 0
    }
}
