//! Prints rules, instructions, actions and groups.

use super::keywords::{FLOW_FLAGS, GROUP_KINDS};
use super::printer::Printer;
use super::value;
use crate::header::Field;
use crate::model::{Action, Group, GroupKind, Instructions, PortNo, Rule, Slice, TableId};

impl Printer<'_> {
    /// Prints a whole rule. Attributes that are zero are left out, but for the priority.
    pub fn rule(self, rule: &Rule) -> String {
        let mut parts = Vec::new();
        if rule.cookie.0 != 0 {
            parts.push(format!("cookie={}", rule.cookie));
        }
        if rule.key.table != TableId::FIRST {
            parts.push(format!("table={}", rule.key.table));
        }
        if rule.idle_timeout != 0 {
            parts.push(format!("idle_timeout={}", rule.idle_timeout));
        }
        if rule.hard_timeout != 0 {
            parts.push(format!("hard_timeout={}", rule.hard_timeout));
        }
        for (bit, flag) in FLOW_FLAGS.into_iter().enumerate() {
            if rule.flags & (1 << bit) != 0 {
                parts.push(flag.to_owned());
            }
        }
        parts.push(format!("priority={}", rule.key.priority));
        let matches = self.matches(&rule.key.matches);
        if !matches.is_empty() {
            parts.push(matches);
        }
        let actions = self.instructions(&rule.instructions);
        format!("{} actions={actions}", parts.join(","))
    }

    /// Prints what follows `actions=`.
    pub fn instructions(self, instructions: &Instructions) -> String {
        let mut parts = Vec::new();
        if let Some(meter) = instructions.meter {
            parts.push(format!("meter:{meter}"));
        }
        parts.extend(instructions.apply.iter().map(|action| self.action(action)));
        if instructions.clear {
            parts.push("clear_actions".into());
        }
        if !instructions.write.is_empty() {
            let actions = self.actions(&instructions.write);
            parts.push(format!("write_actions({actions})"));
        }
        if let Some((value, mask)) = instructions.metadata {
            let metadata = value::print(Field::Metadata, value.into(), mask.into());
            parts.push(format!("write_metadata:{metadata}"));
        }
        if let Some(table) = instructions.goto {
            parts.push(format!("goto_table:{table}"));
        }
        join_or_drop(&parts)
    }

    fn actions(self, actions: &[Action]) -> String {
        let parts: Vec<String> = actions.iter().map(|action| self.action(action)).collect();
        join_or_drop(&parts)
    }

    fn action(self, action: &Action) -> String {
        match action {
            // A reserved port, such as FLOOD, is printed without `output:`.
            Action::Output(port) if port.0 >= PortNo::IN_PORT.0 => port.to_string(),
            Action::Output(port) => format!("output:{}", self.port(*port)),
            Action::Controller { max_len, id: 0 } => format!("CONTROLLER:{max_len}"),
            Action::Controller { max_len, id } => format!("controller(max_len={max_len},id={id})"),
            Action::Group(id) => format!("group:{id}"),
            Action::SetField { field, value, mask } => self.set_field(*field, *value, *mask),
            Action::Load { to, value: 0 } => format!("load:0->{}", Printer::slice(*to)),
            Action::Load { to, value } => format!("load:{value:#x}->{}", Printer::slice(*to)),
            Action::Move { from, to } => {
                format!("move:{}->{}", Printer::slice(*from), Printer::slice(*to))
            }
            Action::PushVlan(ethertype) => format!("push_vlan:{ethertype:#06x}"),
            Action::PopVlan => "pop_vlan".into(),
            Action::PushMpls(ethertype) => format!("push_mpls:{ethertype:#06x}"),
            Action::PopMpls(ethertype) => format!("pop_mpls:{ethertype:#06x}"),
            Action::DecTtl => "dec_ttl".into(),
            Action::DecMplsTtl => "dec_mpls_ttl".into(),
            Action::SetQueue(queue) => format!("set_queue:{queue}"),
            Action::Resubmit { port, table: None } => {
                format!("resubmit:{}", self.port(port.unwrap_or(PortNo::IN_PORT)))
            }
            Action::Resubmit {
                port,
                table: Some(table),
            } => {
                format!(
                    "resubmit({},{table})",
                    port.map(|port| self.port(port)).unwrap_or_default()
                )
            }
            Action::Opaque(opaque) => opaque.0.clone(),
        }
    }

    fn set_field(self, field: Field, value: u128, mask: u128) -> String {
        let is_whole = mask == field.full_mask();
        let name = match field {
            Field::IpTtl if is_whole => return format!("mod_nw_ttl:{value}"),
            Field::MplsTtl if is_whole => return format!("set_mpls_ttl({value})"),
            Field::EthSrc => "eth_src",
            Field::EthDst => "eth_dst",
            Field::Ipv4Src => "ip_src",
            Field::Ipv4Dst => "ip_dst",
            _ => field.name(),
        };
        format!("set_field:{}->{name}", self.value(field, value, mask))
    }

    /// Prints some bits of a field, as in `NXM_NX_REG0[0..15]`.
    pub fn slice(slice: Slice) -> String {
        let name = slice
            .field
            .codes()
            .last()
            .map_or(slice.field.name(), |code| code.name);
        match slice.bits {
            _ if slice == Slice::whole(slice.field) => format!("{name}[]"),
            1 => format!("{name}[{}]", slice.start),
            _ => format!("{name}[{}..{}]", slice.start, slice.start + slice.bits - 1),
        }
    }

    pub fn group(self, id: u32, group: &Group) -> String {
        let kind = GROUP_KINDS
            .iter()
            .find(|(_, kind)| *kind == group.kind)
            .map_or("", |(name, _)| name);
        let mut text = format!("group_id={id},type={kind}");
        for bucket in &group.buckets {
            text += ",bucket=";
            if group.kind == GroupKind::Select {
                text += &format!("weight:{},", bucket.weight);
            }
            if let Some(port) = bucket.watch_port {
                text += &format!("watch_port:{},", self.port(port));
            }
            if let Some(watched) = bucket.watch_group {
                text += &format!("watch_group:{watched},");
            }
            text += &format!("actions={}", self.actions(&bucket.actions));
        }
        text
    }
}

fn join_or_drop(actions: &[String]) -> String {
    if actions.is_empty() {
        return "drop".into();
    }
    actions.join(",")
}
