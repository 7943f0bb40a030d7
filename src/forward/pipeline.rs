//! One packet through one switch's tables and groups.

use std::borrow::Cow;

use super::packet::Packet;
use super::{Emission, Lookup, Rewrite, Trace, Unmodelled, in_action_set_order};
use crate::header::{Field, Header, Layer, eth};
use crate::model::{
    Action, Bucket, Group, GroupKind, Instructions, Opaque, PortNo, Rule, RuleId, Switch, TableId,
};

/// Open vSwitch's own limit on nested resubmits and groups.
const MAX_DEPTH: usize = 64;
const MAX_WORK: usize = 4096;
const MAX_CHOICES: usize = 256;

/// A supposed difference between a switch and its tables.
#[derive(Clone, Copy)]
pub(crate) enum Hypothesis<'a> {
    None,
    /// This rule is absent.
    Without(RuleId),
    /// The lookup with this number runs these instructions, whatever matches.
    Diverted(usize, &'a Instructions),
    /// The first lookup runs these instructions, and every later one misses.
    Alone(&'a Instructions),
}

/// Every way that `header` can take through the switch. There is always at least one.
pub(crate) fn traces(switch: &Switch, header: &Header) -> Vec<Trace> {
    traces_with(switch, header, Hypothesis::None)
}

pub(crate) fn traces_with(switch: &Switch, header: &Header, hypothesis: Hypothesis) -> Vec<Trace> {
    let mut found = Vec::with_capacity(1);
    let mut choices = Vec::new();
    loop {
        let mut run = Run {
            switch,
            hypothesis,
            trace: Trace::default(),
            set: Vec::new(),
            choices,
            chosen: 0,
            work: 0,
            resolves_ports: true,
        };
        let outcome = run.pipeline(header);
        run.trace.unmodelled = outcome
            .err()
            .or((found.len() == MAX_CHOICES).then_some(Unmodelled::TooDeep));
        found.push(run.trace);
        // Count through the choices like an odometer.
        choices = run.choices;
        while choices
            .pop_if(|(taken, options)| *taken + 1 >= *options)
            .is_some()
        {}
        match choices.last_mut() {
            Some((taken, _)) if found.len() <= MAX_CHOICES => *taken += 1,
            _ => return found,
        }
    }
}

/// Runs instructions by themselves, and leaves the port of each output as it is written.
pub(crate) fn trace_as_written(
    switch: &Switch,
    instructions: &Instructions,
    header: &Header,
) -> Trace {
    let mut run = Run {
        switch,
        hypothesis: Hypothesis::Alone(instructions),
        trace: Trace::default(),
        set: Vec::new(),
        choices: Vec::new(),
        chosen: 0,
        work: 0,
        resolves_ports: false,
    };
    run.trace.unmodelled = run.pipeline(header).err();
    run.trace
}

struct Run<'a> {
    switch: &'a Switch,
    hypothesis: Hypothesis<'a>,
    trace: Trace,
    set: Vec<&'a Action>,
    /// At each select group met: the bucket to take, and how many there are.
    choices: Vec<(usize, usize)>,
    chosen: usize,
    work: usize,
    resolves_ports: bool,
}

/// Where in the pipeline a list of actions runs.
#[derive(Clone, Copy)]
struct Place {
    table: TableId,
    depth: usize,
}

impl<'a> Run<'a> {
    fn pipeline(&mut self, header: &Header) -> Result<(), Unmodelled> {
        let mut packet = Packet {
            header: header.clone(),
            rewrite: Rewrite::default(),
        };
        let start = Place {
            table: TableId::FIRST,
            depth: 0,
        };
        self.table(&mut packet, None, start)?;
        // OpenFlow drops a packet that misses a table, but Open vSwitch still runs its action set.
        let missed = self
            .trace
            .lookups
            .last()
            .is_some_and(|step| step.rule.is_none());
        let diverted = matches!(
            self.hypothesis,
            Hypothesis::Diverted(..) | Hypothesis::Alone(_)
        );
        let set = in_action_set_order(&std::mem::take(&mut self.set));
        let before = self.trace.emissions.len();
        self.actions(&mut packet, set, start)?;
        if missed && !diverted && self.trace.emissions.len() > before {
            return Err(Unmodelled::OpaqueAction(
                "an action set after a table miss".into(),
            ));
        }
        Ok(())
    }

    fn descend(&mut self, place: Place, table: TableId) -> Result<Place, Unmodelled> {
        self.work += 1;
        // Going on to a later table cannot recur, so it does not count as depth.
        let depth = place.depth + usize::from(table <= place.table);
        if depth > MAX_DEPTH || self.work > MAX_WORK {
            Err(Unmodelled::TooDeep)
        } else {
            Ok(Place { table, depth })
        }
    }

    fn table(
        &mut self,
        packet: &mut Packet,
        as_port: Option<PortNo>,
        place: Place,
    ) -> Result<(), Unmodelled> {
        let Some(instructions) = self.look_up(packet, as_port, place.table)? else {
            return Ok(());
        };
        self.trace.metered |= instructions.meter.is_some();
        let rule = self
            .trace
            .lookups
            .last()
            .and_then(|step| step.rule)
            .map(|id| self.switch.rule(id));
        if packet.header.has(Layer::Tagged) && rule.is_some_and(may_only_retag) {
            return Err(Unmodelled::OpaqueAction(
                "a push_vlan onto a tag that its rule does not match, which may stand for mod_vlan_vid".into(),
            ));
        }
        self.actions(packet, &instructions.apply, place)?;
        if instructions.clear {
            self.set.clear();
        }
        self.set.extend(&instructions.write);
        if let Some((value, mask)) = instructions.metadata {
            packet.set(Field::Metadata, value.into(), mask.into())?;
        }
        match instructions.goto {
            Some(next) => self
                .descend(place, next)
                .and_then(|place| self.table(packet, None, place)),
            None => Ok(()),
        }
    }

    fn look_up(
        &mut self,
        packet: &Packet,
        as_port: Option<PortNo>,
        table: TableId,
    ) -> Result<Option<&'a Instructions>, Unmodelled> {
        let mut seen = Cow::Borrowed(packet);
        if let Some(port) = as_port {
            seen.to_mut().put(Field::InPort, port.into());
        }
        let mut matching = self.switch.matching(table, &seen.header);
        let rewrite = seen.rewrite.clone();
        make_room(&mut self.trace.lookups);
        match self.hypothesis {
            Hypothesis::Without(absent) => matching.retain(|&mut id| id != absent),
            Hypothesis::Alone(instructions) => {
                self.trace.lookups.push(Lookup {
                    table,
                    rule: None,
                    rewrite,
                });
                return Ok(Some(instructions).filter(|_| self.trace.lookups.len() == 1));
            }
            Hypothesis::Diverted(step, instructions) if step == self.trace.lookups.len() => {
                self.trace.lookups.push(Lookup {
                    table,
                    rule: None,
                    rewrite,
                });
                return Ok(Some(instructions));
            }
            _ => {}
        }
        self.trace.lookups.push(Lookup {
            table,
            rule: matching.first().copied(),
            rewrite,
        });
        let mut rules = matching.iter().map(|&id| self.switch.rule(id));
        let Some(rule) = rules.next() else {
            return Ok(None);
        };
        if let Some(condition) = rule.key.matches.opaque.first() {
            return Err(Unmodelled::OpaqueMatch(
                condition.split('=').next().unwrap_or_default().into(),
            ));
        }
        for rival in
            rules.take_while(|next| !rule.is_clause() && next.key.priority == rule.key.priority)
        {
            self.trace.tied = true;
            if rival.instructions != rule.instructions {
                return Err(Unmodelled::Tie);
            }
        }
        Ok(Some(&rule.instructions))
    }

    fn actions(
        &mut self,
        packet: &mut Packet,
        actions: impl IntoIterator<Item = &'a Action>,
        place: Place,
    ) -> Result<(), Unmodelled> {
        for action in actions {
            if self.trace.emissions.len() > MAX_WORK {
                return Err(Unmodelled::TooDeep);
            }
            match action {
                Action::Output(port) => self.output(packet, *port)?,
                Action::Controller { max_len, id } => {
                    self.emit(packet, PortNo::CONTROLLER, (*max_len, *id))
                }
                Action::Group(id) => self.group(packet, *id, place)?,
                Action::SetField { .. } | Action::Load { .. } => {
                    action.write().map_or(Ok(()), |(field, value, mask)| {
                        packet.set(field, value, mask)
                    })?
                }
                Action::Move { from, to } => packet.copy(*from, *to)?,
                Action::PushVlan(tpid) => packet.push_vlan(*tpid)?,
                Action::PopVlan => packet.pop_vlan(),
                Action::PushMpls(ethertype) => packet.push_mpls(*ethertype)?,
                Action::PopMpls(ethertype) => {
                    self.recirculate(packet)?;
                    packet.pop_mpls(*ethertype)?;
                }
                Action::DecTtl => packet.decrement(Field::IpTtl)?,
                Action::DecMplsTtl => packet.decrement(Field::MplsTtl)?,
                Action::SetQueue(_) => {}
                Action::Resubmit { port, table } => {
                    let place = self.descend(place, table.unwrap_or(place.table))?;
                    self.table(packet, *port, place)?;
                }
                Action::Opaque(opaque) => doubt_about(opaque).map_or(Ok(()), Err)?,
            }
        }
        Ok(())
    }

    /// Notes a point at which Open vSwitch sets the packet aside and runs it through again.
    fn recirculate(&mut self, packet: &Packet) -> Result<(), Unmodelled> {
        const SAFE_BYTES: usize = 24;
        let bytes = |action: &&Action| match action {
            Action::Group(_) | Action::SetQueue(_) | Action::PopVlan => 8,
            Action::Output(_) => 16,
            _ => 32,
        };
        self.trace.may_crash |= self.set.iter().map(bytes).sum::<usize>() > SAFE_BYTES;
        self.trace.recirculates = true;
        // What it then makes of the header depends on how many tags it is set to read.
        if packet.header.get(Field::InnerTci) == 0 {
            Ok(())
        } else {
            Err(Unmodelled::OpaqueAction(
                "a select group or pop_mpls under two VLAN tags".into(),
            ))
        }
    }

    fn output(&mut self, packet: &Packet, port: PortNo) -> Result<(), Unmodelled> {
        const WHOLE: (u16, u16) = (u16::MAX, 0);
        let in_port = PortNo(packet.header.get(Field::InPort) as u32);
        match port {
            _ if !self.resolves_ports => self.emit(packet, port, WHOLE),
            PortNo::IN_PORT => self.emit(packet, in_port, WHOLE),
            PortNo::FLOOD | PortNo::ALL => {
                let others = self
                    .switch
                    .ports
                    .iter()
                    .filter(|&(&number, port)| number != in_port && port.forwards);
                others.for_each(|(&number, _)| self.emit(packet, number, WHOLE));
            }
            PortNo::NORMAL => return Err(Unmodelled::Stateful("NORMAL".into())),
            PortNo::TABLE => return Err(Unmodelled::OpaqueAction("TABLE".into())),
            // A switch never sends a packet back where it came from, unless told to by IN_PORT.
            _ if port == in_port => self.trace.suppressed = true,
            PortNo::ANY => {}
            _ => self.emit(packet, port, WHOLE),
        }
        Ok(())
    }

    fn emit(&mut self, packet: &Packet, port: PortNo, (max_len, controller_id): (u16, u16)) {
        make_room(&mut self.trace.emissions);
        self.trace.emissions.push(Emission {
            port,
            header: packet.header.clone(),
            rewrite: packet.rewrite.clone(),
            max_len,
            controller_id,
        });
    }

    fn group(&mut self, packet: &Packet, id: u32, place: Place) -> Result<(), Unmodelled> {
        let place = self.descend(place, place.table)?;
        let group =
            self.switch.groups.get(&id).ok_or_else(|| {
                Unmodelled::OpaqueAction(format!("group {id}, which is not defined"))
            })?;
        if group.kind == GroupKind::Select {
            self.recirculate(packet)?;
        }
        // Switches differ on whether such a port is live, and on what becomes of such a group's packets.
        let is_blocked = |bucket: &Bucket| {
            bucket
                .watch_port
                .is_some_and(|port| self.switch.is_blocked(port))
        };
        if group.buckets.iter().any(is_blocked)
            || group
                .buckets
                .iter()
                .any(|bucket| bucket.watch_group.is_some())
                && self.switch.ports.values().any(|port| port.is_blocked)
        {
            return Err(Unmodelled::OpaqueAction(format!(
                "group {id}, which may watch a blocked port"
            )));
        }
        let buckets = self.buckets(group);
        if group.kind == GroupKind::Select && buckets.iter().any(|bucket| bucket.weight == 0) {
            return Err(Unmodelled::OpaqueAction(format!(
                "group {id}, whose live buckets have no weight"
            )));
        }
        for bucket in buckets {
            // A bucket is an action set, run on a copy of the packet.
            let actions = in_action_set_order(&bucket.actions.iter().collect::<Vec<_>>());
            self.actions(&mut packet.clone(), actions, place)?;
        }
        Ok(())
    }

    fn buckets(&mut self, group: &'a Group) -> Vec<&'a Bucket> {
        let switch = self.switch;
        let live = group
            .buckets
            .iter()
            .filter(|bucket| is_live(switch, bucket, &mut MAX_DEPTH.clone()));
        match group.kind {
            GroupKind::All | GroupKind::Indirect => group.buckets.iter().collect(),
            GroupKind::FastFailover => live.take(1).collect(),
            GroupKind::Select => {
                let mut live: Vec<&Bucket> = live.collect();
                if live.iter().any(|bucket| bucket.weight > 0) {
                    live.retain(|bucket| bucket.weight > 0);
                }
                if self.chosen == self.choices.len() {
                    self.choices.push((0, live.len()));
                }
                self.chosen += 1;
                live.get(self.choices[self.chosen - 1].0)
                    .copied()
                    .into_iter()
                    .collect()
            }
        }
    }
}

/// Open vSwitch shows OpenFlow 1.0's mod_vlan_vid and mod_vlan_pcp as a push and a write, unless it
/// knows that there is a tag. Yet on a packet that has one, they only change it.
fn may_only_retag(rule: &Rule) -> bool {
    let mut tagging = rule
        .instructions
        .apply
        .iter()
        .skip_while(|action| !matches!(action, Action::PushVlan(_) | Action::PopVlan));
    let is_setter = |action: &Action| {
        matches!(
            action,
            Action::SetField {
                field: Field::VlanVid | Field::VlanPcp,
                ..
            }
        )
    };
    !rule.cube().has(Layer::Tagged)
        && tagging.next() == Some(&Action::PushVlan(eth::VLAN as u16))
        && tagging.next().is_some_and(is_setter)
}

/// Most traces have one step and one copy, and a sweep keeps a trace for each probe.
fn make_room<T>(list: &mut Vec<T>) {
    if list.is_empty() {
        list.reserve_exact(1);
    }
}

/// `visits` bounds the walk, since groups can watch each other in a ring.
fn is_live(switch: &Switch, bucket: &Bucket, visits: &mut usize) -> bool {
    if *visits == 0 {
        return false;
    }
    *visits -= 1;
    let watched = bucket.watch_group.and_then(|id| switch.groups.get(&id));
    (bucket.watch_port.is_none() && bucket.watch_group.is_none())
        || bucket
            .watch_port
            .is_some_and(|port| port == PortNo::CONTROLLER || switch.is_up(port))
        || watched.is_some_and(|group| {
            group
                .buckets
                .iter()
                .any(|bucket| is_live(switch, bucket, visits))
        })
}

fn doubt_about(opaque: &Opaque) -> Option<Unmodelled> {
    match opaque.name() {
        "note" | "pop_queue" => None,
        name @ ("learn" | "fin_timeout") => Some(Unmodelled::Stateful(name.into())),
        "ct" if opaque.0.contains("commit") => Some(Unmodelled::Stateful("ct(commit)".into())),
        "output" | "controller" | "set_field" | "load" | "move" | "resubmit" => {
            Some(Unmodelled::OpaqueAction(opaque.0.clone()))
        }
        name => Some(Unmodelled::OpaqueAction(name.into())),
    }
}
