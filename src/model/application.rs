//! Controller applications, and which rules are whose.

use std::collections::BTreeSet;

use super::{Cookie, Dpid, Priority, Rule};
use crate::header::Cube;

#[derive(Clone, Debug, Default)]
pub(crate) struct Application {
    pub name: String,
    /// The cookies of its rules, each as a value and a mask.
    pub cookies: Vec<(u64, u64)>,
    /// The switches that it controls. If empty, those on which it has rules.
    pub targets: BTreeSet<Dpid>,
    /// The traffic that it handles. If empty, all traffic.
    pub interest: Vec<Cube>,
    /// Whether it relies on packet-ins.
    pub packet_in: bool,
    /// Its rules within these matches are meant to drop packets that other applications forward.
    pub intended_drops: Vec<Cube>,
}

impl Application {
    fn claims(&self, cookie: Cookie) -> bool {
        self.cookies
            .iter()
            .any(|(value, mask)| (cookie.0 ^ value) & mask == 0)
    }

    /// The traffic that it declares that it handles, or all traffic if it declares none.
    pub fn traffic_of_interest(&self) -> impl Iterator<Item = Cube> {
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
    /// An index into the list of applications.
    Listed(usize),
    /// A cookie that no application claims is an owner of its own.
    Unlisted(u64),
}

impl Applications {
    /// The application that installed a rule. Table-miss and LLDP rules serve every application,
    /// and have no owner.
    pub fn owner(&self, rule: &Rule) -> Option<Owner> {
        let is_table_miss =
            rule.key.priority == Priority::LOWEST && *rule.cube() == Cube::default();
        if is_table_miss || rule.is_link_discovery() {
            return None;
        }
        let listed = self
            .list
            .iter()
            .position(|application| application.claims(rule.cookie));
        Some(listed.map_or(Owner::Unlisted(rule.cookie.0), Owner::Listed))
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
