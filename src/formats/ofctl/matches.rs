//! Builds a match from named conditions, in any order and any of their spellings.

use smallvec::{SmallVec, smallvec};

use super::keywords::SHORTHANDS;
use super::lexer::SyntaxError;
use super::number::integer;
use super::ports::PortNames;
use super::{opaque, value};
use crate::header::{Cube, Field, Layer, VLAN_PRESENT};
use crate::model::{Match, PortNo};

/// The value of `dl_vlan` that means a packet without a tag.
const NO_VLAN: u16 = 0xffff;
const MAX_VLAN_ID: u16 = 0xfff;
/// The bits of the ToS byte that hold the DSCP. `nw_tos` ignores the other two.
const DSCP_BITS: u128 = 0xfc;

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

/// Returns the fields that a name can mean, or `None` if the model has no such name.
fn meanings(name: &str) -> Option<SmallVec<[Field; 5]>> {
    if let Some((_, fields)) = OVERLOADED.iter().find(|(known, _)| *known == name) {
        return Some((*fields).into());
    }
    let field = match name {
        "dl_vlan" => Field::VlanVid,
        "dl_vlan_pcp" => Field::VlanPcp,
        _ => Field::named(name)?,
    };
    Some(smallvec![field])
}

/// Returns the field that `name` means for the packets of `cube`, if they have its prerequisites.
pub(super) fn field_in(name: &str, cube: &Cube) -> Option<Field> {
    meanings(name)?
        .into_iter()
        .find(|field| field.layer() == Layer::Tagged || cube.has(field.layer()))
}

/// A condition that was written before its prerequisites, as in `tp_dst=80,tcp`.
struct DeferredCondition<'a> {
    name: String,
    value: &'a str,
    /// The text that an error points at.
    place: &'a str,
}

#[derive(Default)]
pub(crate) struct MatchBuilder<'a> {
    cube: Cube,
    opaque: Vec<String>,
    deferred: Vec<DeferredCondition<'a>>,
}

impl<'a> MatchBuilder<'a> {
    /// Adds a condition whose name is in lower case. Returns false if the name is not known.
    /// `place` is the text that a later error about this condition points at.
    pub fn add(
        &mut self,
        name: &str,
        value: &'a str,
        place: &'a str,
        ports: &mut PortNames,
    ) -> Result<bool, String> {
        if value.is_empty()
            && let Some(shorthand) = SHORTHANDS.iter().find(|known| known.name == name)
        {
            self.require_exactly(Field::EthType, shorthand.ethertype)?;
            if let Some(protocol) = shorthand.ip_protocol {
                self.require_exactly(Field::IpProto, protocol)?;
            }
        } else if name == "eth" || (name == "packet_type" && value == "(0,0)") {
            // Both mean Ethernet, which every packet in the model is.
        } else if let Some(field) = field_in(name, &self.cube) {
            self.add_condition(name, field, value, ports)?;
        } else if meanings(name).is_some() {
            let name = name.to_owned();
            self.deferred.push(DeferredCondition { name, value, place });
        } else if opaque::is_field(name) {
            self.keep_opaque(name, value);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Keeps a condition that is not modelled, as text.
    pub fn keep_opaque(&mut self, name: &str, value: &str) {
        self.opaque.push(opaque::condition(name, value));
    }

    /// Adds the deferred conditions, and returns the match.
    pub fn finish(mut self, ports: &mut PortNames) -> Result<Match, SyntaxError<'a>> {
        while let Some((condition, field)) = self.take_ready_condition() {
            let DeferredCondition { name, value, place } = condition;
            self.add_condition(&name, field, value, ports)
                .map_err(|cause| SyntaxError::new(place, format!("{name}: {cause}")))?;
        }
        // ovs-ofctl would drop such a condition, and install a wider rule than was written.
        if let Some(DeferredCondition { name, place, .. }) = self.deferred.first() {
            let cause = format!("{name} needs {} in the same match", prerequisite(name));
            return Err(SyntaxError::new(place, cause));
        }
        Ok(Match::new(self.cube, self.opaque))
    }

    /// Takes the first deferred condition whose prerequisites are there now, with its field.
    fn take_ready_condition(&mut self) -> Option<(DeferredCondition<'a>, Field)> {
        for (index, condition) in self.deferred.iter().enumerate() {
            if let Some(field) = field_in(&condition.name, &self.cube) {
                return Some((self.deferred.remove(index), field));
            }
        }
        None
    }

    fn add_condition(
        &mut self,
        name: &str,
        field: Field,
        text: &str,
        ports: &mut PortNames,
    ) -> Result<(), String> {
        if name == "dl_vlan" && text != "*" {
            return match integer::<u16>(text)? {
                NO_VLAN => self.require_exactly(field, 0),
                id @ ..=MAX_VLAN_ID => self.require_exactly(field, VLAN_PRESENT | u128::from(id)),
                _ => Err(format!("{text} does not fit in 12 bits")),
            };
        }
        let (value, mask) = value::masked(field, text, ports)?;
        match field {
            // As in ovs-ofctl, a wide register replaces earlier conditions on its parts.
            _ if field.is_wide_register() => {
                self.cube.clear(field);
                self.require(field, value, mask)
            }
            Field::IpTos => self.require(field, value, mask & DSCP_BITS),
            Field::InPort16 => {
                let port = PortNo::from_short(value as u16);
                self.require_exactly(Field::InPort, port.into())
            }
            // Open vSwitch takes an exact id without the presence bit to mean a tagged packet.
            Field::VlanVid if mask == field.full_mask() && value != 0 => {
                self.require(field, value | VLAN_PRESENT, mask)
            }
            _ => self.require(field, value, mask),
        }
    }

    fn require_exactly(&mut self, field: Field, value: u128) -> Result<(), String> {
        self.require(field, value, field.full_mask())
    }

    fn require(&mut self, field: Field, value: u128, mask: u128) -> Result<(), String> {
        let (earlier_value, earlier_mask) = self.cube.get(field);
        if (earlier_value ^ value) & earlier_mask & mask != 0 {
            return Err("this contradicts an earlier condition of the match".into());
        }
        self.cube.set(field, value, mask);
        Ok(())
    }
}

/// Says in words what a match must have before it can use the field `name`.
fn prerequisite(name: &str) -> &'static str {
    if name.starts_with("tp_") {
        return "tcp, udp or sctp";
    }
    match meanings(name).map_or(Layer::Any, |fields| fields[0].layer()) {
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
