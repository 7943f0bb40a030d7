//! Prints matches, packets, and the differences between two packets.

use super::keywords::{SHORTHANDS, Shorthand};
use super::printer::Printer;
use crate::header::{Field, Header, VLAN_PRESENT, eth};
use crate::model::Match;

// Masks of a VLAN tag's TCI. Each includes the bit that says that a tag is present.
const TCI_ID_MASK: u128 = 0x1fff;
const TCI_PRIORITY_MASK: u128 = 0xf000;
const TCI_FULL_MASK: u128 = 0xffff;

// Enough room for most matches and most packets, so that the text is allocated once.
const MATCH_BYTES: usize = 100;
const PACKET_BYTES: usize = 200;

/// The parts of a frame that no rule can match, but that push and pop actions change.
const UNMATCHABLE_FIELDS: [Field; 3] = [Field::VlanTpid, Field::InnerTci, Field::InnerMplsEntry];

impl Printer<'_> {
    /// Prints a match. The text is empty for a match on everything.
    pub fn matches(self, matches: &Match) -> String {
        let cube = &matches.cube;
        let shorthand = find_shorthand(cube.get(Field::EthType), cube.get(Field::IpProto));
        let mut list = ConditionList::new(self, Subject::Match, shorthand);
        let (tci, tci_mask) = cube.get(Field::VlanTci);
        list.add_vlan_tag(tci, tci_mask);
        for (field, value, mask) in cube.fields() {
            list.add_field(field, value, mask);
        }
        for condition in &matches.opaque {
            list.start_item(condition);
        }
        list.text
    }

    /// Prints a packet, in the form that `ovs-appctl ofproto/trace` takes.
    pub fn packet(self, header: &Header) -> String {
        let ethertype = (header.get(Field::EthType), Field::EthType.full_mask());
        let mut ip_protocol = (0, 0);
        if header.has(Field::IpProto.layer()) {
            ip_protocol = (header.get(Field::IpProto), Field::IpProto.full_mask());
        }
        let shorthand = find_shorthand(ethertype, ip_protocol);
        let mut list = ConditionList::new(self, Subject::Packet, shorthand);

        let tci = header.get(Field::VlanTci);
        if tci & VLAN_PRESENT != 0 {
            list.add_vlan_tag(tci, TCI_FULL_MASK);
        } else if header.get(Field::VlanVid) != 0 {
            list.add_vlan_tag(tci & TCI_ID_MASK, TCI_ID_MASK);
        }
        for field in header.fields() {
            let value = header.get(field);
            if field != Field::InPhyPort && (value != 0 || !is_left_out_if_zero(field)) {
                list.add_field(field, value, field.full_mask());
            }
        }
        list.text
    }

    /// Prints each field of the frame in which `after` differs from `before`, with its new value.
    pub fn changes(self, before: &Header, after: &Header) -> Vec<String> {
        let mut changes = Vec::new();
        let frame_fields = after.fields().filter(|&field| field.is_in_frame());
        for field in frame_fields.chain(UNMATCHABLE_FIELDS) {
            let old = before.get(field);
            let new = after.get(field);
            if old == new {
                continue;
            }
            match field {
                Field::VlanVid if new == 0 => changes.push("untagged".to_owned()),
                Field::VlanVid => changes.push(format!("dl_vlan={}", new & !VLAN_PRESENT)),
                // The ordinary TPID comes and goes with its tag, which is printed already.
                Field::VlanTpid if old != eth::QINQ && new != eth::QINQ => {}
                _ => {
                    let value = self.value(field, new, field.full_mask());
                    changes.push(format!("{}={value}", field.name()));
                }
            }
        }
        changes
    }
}

/// Returns whether a packet's field is not worth printing when it is zero.
fn is_left_out_if_zero(field: Field) -> bool {
    field.is_pipeline_state()
        || matches!(
            field,
            Field::InPort
                | Field::VlanVid
                | Field::IpFrag
                | Field::IpEcn
                | Field::Ipv6Label
                | Field::Ipv6Exthdr
        )
}

/// Returns the most specific shorthand for an EtherType and an IP protocol, each with its mask.
fn find_shorthand(
    ethertype: (u128, u128),
    ip_protocol: (u128, u128),
) -> Option<&'static Shorthand> {
    SHORTHANDS.iter().find(|shorthand| {
        let fits_protocol = match shorthand.ip_protocol {
            Some(protocol) => ip_protocol == (protocol, Field::IpProto.full_mask()),
            None => true,
        };
        ethertype == (shorthand.ethertype, Field::EthType.full_mask()) && fits_protocol
    })
}

/// What a list of conditions describes.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Match,
    Packet,
}

/// A list of conditions that is being printed, with commas between them.
struct ConditionList<'a> {
    printer: Printer<'a>,
    subject: Subject,
    /// The word that the list starts with. The fields that it stands for are not printed again.
    shorthand: Option<&'static Shorthand>,
    /// Whether the VLAN tag is printed as `dl_vlan` and `dl_vlan_pcp`.
    has_plain_tag: bool,
    text: String,
}

impl<'a> ConditionList<'a> {
    fn new(
        printer: Printer<'a>,
        subject: Subject,
        shorthand: Option<&'static Shorthand>,
    ) -> ConditionList<'a> {
        let mut text = String::with_capacity(match subject {
            Subject::Match => MATCH_BYTES,
            Subject::Packet => PACKET_BYTES,
        });
        if let Some(shorthand) = shorthand {
            text.push_str(shorthand.name);
        }
        ConditionList {
            printer,
            subject,
            shorthand,
            has_plain_tag: false,
            text,
        }
    }

    /// Prints the tag as `vlan_tci` if `dl_vlan` and `dl_vlan_pcp` cannot express it. This must be
    /// called before the fields are added.
    fn add_vlan_tag(&mut self, tci: u128, mask: u128) {
        self.has_plain_tag = tci & VLAN_PRESENT != 0
            && matches!(mask, TCI_ID_MASK | TCI_PRIORITY_MASK | TCI_FULL_MASK);
        if mask != 0 && !self.has_plain_tag {
            self.add("vlan_tci", Field::VlanTci, tci, mask);
        }
    }

    /// Prints a field under the name that Open vSwitch uses for it.
    fn add_field(&mut self, field: Field, value: u128, mask: u128) {
        let is_exact = mask == field.full_mask();
        let is_packet = self.subject == Subject::Packet;
        let (name, value) = match field {
            Field::EthType if self.shorthand.is_some() => return,
            Field::IpProto if self.shorthand_has_ip_protocol() => return,
            Field::VlanVid | Field::VlanPcp if !self.has_plain_tag || !is_exact => return,
            Field::VlanVid => ("dl_vlan", value & !VLAN_PRESENT),
            Field::VlanPcp => ("dl_vlan_pcp", value),
            // The DSCP is the high six bits of the ToS byte.
            Field::IpDscp if is_exact => ("nw_tos", value << 2),
            // In a packet, `tp_src` means TCP's port whatever the protocol is.
            Field::UdpSrc | Field::UdpDst | Field::SctpSrc | Field::SctpDst if is_packet => {
                (field.name(), value)
            }
            Field::TcpSrc | Field::UdpSrc | Field::SctpSrc => ("tp_src", value),
            Field::TcpDst | Field::UdpDst | Field::SctpDst => ("tp_dst", value),
            Field::Icmp6Type => ("icmp_type", value),
            Field::Icmp6Code => ("icmp_code", value),
            _ => (field.name(), value),
        };
        self.add(name, field, value, mask);
    }

    fn shorthand_has_ip_protocol(&self) -> bool {
        self.shorthand
            .is_some_and(|shorthand| shorthand.ip_protocol.is_some())
    }

    fn add(&mut self, name: &str, field: Field, value: u128, mask: u128) {
        self.start_item(name);
        self.text.push('=');
        self.printer.write_value(&mut self.text, field, value, mask);
    }

    /// Appends text, with a comma before it unless it is the first.
    fn start_item(&mut self, text: &str) {
        if !self.text.is_empty() {
            self.text.push(',');
        }
        self.text.push_str(text);
    }
}
