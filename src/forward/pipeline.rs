//! Runs one packet through the tables and groups of one switch.

use std::borrow::Cow;

use super::group::{BucketChoices, buckets_to_run};
use super::packet::Packet;
use super::trace::unmodelled;
use super::{Emission, Lookup, Rewrite, Trace, Unmodelled, in_action_set_order};
use crate::header::{Field, Header, Layer, eth};
use crate::model::{
    Action, Behaviour, GroupKind, Instructions, Opaque, PortNo, Rule, RuleId, Switch, TableId,
};

/// Open vSwitch's own limit on nested resubmits and groups.
const MAX_DEPTH: usize = 64;
/// The most tables and groups that one trace enters, and the most copies that it makes.
const MAX_WORK: usize = 4096;
/// The most alternative traces that are followed to their ends.
const MAX_ALTERNATIVES: usize = 256;
/// The size of the largest action set with which Open vSwitch 3.1 is known to recirculate safely.
const SAFE_ACTION_SET_BYTES: usize = 24;

/// An assumed difference between a switch and its tables.
#[derive(Clone, Copy)]
pub(crate) enum Hypothesis<'a> {
    /// The switch does what its tables say.
    None,
    /// This rule is absent.
    Without(RuleId),
    /// The lookup with this index runs these instructions, whichever rule matches.
    Diverted(usize, &'a Instructions),
    /// The first lookup runs these instructions, and every later lookup misses.
    Alone(&'a Instructions),
}

/// Returns the alternative traces of a packet through a switch. There is always at least one.
pub(crate) fn traces(switch: &Switch, header: &Header) -> Vec<Trace> {
    traces_with(switch, header, Hypothesis::None)
}

/// Does the same for a switch that differs from its tables.
pub(crate) fn traces_with(switch: &Switch, header: &Header, hypothesis: Hypothesis) -> Vec<Trace> {
    let mut found = Vec::with_capacity(1);
    let mut choices = BucketChoices::default();
    loop {
        let mut trace = Pipeline::new(switch, hypothesis, &mut choices).run(header);
        let is_over_limit = found.len() == MAX_ALTERNATIVES;
        if is_over_limit {
            trace.unmodelled.get_or_insert(Unmodelled::TooDeep);
        }
        found.push(trace);
        if is_over_limit || !choices.advance() {
            return found;
        }
    }
}

/// Runs instructions by themselves, as [`Hypothesis::Alone`] does, but leaves the port of each
/// output as it is written. So `FLOOD` is one copy, and no copy is suppressed. This suits rules
/// that are not yet meant for a particular switch.
pub(crate) fn trace_as_written(
    switch: &Switch,
    instructions: &Instructions,
    header: &Header,
) -> Trace {
    let mut choices = BucketChoices::default();
    let mut pipeline = Pipeline::new(switch, Hypothesis::Alone(instructions), &mut choices);
    pipeline.resolves_ports = false;
    pipeline.run(header)
}

/// The state of a switch while it handles one packet.
struct Pipeline<'a> {
    switch: &'a Switch,
    hypothesis: Hypothesis<'a>,
    choices: &'a mut BucketChoices,
    /// Whether reserved ports are replaced by the ports that they stand for.
    resolves_ports: bool,
    trace: Trace,
    action_set: Vec<&'a Action>,
    /// How many tables and groups the packet has entered.
    work: usize,
}

/// Where in the pipeline a list of actions runs.
#[derive(Clone, Copy)]
struct Position {
    table: TableId,
    /// How many resubmits and groups the packet is inside.
    depth: usize,
}

impl<'a> Pipeline<'a> {
    fn new(
        switch: &'a Switch,
        hypothesis: Hypothesis<'a>,
        choices: &'a mut BucketChoices,
    ) -> Pipeline<'a> {
        Pipeline {
            switch,
            hypothesis,
            choices,
            resolves_ports: true,
            trace: Trace::default(),
            action_set: Vec::new(),
            work: 0,
        }
    }

    fn run(mut self, header: &Header) -> Trace {
        self.trace.unmodelled = self.run_tables_and_action_set(header).err();
        self.trace
    }

    fn run_tables_and_action_set(&mut self, header: &Header) -> Result<(), Unmodelled> {
        let mut packet = Packet {
            header: header.clone(),
            rewrite: Rewrite::default(),
        };
        let start = Position {
            table: TableId::FIRST,
            depth: 0,
        };
        self.run_table(&mut packet, None, start)?;

        let ends_in_miss = match self.hypothesis {
            Hypothesis::None | Hypothesis::Without(_) => self
                .trace
                .lookups
                .last()
                .is_some_and(|lookup| lookup.rule.is_none()),
            Hypothesis::Diverted(..) | Hypothesis::Alone(_) => false,
        };
        let actions = in_action_set_order(&std::mem::take(&mut self.action_set));
        let copies_before = self.trace.emissions.len();
        self.run_actions(&mut packet, actions, start)?;
        // OpenFlow drops a packet that misses a table, but Open vSwitch still runs its action set.
        if ends_in_miss && self.trace.emissions.len() > copies_before {
            return unmodelled("an action set after a table miss");
        }
        Ok(())
    }

    /// Counts one step into a table or a group, and returns the new position.
    fn enter(&mut self, from: Position, table: TableId) -> Result<Position, Unmodelled> {
        self.work += 1;
        // Steps to later tables cannot go on for ever, so they do not count as depth.
        let depth = if table > from.table {
            from.depth
        } else {
            from.depth + 1
        };
        if depth > MAX_DEPTH || self.work > MAX_WORK {
            return Err(Unmodelled::TooDeep);
        }
        Ok(Position { table, depth })
    }

    /// Looks a packet up in a table, and runs the instructions that it finds. With `as_port`, the
    /// lookup treats the packet as if it had entered by that port.
    fn run_table(
        &mut self,
        packet: &mut Packet,
        as_port: Option<PortNo>,
        position: Position,
    ) -> Result<(), Unmodelled> {
        let Some(instructions) = self.look_up(packet, as_port, position.table)? else {
            return Ok(());
        };
        self.trace.metered |= instructions.meter.is_some();
        if packet.header.has(Layer::Tagged) && self.last_rule().is_some_and(may_only_retag) {
            return unmodelled(
                "a push_vlan onto a tag that its rule does not match, \
                 which may stand for mod_vlan_vid",
            );
        }
        self.run_actions(packet, &instructions.apply, position)?;
        if instructions.clear {
            self.action_set.clear();
        }
        self.action_set.extend(&instructions.write);
        if let Some((value, mask)) = instructions.metadata {
            packet.set(Field::Metadata, value.into(), mask.into())?;
        }
        if let Some(table) = instructions.goto {
            let next = self.enter(position, table)?;
            self.run_table(packet, None, next)?;
        }
        Ok(())
    }

    /// Returns the rule that the latest lookup found.
    fn last_rule(&self) -> Option<&'a Rule> {
        Some(self.switch.rule(self.trace.lookups.last()?.rule?))
    }

    /// Records a lookup. Returns the instructions to run, or `None` on a table miss.
    fn look_up(
        &mut self,
        packet: &Packet,
        as_port: Option<PortNo>,
        table: TableId,
    ) -> Result<Option<&'a Instructions>, Unmodelled> {
        let mut packet = Cow::Borrowed(packet);
        if let Some(port) = as_port {
            packet.to_mut().put(Field::InPort, port.into());
        }
        let index = self.trace.lookups.len();
        let lookup = Lookup {
            table,
            rule: None,
            rewrite: packet.rewrite.clone(),
        };
        push_tightly(&mut self.trace.lookups, lookup);

        let absent = match self.hypothesis {
            Hypothesis::Alone(instructions) if index == 0 => return Ok(Some(instructions)),
            Hypothesis::Alone(_) => return Ok(None),
            Hypothesis::Diverted(diverted, instructions) if diverted == index => {
                return Ok(Some(instructions));
            }
            Hypothesis::Without(id) => Some(id),
            Hypothesis::None | Hypothesis::Diverted(..) => None,
        };
        let matching = self.switch.matching(table, &packet.header);
        let mut ids = matching.iter().copied().filter(|&id| Some(id) != absent);
        let Some(winner) = ids.next() else {
            return Ok(None);
        };
        self.trace.lookups[index].rule = Some(winner);
        let rule = self.switch.rule(winner);
        self.require_certain_winner(rule, ids)?;
        Ok(Some(&rule.instructions))
    }

    /// Fails unless the switch is sure to run the instructions of `winner`. `others` are the other
    /// rules that match, highest first.
    fn require_certain_winner(
        &mut self,
        winner: &Rule,
        others: impl Iterator<Item = RuleId>,
    ) -> Result<(), Unmodelled> {
        if let Some(condition) = winner.key.matches.opaque.first() {
            let field = condition.split('=').next().unwrap_or_default();
            return Err(Unmodelled::OpaqueMatch(field.into()));
        }
        for id in others {
            let other = self.switch.rule(id);
            if other.key.priority != winner.key.priority || winner.is_clause() {
                break;
            }
            self.trace.tied = true;
            if other.instructions != winner.instructions {
                return Err(Unmodelled::Tie);
            }
        }
        Ok(())
    }

    fn run_actions(
        &mut self,
        packet: &mut Packet,
        actions: impl IntoIterator<Item = &'a Action>,
        position: Position,
    ) -> Result<(), Unmodelled> {
        for action in actions {
            if self.trace.emissions.len() > MAX_WORK {
                return Err(Unmodelled::TooDeep);
            }
            match action {
                Action::Output(port) => self.output(packet, *port)?,
                Action::Controller { max_len, id } => {
                    self.emit_with(packet, PortNo::CONTROLLER, *max_len, *id);
                }
                Action::Group(id) => self.run_group(packet, *id, position)?,
                Action::SetField { .. } | Action::Load { .. } => {
                    if let Some((field, value, mask)) = action.write()
                        && !self.switch.has(Behaviour::IgnoresWritesTo(field))
                    {
                        packet.set(field, value, mask)?;
                    }
                }
                Action::Move { from, to } => packet.copy(*from, *to)?,
                Action::PushVlan(tpid) => {
                    packet.push_vlan(*tpid, self.switch.has(Behaviour::CopiesOuterTag))?
                }
                Action::PopVlan => packet.pop_vlan(),
                Action::PushMpls(ethertype) => {
                    packet.push_mpls(*ethertype, self.switch.has(Behaviour::StartsLabelFromZero))?
                }
                Action::PopMpls(ethertype) => {
                    self.recirculate(packet)?;
                    packet.pop_mpls(*ethertype)?;
                }
                Action::DecTtl => packet.decrement(Field::IpTtl)?,
                Action::DecMplsTtl => packet.decrement(Field::MplsTtl)?,
                Action::SetQueue(_) => {}
                Action::Resubmit { port, table } => {
                    let next = self.enter(position, table.unwrap_or(position.table))?;
                    self.run_table(packet, *port, next)?;
                }
                Action::Opaque(opaque) => require_no_effect(opaque)?,
            }
        }
        Ok(())
    }

    /// Records that Open vSwitch recirculates the packet at this point.
    fn recirculate(&mut self, packet: &Packet) -> Result<(), Unmodelled> {
        let bytes: usize = self
            .action_set
            .iter()
            .copied()
            .map(size_in_open_vswitch)
            .sum();
        self.trace.may_crash |= bytes > SAFE_ACTION_SET_BYTES;
        self.trace.recirculates = true;
        // The switch parses the frame again, and how many VLAN tags it reads is a setting.
        if packet.header.get(Field::InnerTci) != 0 {
            return unmodelled("a select group or pop_mpls under two VLAN tags");
        }
        Ok(())
    }

    fn output(&mut self, packet: &Packet, port: PortNo) -> Result<(), Unmodelled> {
        if !self.resolves_ports {
            self.emit(packet, port);
            return Ok(());
        }
        let in_port = PortNo(packet.header.get(Field::InPort) as u32);
        match port {
            PortNo::IN_PORT => self.emit(packet, in_port),
            PortNo::FLOOD | PortNo::ALL => {
                for (&number, state) in &self.switch.ports {
                    // Switches that leave their local port out of FLOOD leave it out of ALL too.
                    let floods = state.floods && !self.switch.has(Behaviour::DoesNotFlood(number));
                    let is_included = floods || (port == PortNo::ALL && number.is_physical());
                    if number != in_port && state.forwards && is_included {
                        self.emit(packet, number);
                    }
                }
            }
            PortNo::NORMAL => return Err(Unmodelled::Stateful("NORMAL".into())),
            PortNo::TABLE => return unmodelled("TABLE"),
            // A switch sends a packet back to its ingress port only by IN_PORT.
            _ if port == in_port => self.trace.skipped_output_to_in_port = true,
            PortNo::ANY => {}
            _ => self.emit(packet, port),
        }
        Ok(())
    }

    /// Records a copy of the whole frame.
    fn emit(&mut self, packet: &Packet, port: PortNo) {
        self.emit_with(packet, port, u16::MAX, 0);
    }

    fn emit_with(&mut self, packet: &Packet, port: PortNo, max_len: u16, controller_id: u16) {
        let copy = Emission {
            port,
            header: packet.header.clone(),
            rewrite: packet.rewrite.clone(),
            max_len,
            controller_id,
        };
        push_tightly(&mut self.trace.emissions, copy);
    }

    fn run_group(&mut self, packet: &Packet, id: u32, from: Position) -> Result<(), Unmodelled> {
        let position = self.enter(from, from.table)?;
        let Some(group) = self.switch.groups.get(&id) else {
            return unmodelled(format!("group {id}, which is not defined"));
        };
        if group.kind == GroupKind::Select {
            self.recirculate(packet)?;
        }
        for bucket in buckets_to_run(self.switch, id, group, self.choices)? {
            // A bucket is an action set, which runs on a copy of the packet.
            let written: Vec<&Action> = bucket.actions.iter().collect();
            self.run_actions(&mut packet.clone(), in_action_set_order(&written), position)?;
        }
        Ok(())
    }
}

/// Returns how many bytes an action takes in Open vSwitch's action set. Any action not known to be
/// small counts as too large to be safe.
fn size_in_open_vswitch(action: &Action) -> usize {
    match action {
        Action::Group(_) | Action::SetQueue(_) | Action::PopVlan => 8,
        Action::Output(_) => 16,
        _ => 32,
    }
}

/// Whether a rule's `push_vlan` may really be OpenFlow 1.0's `mod_vlan_vid` or `mod_vlan_pcp`.
///
/// Open vSwitch shows those actions as a push and a write, unless the match asks for a tag. But on
/// a packet that has a tag, they only change it.
fn may_only_retag(rule: &Rule) -> bool {
    let actions = rule.instructions.apply.iter();
    let mut tagging =
        actions.skip_while(|action| !matches!(action, Action::PushVlan(_) | Action::PopVlan));
    !rule.cube().has(Layer::Tagged)
        && tagging.next() == Some(&Action::PushVlan(eth::VLAN as u16))
        && matches!(
            tagging.next(),
            Some(Action::SetField {
                field: Field::VlanVid | Field::VlanPcp,
                ..
            })
        )
}

/// Pushes an item, and allocates room for only one at first. Most traces have one lookup and one
/// copy, and a sweep keeps a trace for each probe.
#[inline(always)]
fn push_tightly<T>(list: &mut Vec<T>, item: T) {
    if list.is_empty() {
        list.reserve_exact(1);
    }
    list.push(item);
}

/// Fails for every unmodelled action but the few that are known not to affect forwarding.
fn require_no_effect(action: &Opaque) -> Result<(), Unmodelled> {
    match action.name() {
        "note" | "pop_queue" => Ok(()),
        name @ ("learn" | "fin_timeout") => Err(Unmodelled::Stateful(name.into())),
        "ct" if action.0.contains("commit") => Err(Unmodelled::Stateful("ct(commit)".into())),
        // Other forms of these actions are modelled, so the name alone would not say what is wrong.
        "output" | "controller" | "set_field" | "load" | "move" | "resubmit" => {
            unmodelled(&action.0)
        }
        name => unmodelled(name),
    }
}
