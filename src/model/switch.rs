//! One switch: its ports, tables and groups.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use super::{Action, Dpid, Group, GroupKind, PortNo, Rule, RuleKey};
use crate::header::{Cube, CubeIndex, Field, Header};

/// A rule's place in [`Switch::rules`]. Within a table, a smaller id never has a lower priority.
pub(crate) type RuleId = usize;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port {
    pub name: String,
    /// The port has a carrier and is configured to receive and forward.
    pub up: bool,
}

impl Port {
    /// From OpenFlow's `OFPPC_*` and `OFPPS_*` bits.
    pub fn from_flags(name: String, config: u32, state: u32) -> Port {
        const DOWN_OR_NO_RECEIVE_OR_NO_FORWARD: u32 = 1 | 1 << 2 | 1 << 5;
        const LINK_DOWN_OR_BLOCKED: u32 = 1 | 1 << 1;
        Port { name, up: config & DOWN_OR_NO_RECEIVE_OR_NO_FORWARD == 0 && state & LINK_DOWN_OR_BLOCKED == 0 }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Switch {
    pub dpid: Dpid,
    pub name: String,
    pub ports: BTreeMap<PortNo, Port>,
    pub groups: BTreeMap<u32, Group>,
    /// Not a switch, but a local interface at the far end of an edge port.
    pub is_tap: bool,
    rules: Vec<Rule>,
    matches_in_port: bool,
    rules_decrement_ttl: bool,
    tables: OnceLock<BTreeMap<u8, CubeIndex>>,
}

fn order(key: &RuleKey) -> impl Ord {
    (key.table, Reverse(key.priority), &key.matches)
}

impl Switch {
    fn new(dpid: Dpid, name: String) -> Switch {
        Switch {
            dpid,
            name,
            ports: BTreeMap::new(),
            groups: BTreeMap::new(),
            is_tap: false,
            rules: Vec::new(),
            matches_in_port: false,
            rules_decrement_ttl: false,
            tables: OnceLock::new(),
        }
    }

    /// A switch in a file. It has a local port, as every bridge does.
    pub fn described(dpid: Dpid, name: String) -> Switch {
        Switch { ports: [(PortNo::LOCAL, Port { name: name.clone(), up: true })].into(), ..Switch::new(dpid, name) }
    }

    pub fn tap(dpid: Dpid, interface: &str, port: PortNo) -> Switch {
        let ports = [(port, Port { name: interface.into(), up: true })].into();
        Switch { is_tap: true, ports, ..Switch::new(dpid, format!("tap {interface}")) }
    }

    /// Adds a port unless it is there. Without a name it gets the one that Mininet would give it.
    pub fn add_port(&mut self, port: PortNo, name: Option<&str>) -> Result<(), String> {
        if !port.is_physical() {
            return Err(format!("{port} is not a physical port's number"));
        }
        let name = name.map_or_else(|| format!("{}-eth{port}", self.name), str::to_owned);
        self.ports.entry(port).or_insert(Port { name, up: true });
        Ok(())
    }

    /// A live switch. Open vSwitch names a bridge's local port after the bridge.
    pub fn with_ports(dpid: Dpid, ports: BTreeMap<PortNo, Port>) -> Switch {
        let name = ports.get(&PortNo::LOCAL).map(|port| port.name.clone()).filter(|name| !name.is_empty());
        Switch { ports, ..Switch::new(dpid, name.unwrap_or_else(|| dpid.to_string())) }
    }

    /// Replaces the tables. Of two rules with one identity the later stays, as on a switch.
    pub fn set_rules(&mut self, mut rules: Vec<Rule>) {
        rules.reverse();
        rules.sort_by(|a, b| order(&a.key).cmp(&order(&b.key)));
        rules.dedup_by(|a, b| a.key == b.key);
        self.matches_in_port = rules.iter().any(|rule| rule.cube().constrains(Field::InPort));
        self.rules_decrement_ttl =
            rules.iter().flat_map(|rule| rule.instructions.actions()).any(Action::decrements_ttl);
        self.rules = rules;
        self.tables = OnceLock::new();
    }

    /// Every rule, by table and then by falling priority.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn rule(&self, id: RuleId) -> &Rule {
        &self.rules[id]
    }

    pub fn find(&self, key: &RuleKey) -> Option<RuleId> {
        self.rules.binary_search_by(|rule| order(&rule.key).cmp(&order(key))).ok()
    }

    /// The rules of a table whose boxes overlap `cube`, highest priority first.
    pub fn overlapping(&self, table: u8, cube: &Cube) -> Vec<RuleId> {
        self.table(table).map(|index| index.overlapping(cube)).unwrap_or_default()
    }

    /// The rules of a table whose boxes contain `header`, highest priority first.
    pub fn matching(&self, table: u8, header: &Header) -> Vec<RuleId> {
        self.table(table).map(|index| index.containing(header)).unwrap_or_default()
    }

    fn table(&self, table: u8) -> Option<&CubeIndex> {
        let build = || {
            let mut tables: BTreeMap<u8, Vec<_>> = BTreeMap::new();
            for (id, rule) in self.rules.iter().enumerate() {
                tables.entry(rule.key.table).or_default().push((id, rule.cube().clone()));
            }
            tables.into_iter().map(|(table, boxes)| (table, CubeIndex::new(boxes))).collect()
        };
        self.tables.get_or_init(build).get(&table)
    }

    /// Every action of every rule and bucket.
    pub fn actions(&self) -> impl Iterator<Item = &Action> {
        let buckets = self.groups.values().flat_map(|group| &group.buckets);
        let of_rules = self.rules.iter().flat_map(|rule| rule.instructions.actions());
        of_rules.chain(buckets.flat_map(|bucket| &bucket.actions))
    }

    /// A rule's actions, and those of the groups that it leads to.
    pub fn actions_of<'a>(&'a self, rule: &'a Rule) -> Vec<&'a Action> {
        let (mut actions, mut seen) = (Vec::from_iter(rule.instructions.actions()), BTreeSet::new());
        for at in 0.. {
            match actions.get(at) {
                Some(Action::Group(id)) if seen.insert(id) => {
                    let buckets = self.groups.get(id).into_iter().flat_map(|group| &group.buckets);
                    actions.extend(buckets.flat_map(|bucket| &bucket.actions));
                }
                Some(_) => {}
                None => break,
            }
        }
        actions
    }

    /// Whether a rule has a standby for when a port goes down.
    pub fn fails_over(&self, rule: &Rule) -> bool {
        let is_failover = |id| self.groups.get(id).is_some_and(|group| group.kind == GroupKind::FastFailover);
        !self.groups.is_empty()
            && self.actions_of(rule).iter().any(|action| matches!(action, Action::Group(id) if is_failover(id)))
    }

    /// Whether any rule or group has a field or an action that is known only as its bytes.
    pub fn has_unread_parts(&self) -> bool {
        let mut conditions = self.rules.iter().flat_map(|rule| &rule.key.matches.opaque);
        conditions.any(|condition| condition.starts_with("unknown_"))
            || self.actions().any(|action| matches!(action, Action::Opaque(opaque) if opaque.0.contains("unknown(")))
    }

    pub fn matches_in_port(&self) -> bool {
        self.matches_in_port
    }

    pub fn decrements_ttl(&self) -> bool {
        self.rules_decrement_ttl
            || self
                .groups
                .values()
                .flat_map(|group| &group.buckets)
                .flat_map(|bucket| &bucket.actions)
                .any(Action::decrements_ttl)
    }

    pub fn is_up(&self, port: PortNo) -> bool {
        self.ports.get(&port).is_some_and(|port| port.up)
    }
}
