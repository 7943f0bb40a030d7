//! The model as text that `ovs-ofctl` loads.

use super::matches::PROTOCOLS;
use super::{PortNames, flow, group, value};
use crate::header::{Field, Header, VLAN_PRESENT};
use crate::model::{Action, Group, GroupKind, Instructions, Match, PortNo, Rule, Slice, Switch};

/// Prints rules and their parts. Ports go by number, except those known only by name.
#[derive(Clone, Copy, Default)]
pub(crate) struct Printer<'a>(Option<&'a Switch>);

impl<'a> Printer<'a> {
    pub fn of(switch: &'a Switch) -> Printer<'a> {
        Printer(Some(switch))
    }

    pub fn port(self, port: PortNo) -> String {
        let named = self
            .0
            .filter(|_| PortNames::is_stand_in(port))
            .and_then(|switch| switch.ports.get(&port));
        named.map_or_else(|| port.to_string(), |port| format!("\"{}\"", port.name))
    }

    fn value(self, field: Field, value: u128, mask: u128) -> String {
        let mut text = String::new();
        self.write_value(&mut text, field, value, mask);
        text
    }

    fn write_value(self, out: &mut String, field: Field, value: u128, mask: u128) {
        if field == Field::InPort
            && mask == field.full_mask()
            && PortNames::is_stand_in(PortNo(value as u32))
        {
            return out.push_str(&self.port(PortNo(value as u32)));
        }
        value::write(out, field, value, mask);
    }

    pub fn rule(self, rule: &Rule) -> String {
        let mut parts = Vec::new();
        if rule.cookie.0 != 0 {
            parts.push(format!("cookie={}", rule.cookie));
        }
        let numbers = [
            ("table", rule.key.table.0.into()),
            ("idle_timeout", rule.idle_timeout),
            ("hard_timeout", rule.hard_timeout),
        ];
        parts.extend(
            numbers
                .iter()
                .filter(|(_, number)| *number != 0)
                .map(|(name, number)| format!("{name}={number}")),
        );
        let flags = flow::FLAGS
            .iter()
            .enumerate()
            .filter(|(bit, _)| rule.flags >> bit & 1 == 1);
        parts.extend(flags.map(|(_, flag)| flag.to_string()));
        parts.push(format!("priority={}", rule.key.priority));
        parts.extend(Some(self.matches(&rule.key.matches)).filter(|text| !text.is_empty()));
        format!(
            "{} actions={}",
            parts.join(","),
            self.instructions(&rule.instructions)
        )
    }

    /// Empty for a match on everything.
    pub fn matches(self, matches: &Match) -> String {
        let cube = &matches.cube;
        let mut text = self.conditions(|field| cube.get(field), cube.fields(), false);
        matches
            .opaque
            .iter()
            .for_each(|condition| text.extend([",", condition]));
        if text.starts_with(',') {
            text.remove(0);
        }
        text
    }

    /// A packet, in the form that `ovs-appctl ofproto/trace` takes.
    pub fn packet(self, header: &Header) -> String {
        let telling = |&field: &Field| {
            let is_optional = matches!(
                field,
                Field::IpFrag | Field::IpEcn | Field::Ipv6Label | Field::Ipv6Exthdr
            );
            let goes_without_saying = field.is_pipeline_state()
                || is_optional
                || matches!(field, Field::InPort | Field::VlanVid);
            field != Field::InPhyPort && (header.get(field) != 0 || !goes_without_saying)
        };
        let tag = match header.get(Field::VlanTci) {
            tci if tci & VLAN_PRESENT != 0 => (tci, 0xffff),
            tci if header.get(Field::VlanVid) != 0 => (tci & 0x1fff, 0x1fff),
            _ => (0, 0),
        };
        let exactly = |field: Field| match field {
            Field::VlanTci => tag,
            Field::IpProto if !header.has(field.layer()) => (0, 0),
            _ => (header.get(field), field.full_mask()),
        };
        let fields = header
            .fields()
            .filter(telling)
            .map(|field| (field, header.get(field), field.full_mask()));
        self.conditions(exactly, fields, true)
    }

    /// The fields in which `after` differs from `before`, with their new values.
    pub fn changes(self, before: &Header, after: &Header) -> Vec<String> {
        let on_wire = |field: &Field| !field.is_pipeline_state() && *field >= Field::EthSrc;
        let hidden = [Field::VlanTpid, Field::InnerTci, Field::InnerMplsEntry];
        let changed = after
            .fields()
            .filter(on_wire)
            .chain(hidden)
            .filter(|&field| before.get(field) != after.get(field));
        let print = |field: Field| match (field, after.get(field)) {
            (Field::VlanVid, 0) => Some("untagged".to_owned()),
            (Field::VlanVid, id) => Some(format!("dl_vlan={}", id & !VLAN_PRESENT)),
            (Field::VlanTpid, tpid)
                if tpid != crate::header::eth::QINQ
                    && before.get(field) != crate::header::eth::QINQ =>
            {
                None
            }
            (_, new) => Some(format!(
                "{}={}",
                field.name(),
                self.value(field, new, field.full_mask())
            )),
        };
        changed.filter_map(print).collect()
    }

    /// `of` gives any field's value and mask.
    fn conditions(
        self,
        of: impl Fn(Field) -> (u128, u128),
        fields: impl Iterator<Item = (Field, u128, u128)>,
        is_packet: bool,
    ) -> String {
        let [known_type, known_protocol] = [Field::EthType, Field::IpProto].map(&of);
        let shorthand = PROTOCOLS.iter().find(|&&(_, ethertype, protocol)| {
            known_type == (ethertype, 0xffff)
                && protocol.is_none_or(|protocol| known_protocol == (protocol, 0xff))
        });
        let mut text = String::with_capacity(if is_packet { 200 } else { 100 });
        text.extend(shorthand.map(|(name, ..)| *name));
        let mut add = |name: &str, field, value, mask| {
            if !text.is_empty() {
                text.push(',');
            }
            text.push_str(name);
            text.push('=');
            self.write_value(&mut text, field, value, mask);
        };
        let (tci, tci_mask) = of(Field::VlanTci);
        let tag_is_plain = tci & VLAN_PRESENT != 0 && [0x1fff, 0xf000, 0xffff].contains(&tci_mask);
        if tci_mask != 0 && !tag_is_plain {
            add("vlan_tci", Field::VlanTci, tci, tci_mask);
        }
        for (field, value, mask) in fields {
            let exact = mask == field.full_mask();
            let (name, value) = match field {
                Field::EthType if shorthand.is_some() => continue,
                Field::IpProto if shorthand.is_some_and(|(.., protocol)| protocol.is_some()) => {
                    continue;
                }
                Field::VlanVid | Field::VlanPcp if !tag_is_plain || !exact => continue,
                Field::VlanVid => ("dl_vlan", value & !VLAN_PRESENT),
                Field::IpDscp if exact => ("nw_tos", value << 2),
                Field::VlanPcp => ("dl_vlan_pcp", value),
                // In a packet, `tp_src` means TCP's port whatever the protocol.
                Field::UdpSrc | Field::UdpDst | Field::SctpSrc | Field::SctpDst if is_packet => {
                    (field.name(), value)
                }
                Field::TcpSrc | Field::UdpSrc | Field::SctpSrc => ("tp_src", value),
                Field::TcpDst | Field::UdpDst | Field::SctpDst => ("tp_dst", value),
                Field::Icmp6Type => ("icmp_type", value),
                Field::Icmp6Code => ("icmp_code", value),
                _ => (field.name(), value),
            };
            add(name, field, value, mask);
        }
        text
    }

    pub fn instructions(self, instructions: &Instructions) -> String {
        let mut parts: Vec<String> = instructions
            .meter
            .iter()
            .map(|meter| format!("meter:{meter}"))
            .collect();
        parts.extend(instructions.apply.iter().map(|action| self.action(action)));
        if instructions.clear {
            parts.push("clear_actions".into());
        }
        if !instructions.write.is_empty() {
            parts.push(format!(
                "write_actions({})",
                self.actions(&instructions.write)
            ));
        }
        if let Some((value, mask)) = instructions.metadata {
            parts.push(format!(
                "write_metadata:{}",
                value::print(Field::Metadata, value.into(), mask.into())
            ));
        }
        parts.extend(instructions.goto.map(|table| format!("goto_table:{table}")));
        if parts.is_empty() {
            "drop".into()
        } else {
            parts.join(",")
        }
    }

    fn actions(self, actions: &[Action]) -> String {
        self.instructions(&Instructions::applying(actions.to_vec()))
    }

    fn action(self, action: &Action) -> String {
        match action {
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
        let whole = mask == field.full_mask();
        let name = match field {
            Field::IpTtl if whole => return format!("mod_nw_ttl:{value}"),
            Field::MplsTtl if whole => return format!("set_mpls_ttl({value})"),
            Field::EthSrc => "eth_src",
            Field::EthDst => "eth_dst",
            Field::Ipv4Src => "ip_src",
            Field::Ipv4Dst => "ip_dst",
            _ => field.name(),
        };
        format!("set_field:{}->{name}", self.value(field, value, mask))
    }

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
        let kind = group::KINDS
            .iter()
            .find(|(_, kind)| *kind == group.kind)
            .map_or("", |(name, _)| name);
        let mut text = format!("group_id={id},type={kind}");
        for bucket in &group.buckets {
            let weight =
                (group.kind == GroupKind::Select).then(|| format!("weight:{},", bucket.weight));
            let port = bucket
                .watch_port
                .map(|port| format!("watch_port:{},", self.port(port)));
            let watched = bucket
                .watch_group
                .map(|group| format!("watch_group:{group},"));
            let options: String = [weight, port, watched].into_iter().flatten().collect();
            text += &format!(",bucket={options}actions={}", self.actions(&bucket.actions));
        }
        text
    }
}
