//! One switch: its ports, tables and groups.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::abilities::Abilities;
use super::tables::{Tables, order};
use super::usage::Usage;
use super::{
    Action, Behaviour, Dpid, Group, GroupKind, Port, PortNo, Priority, Rule, RuleId, RuleKey,
    TableId,
};
use crate::header::{Cube, Field, Header};

/// The most rules that are read for one switch. No real switch has nearly as many.
pub(crate) const MAX_RULES: usize = 2_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Switch {
    pub dpid: Dpid,
    pub name: String,
    pub ports: BTreeMap<PortNo, Port>,
    pub groups: BTreeMap<u32, Group>,
    /// Whether this stands for a tap. A tap is treated as a switch with one port and no rules.
    pub is_tap: bool,
    pub abilities: Abilities,
    /// What OVSDB or a control experiment has shown of the switch.
    pub behaviours: BTreeSet<Behaviour>,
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
            abilities: Abilities::default(),
            behaviours: BTreeSet::new(),
            tables: Arc::default(),
        }
    }

    /// Makes a switch that a file describes. It has a local port, as every bridge does.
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

    /// Adds a port, unless the switch has it already. The default name is Mininet's.
    pub fn add_port(&mut self, port: PortNo, name: Option<&str>) -> Result<(), String> {
        if !port.is_physical() {
            return Err(format!("{port} is not a physical port's number"));
        }
        let name = name.map_or_else(|| format!("{}-eth{port}", self.name), str::to_owned);
        self.ports.entry(port).or_insert(Port::working(name));
        Ok(())
    }

    /// Makes a live switch. Open vSwitch names a bridge's local port after the bridge.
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

    /// Replaces the tables. Of two rules with the same key the later is kept, as on a switch.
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
        self.tables.ids()
    }

    pub fn find(&self, key: &RuleKey) -> Option<RuleId> {
        self.rules()
            .binary_search_by(|rule| order(&rule.key).cmp(&order(key)))
            .ok()
            .map(RuleId)
    }

    /// Pairs the rules of two switches by their keys. A rule that only one has is paired with
    /// `None`.
    pub fn pair_with(
        &self,
        other: &Switch,
    ) -> impl Iterator<Item = (Option<RuleId>, Option<RuleId>)> {
        let mut ours = self.rule_ids().peekable();
        let mut theirs = other.rule_ids().peekable();
        std::iter::from_fn(move || {
            let ordering = match (ours.peek(), theirs.peek()) {
                (Some(&a), Some(&b)) => order(&self.rule(a).key).cmp(&order(&other.rule(b).key)),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return None,
            };
            Some(match ordering {
                Ordering::Less => (ours.next(), None),
                Ordering::Equal => (ours.next(), theirs.next()),
                Ordering::Greater => (None, theirs.next()),
            })
        })
    }

    /// The first rule after this one that has a lower priority, or is in a later table.
    pub fn first_beneath(&self, id: RuleId) -> RuleId {
        let key = &self.rule(id).key;
        let later = &self.rules()[id.next().index()..];
        // Usually the very next rule has another priority, and no search is needed.
        if !later.first().is_some_and(|rule| rule.key.has_rank_of(key)) {
            return id.next();
        }
        let equals = later.partition_point(|rule| rule.key.has_rank_of(key));
        RuleId(id.next().index() + equals)
    }

    /// The rules of a table whose matches overlap `cube`, highest priority first.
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

    /// The rules of a table that match `header`, highest priority first.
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

    /// The features that the switch's rules and groups use.
    pub fn usage(&self) -> Cow<'_, Usage> {
        let mut usage = Cow::Borrowed(&self.tables.usage);
        for action in self.groups.values().flat_map(Group::actions) {
            usage.to_mut().add_action(action);
        }
        usage
    }

    /// Every action of every rule and bucket.
    pub fn actions(&self) -> impl Iterator<Item = &Action> {
        let of_rules = self
            .rules()
            .iter()
            .flat_map(|rule| rule.instructions.actions());
        of_rules.chain(self.groups.values().flat_map(Group::actions))
    }

    /// A rule's actions, and those of every group that it leads to.
    pub fn actions_of<'a>(&'a self, rule: &'a Rule) -> Vec<&'a Action> {
        self.with_group_actions(rule.instructions.actions())
    }

    /// These actions, and after them those of every group that they lead to.
    pub fn with_group_actions<'a>(
        &'a self,
        actions: impl Iterator<Item = &'a Action>,
    ) -> Vec<&'a Action> {
        let mut actions = Vec::from_iter(actions);
        let mut seen_groups = BTreeSet::new();
        let mut index = 0;
        while let Some(action) = actions.get(index) {
            if let Action::Group(id) = action
                && seen_groups.insert(id)
                && let Some(group) = self.groups.get(id)
            {
                actions.extend(group.actions());
            }
            index += 1;
        }
        actions
    }

    /// Whether a rule leads to a fast-failover group.
    pub fn fails_over(&self, rule: &Rule) -> bool {
        if self.groups.is_empty() {
            return false;
        }
        for action in self.actions_of(rule) {
            if let Action::Group(id) = action
                && let Some(group) = self.groups.get(id)
                && group.kind == GroupKind::FastFailover
            {
                return true;
            }
        }
        false
    }

    /// Whether any rule or group has a field or an action that the codec could not read.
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

    /// A cube that fixes every bit on which any rule matches.
    pub fn matched(&self) -> &Cube {
        &self.tables.usage.matched
    }

    pub fn matches_in_port(&self) -> bool {
        self.matched().constrains(Field::InPort)
    }

    pub fn has(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    /// Whether the rule writes a field whose writes this switch is known to ignore.
    pub fn ignores_a_write_of(&self, rule: &Rule) -> bool {
        let mut writes = self.actions_of(rule).into_iter().filter_map(Action::write);
        writes.any(|(field, ..)| self.has(Behaviour::IgnoresWritesTo(field)))
    }

    pub fn is_blocked(&self, port: PortNo) -> bool {
        self.ports.get(&port).is_some_and(|port| port.is_blocked)
    }

    /// Whether a fast-failover group takes the port to be working.
    pub fn is_live(&self, port: PortNo) -> bool {
        self.ports.get(&port).is_some_and(Port::is_usable)
    }

    /// Whether a frame that enters by this port gets to the tables.
    pub fn admits(&self, port: PortNo) -> bool {
        self.is_up(port) && !self.has(Behaviour::DiscardsFrom(port))
    }

    pub fn is_up(&self, port: PortNo) -> bool {
        self.ports.get(&port).is_some_and(|port| port.up)
    }
}
