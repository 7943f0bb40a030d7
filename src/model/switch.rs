//! One switch: its ports, tables and groups.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::tables::{Tables, Usage, order};
use super::{Action, Dpid, Group, GroupKind, PortNo, Priority, Rule, RuleId, RuleKey, TableId};
use crate::header::{Cube, Field, Header};

/// The most that are read for one switch. No real switch comes near it.
pub(crate) const MAX_RULES: usize = 2_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port {
    pub name: String,
    /// The port has a carrier and is configured to receive and forward.
    pub up: bool,
    /// It has a carrier, but is told not to do both, as by a spanning tree. That is no fault.
    pub is_blocked: bool,
    pub forwards: bool,
}

impl Port {
    fn working(name: String) -> Port {
        Port {
            name,
            up: true,
            is_blocked: false,
            forwards: true,
        }
    }

    /// From OpenFlow's `OFPPC_*` and `OFPPS_*` bits.
    pub fn from_flags(name: String, config: u32, state: u32) -> Port {
        let [port_down, no_receive, no_forward] = [0, 2, 5].map(|bit| config >> bit & 1 == 1);
        let [link_down, stp_blocked] = [0, 1].map(|bit| state >> bit & 1 == 1);
        let has_carrier = !port_down && !link_down;
        let forwards = has_carrier && !no_forward && !stp_blocked;
        let up = forwards && !no_receive;
        Port {
            name,
            up,
            is_blocked: has_carrier && !up,
            forwards,
        }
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
    tables: Arc<Tables>,
}

impl Switch {
    fn new(dpid: Dpid, name: String) -> Switch {
        Switch {
            dpid,
            name,
            ports: BTreeMap::new(),
            groups: BTreeMap::new(),
            is_tap: false,
            tables: Arc::default(),
        }
    }

    /// A switch in a file. It has a local port, as every bridge does.
    pub fn described(dpid: Dpid, name: String) -> Switch {
        Switch {
            ports: [(PortNo::LOCAL, Port::working(name.clone()))].into(),
            ..Switch::new(dpid, name)
        }
    }

    pub fn tap(dpid: Dpid, interface: &str, port: PortNo) -> Switch {
        let ports = [(port, Port::working(interface.into()))].into();
        Switch {
            is_tap: true,
            ports,
            ..Switch::new(dpid, format!("tap {interface}"))
        }
    }

    /// Adds a port unless it is there. Without a name it gets the one that Mininet would give it.
    pub fn add_port(&mut self, port: PortNo, name: Option<&str>) -> Result<(), String> {
        if !port.is_physical() {
            return Err(format!("{port} is not a physical port's number"));
        }
        let name = name.map_or_else(|| format!("{}-eth{port}", self.name), str::to_owned);
        self.ports.entry(port).or_insert(Port::working(name));
        Ok(())
    }

    /// A live switch. Open vSwitch names a bridge's local port after the bridge.
    pub fn with_ports(dpid: Dpid, ports: BTreeMap<PortNo, Port>) -> Switch {
        let name = ports
            .get(&PortNo::LOCAL)
            .map(|port| port.name.clone())
            .filter(|name| !name.is_empty());
        Switch {
            ports,
            ..Switch::new(dpid, name.unwrap_or_else(|| dpid.to_string()))
        }
    }

    /// Replaces the tables. Of two rules with one identity the later stays, as on a switch.
    pub fn set_rules(&mut self, rules: Vec<Rule>) {
        self.tables = Arc::new(Tables::new(rules));
    }

    /// This switch with the rules and groups of another.
    pub fn with_tables_of(&self, other: &Switch) -> Switch {
        Switch {
            tables: other.tables.clone(),
            groups: other.groups.clone(),
            ..self.clone()
        }
    }

    /// Every rule, by table and then by falling priority.
    pub fn rules(&self) -> &[Rule] {
        &self.tables.rules
    }

    pub fn rule(&self, id: RuleId) -> &Rule {
        &self.tables.rules[id.index()]
    }

    /// The id of every rule, in order.
    pub fn rule_ids(
        &self,
    ) -> impl DoubleEndedIterator<Item = RuleId> + ExactSizeIterator + Clone + use<> {
        (0..self.rules().len()).map(RuleId)
    }

    /// Every rule with its id, in order.
    pub fn rules_with_ids(&self) -> impl DoubleEndedIterator<Item = (RuleId, &Rule)> + Clone {
        self.rule_ids().zip(self.rules())
    }

    /// The id that follows the last rule's, for the end of a range.
    pub fn end_of_rules(&self) -> RuleId {
        RuleId(self.rules().len())
    }

    /// The numbers of the tables that have rules.
    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.tables.spans.keys().copied()
    }

    pub fn find(&self, key: &RuleKey) -> Option<RuleId> {
        self.rules()
            .binary_search_by(|rule| order(&rule.key).cmp(&order(key)))
            .ok()
            .map(RuleId)
    }

    /// The rules of either switch or both, paired by identity.
    pub fn pair_with(
        &self,
        other: &Switch,
    ) -> impl Iterator<Item = (Option<RuleId>, Option<RuleId>)> {
        let mut next = (0, 0);
        std::iter::from_fn(move || {
            let side = match (self.rules().get(next.0), other.rules().get(next.1)) {
                (Some(ours), Some(theirs)) => order(&ours.key).cmp(&order(&theirs.key)),
                (None, None) => return None,
                (ours, theirs) => ours.is_none().cmp(&theirs.is_none()),
            };
            let pair = (
                side.is_le().then_some(RuleId(next.0)),
                side.is_ge().then_some(RuleId(next.1)),
            );
            next = (
                next.0 + usize::from(side.is_le()),
                next.1 + usize::from(side.is_ge()),
            );
            Some(pair)
        })
    }

    /// The first rule after this one that is of lower priority, or of a later table.
    pub fn first_beneath(&self, id: RuleId) -> RuleId {
        let (key, later) = (&self.rule(id).key, &self.rules()[id.index() + 1..]);
        let is_level =
            |rule: &Rule| (rule.key.table, rule.key.priority) == (key.table, key.priority);
        RuleId(
            id.index()
                + 1
                + if later.first().is_some_and(is_level) {
                    later.partition_point(is_level)
                } else {
                    0
                },
        )
    }

    /// The rules of a table whose boxes overlap `cube`, highest priority first.
    pub fn overlapping(&self, table: TableId, cube: &Cube) -> Vec<RuleId> {
        self.overlapping_among(table, cube, RuleId::FIRST..self.end_of_rules())
    }

    pub fn overlapping_among(
        &self,
        table: TableId,
        cube: &Cube,
        among: Range<RuleId>,
    ) -> Vec<RuleId> {
        self.tables.overlapping(table, cube, among)
    }

    /// The rules of a table whose boxes contain `header`, highest priority first.
    pub fn matching(&self, table: TableId, header: &Header) -> SmallVec<[RuleId; 8]> {
        self.tables.matching(table, header)
    }

    /// The highest priority in table 0.
    pub fn top_priority(&self) -> Option<Priority> {
        self.rules()
            .first()
            .filter(|rule| rule.key.table == TableId::FIRST)
            .map(|rule| rule.key.priority)
    }

    /// Of its rules and its groups.
    pub fn usage(&self) -> Cow<'_, Usage> {
        let mut usage = Cow::Borrowed(&self.tables.usage);
        let buckets = self.groups.values().flat_map(|group| &group.buckets);
        buckets
            .flat_map(|bucket| &bucket.actions)
            .for_each(|action| usage.to_mut().note_action(action));
        usage
    }

    /// Every action of every rule and bucket.
    pub fn actions(&self) -> impl Iterator<Item = &Action> {
        let buckets = self.groups.values().flat_map(|group| &group.buckets);
        let of_rules = self
            .rules()
            .iter()
            .flat_map(|rule| rule.instructions.actions());
        of_rules.chain(buckets.flat_map(|bucket| &bucket.actions))
    }

    /// A rule's actions, and those of the groups that it leads to.
    pub fn actions_of<'a>(&'a self, rule: &'a Rule) -> Vec<&'a Action> {
        let (mut actions, mut seen) =
            (Vec::from_iter(rule.instructions.actions()), BTreeSet::new());
        for at in 0.. {
            match actions.get(at) {
                Some(Action::Group(id)) if seen.insert(id) => {
                    let buckets = self
                        .groups
                        .get(id)
                        .into_iter()
                        .flat_map(|group| &group.buckets);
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
        let is_failover = |id| {
            self.groups
                .get(id)
                .is_some_and(|group| group.kind == GroupKind::FastFailover)
        };
        !self.groups.is_empty()
            && self
                .actions_of(rule)
                .iter()
                .any(|action| matches!(action, Action::Group(id) if is_failover(id)))
    }

    /// Whether any rule or group has a field or an action that is known only as its bytes.
    pub fn has_unread_parts(&self) -> bool {
        let mut conditions = self
            .rules()
            .iter()
            .flat_map(|rule| &rule.key.matches.opaque);
        conditions.any(|condition| condition.starts_with("unknown_"))
            || self.actions().any(
                |action| matches!(action, Action::Opaque(opaque) if opaque.0.contains("unknown(")),
            )
    }

    /// Fixes each bit that any rule fixes.
    pub fn matched(&self) -> &Cube {
        &self.tables.usage.matched
    }

    pub fn matches_in_port(&self) -> bool {
        self.matched().constrains(Field::InPort)
    }

    pub fn is_blocked(&self, port: PortNo) -> bool {
        self.ports.get(&port).is_some_and(|port| port.is_blocked)
    }

    pub fn is_up(&self, port: PortNo) -> bool {
        self.ports.get(&port).is_some_and(|port| port.up)
    }
}
