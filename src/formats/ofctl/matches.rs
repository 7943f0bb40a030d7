//! Builds a match from named conditions, in any order and any of their spellings.

use super::{PortNames, opaque, value};
use crate::header::{Cube, Field, Layer, VLAN_PRESENT, eth, ip};
use crate::model::{Match, PortNo};

/// Each shorthand with the EtherType and IP protocol it stands for, most specific first.
pub(super) const PROTOCOLS: [(&str, u128, Option<u128>); 15] = [
    ("icmp", eth::IPV4, Some(ip::ICMP)),
    ("tcp", eth::IPV4, Some(ip::TCP)),
    ("udp", eth::IPV4, Some(ip::UDP)),
    ("sctp", eth::IPV4, Some(ip::SCTP)),
    ("icmp6", eth::IPV6, Some(ip::ICMP6)),
    ("tcp6", eth::IPV6, Some(ip::TCP)),
    ("udp6", eth::IPV6, Some(ip::UDP)),
    ("sctp6", eth::IPV6, Some(ip::SCTP)),
    ("ip", eth::IPV4, None),
    ("ipv4", eth::IPV4, None),
    ("ipv6", eth::IPV6, None),
    ("arp", eth::ARP, None),
    ("rarp", eth::RARP, None),
    ("mpls", eth::MPLS, None),
    ("mplsm", eth::MPLS_MULTICAST, None),
];

/// Names whose field depends on the protocol.
const OVERLOADED: [(&str, &[Field]); 7] = [
    (
        "tp_src",
        &[
            Field::TcpSrc,
            Field::UdpSrc,
            Field::SctpSrc,
            Field::IcmpType,
            Field::Icmp6Type,
        ],
    ),
    (
        "tp_dst",
        &[
            Field::TcpDst,
            Field::UdpDst,
            Field::SctpDst,
            Field::IcmpCode,
            Field::Icmp6Code,
        ],
    ),
    ("nw_src", &[Field::Ipv4Src, Field::ArpSpa]),
    ("nw_dst", &[Field::Ipv4Dst, Field::ArpTpa]),
    ("nw_proto", &[Field::IpProto, Field::ArpOp]),
    ("icmp_type", &[Field::IcmpType, Field::Icmp6Type]),
    ("icmp_code", &[Field::IcmpCode, Field::Icmp6Code]),
];

/// The fields a name can mean, or `None` if the model has no such name.
fn meanings(name: &str) -> Option<smallvec::SmallVec<[Field; 5]>> {
    let field = match name {
        "dl_vlan" => Field::VlanVid,
        "dl_vlan_pcp" => Field::VlanPcp,
        _ => match OVERLOADED.iter().find(|(known, _)| *known == name) {
            Some((_, fields)) => return Some((*fields).into()),
            None => Field::named(name)?,
        },
    };
    Some(smallvec::smallvec![field])
}

/// The field that `name` means for packets of `cube`, if its prerequisites hold there.
pub(super) fn field_in(name: &str, cube: &Cube) -> Option<Field> {
    meanings(name)?
        .into_iter()
        .find(|field| field.layer() == Layer::Tagged || cube.has(field.layer()))
}

#[derive(Default)]
pub(crate) struct MatchBuilder<'a> {
    cube: Cube,
    opaque: Vec<String>,
    /// Conditions that wait for their prerequisites: name, value, and the text to blame.
    waiting: Vec<(String, &'a str, &'a str)>,
}

impl<'a> MatchBuilder<'a> {
    /// Adds a condition, named in lower case. Returns false if the name is not known.
    pub fn add(
        &mut self,
        name: &str,
        text: &'a str,
        place: &'a str,
        ports: &mut PortNames,
    ) -> Result<bool, String> {
        let shorthand = PROTOCOLS
            .iter()
            .find(|(known, ..)| *known == name)
            .filter(|_| text.is_empty());
        if let Some(&(_, ethertype, protocol)) = shorthand {
            self.require(Field::EthType, ethertype, 0xffff)?;
            protocol.map_or(Ok(()), |protocol| {
                self.require(Field::IpProto, protocol, 0xff)
            })?;
        } else if name == "eth" || (name, text) == ("packet_type", "(0,0)") {
            // Every packet here is Ethernet.
        } else if let Some(field) = field_in(name, &self.cube) {
            self.condition(name, field, text, ports)?;
        } else if meanings(name).is_some() {
            self.waiting.push((name.to_owned(), text, place));
        } else if opaque::is_field(name) {
            self.keep_opaque(name, text);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub fn keep_opaque(&mut self, name: &str, text: &str) {
        self.opaque.push(opaque::condition(name, text));
    }

    /// The match, or the place and cause of a condition that cannot stand.
    pub fn finish(mut self, ports: &mut PortNames) -> Result<Match, (&'a str, String)> {
        let mut waiting = std::mem::take(&mut self.waiting);
        while let Some(first) = waiting.first() {
            let ready = waiting
                .iter()
                .enumerate()
                .find_map(|(at, (name, ..))| Some((at, field_in(name, &self.cube)?)));
            let Some((at, field)) = ready else {
                // ovs-ofctl would drop the condition, and install a wider rule than was written.
                return Err((
                    first.2,
                    format!(
                        "{} needs {} in the same match",
                        first.0,
                        prerequisite(&first.0)
                    ),
                ));
            };
            let (name, text, place) = waiting.remove(at);
            self.condition(&name, field, text, ports)
                .map_err(|cause| (place, format!("{name}: {cause}")))?;
        }
        Ok(Match::new(self.cube, self.opaque))
    }

    fn condition(
        &mut self,
        name: &str,
        field: Field,
        text: &str,
        ports: &mut PortNames,
    ) -> Result<(), String> {
        if name == "dl_vlan" && text != "*" {
            return match value::integer::<u16>(text)? {
                0xffff => self.require(field, 0, field.full_mask()),
                id @ ..0x1000 => {
                    self.require(field, VLAN_PRESENT | u128::from(id), field.full_mask())
                }
                _ => Err(format!("{text} does not fit in 12 bits")),
            };
        }
        let (value, mask) = value::masked(field, text, ports)?;
        match field {
            // As in ovs-ofctl, a wide register replaces earlier conditions on those it is made of.
            _ if field >= Field::Xreg0 => {
                self.cube.clear(field);
                self.require(field, value, mask)
            }
            Field::IpTos => self.require(field, value, mask & 0xfc),
            Field::InPort16 => self.require(
                Field::InPort,
                PortNo::from_short(value as u16).into(),
                u128::MAX,
            ),
            // Open vSwitch takes an exact id without the presence bit to mean a tagged packet.
            Field::VlanVid if mask == field.full_mask() && value != 0 => {
                self.require(field, value | VLAN_PRESENT, mask)
            }
            _ => self.require(field, value, mask),
        }
    }

    fn require(&mut self, field: Field, value: u128, mask: u128) -> Result<(), String> {
        let (earlier, fixed) = self.cube.get(field);
        if (earlier ^ value) & fixed & mask != 0 {
            return Err("this contradicts an earlier condition of the match".into());
        }
        self.cube.set(field, value, mask);
        Ok(())
    }
}

fn prerequisite(name: &str) -> &'static str {
    match meanings(name).map_or(Layer::Any, |fields| fields[0].layer()) {
        _ if name.starts_with("tp_") => "tcp, udp or sctp",
        Layer::Any | Layer::Tagged => "a VLAN tag",
        Layer::Mpls => "mpls",
        Layer::Pbb => "dl_type=0x88e7",
        Layer::Arp => "arp",
        Layer::Ip => "ip or ipv6",
        Layer::Ipv4 => "ip",
        Layer::Ipv6 => "ipv6",
        Layer::Tcp => "tcp",
        Layer::Udp => "udp",
        Layer::Sctp => "sctp",
        Layer::Icmp => "icmp",
        Layer::Icmp6 => "icmp6",
        Layer::Nd => "icmp6 with icmp_type 135 or 136",
        Layer::NdSolicit => "icmp6 with icmp_type=135",
        Layer::NdAdvert => "icmp6 with icmp_type=136",
    }
}
