//! Controller applications, and which rules are whose.

use std::collections::BTreeSet;

use super::{Cookie, Dpid, Priority, Rule};
use crate::header::Cube;

#[derive(Clone, Debug, Default)]
pub(crate) struct Application {
    pub name: String,
    /// Values and masks.
    pub cookies: Vec<(u64, u64)>,
    /// Empty for the switches on which it has rules.
    pub targets: BTreeSet<Dpid>,
    /// Empty for all traffic.
    pub interest: Vec<Cube>,
    /// Whether it relies on packet-ins.
    pub packet_in: bool,
    /// Its rules within these matches are meant to drop what others forward.
    pub intended_drops: Vec<Cube>,
}

impl Application {
    pub fn interests(&self) -> impl Iterator<Item = Cube> {
        self.interest
            .iter()
            .cloned()
            .chain(self.interest.is_empty().then(Cube::default))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Applications {
    pub list: Vec<Application>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    /// A place in the list.
    Listed(usize),
    /// A cookie that no application claims is an owner of its own.
    Unlisted(u64),
}

impl Applications {
    /// Table-miss and LLDP rules serve everyone, and have no owner.
    pub fn owner(&self, rule: &Rule) -> Option<Owner> {
        let claims = |application: &Application| {
            application
                .cookies
                .iter()
                .any(|(value, mask)| (rule.cookie.0 ^ value) & mask == 0)
        };
        let is_shared = rule.is_link_discovery()
            || rule.key.priority == Priority::LOWEST && *rule.cube() == Cube::default();
        (!is_shared).then(|| {
            self.list
                .iter()
                .position(claims)
                .map_or(Owner::Unlisted(rule.cookie.0), Owner::Listed)
        })
    }

    pub fn name(&self, owner: Owner) -> String {
        match owner {
            Owner::Listed(number) => self.list[number].name.clone(),
            Owner::Unlisted(cookie) => format!("cookie {}", Cookie(cookie)),
        }
    }

    pub fn intends_drop(&self, rule: &Rule) -> bool {
        let Some(Owner::Listed(number)) = self.owner(rule) else {
            return false;
        };
        self.list[number]
            .intended_drops
            .iter()
            .any(|cube| cube.covers(rule.cube()))
    }
}
