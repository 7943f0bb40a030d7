//! The OpenFlow Extensible Match (OXM): matches, and the fields that they are made of.
//!
//! Set-field actions and Open vSwitch's extensions name fields in the same way.

use bytes::BufMut;

use super::wire::{Decoded, Encoded, Inexpressible, Malformed, Reader, put_tlv_then_padding};
use crate::formats::ofctl::opaque;
use crate::header::{Cube, Field, TOS_DSCP_BITS, oxm_class};
use crate::model::{Action, Match, PortNo};

/// The experimenter id of the Open Networking Foundation.
pub(super) const ONF_EXPERIMENTER: u32 = 0x4f4e_4600;
/// `OFPMT_OXM`, the only match type since OpenFlow 1.2.
const MATCH_TYPE_OXM: u16 = 1;
/// The number of `tcp_flags` in the ONF's extension, and in OpenFlow 1.5.
const TCP_FLAGS: u8 = 42;
/// The number of `packet_type`, since OpenFlow 1.5. Open vSwitch uses it in earlier versions too.
const PACKET_TYPE: u8 = 44;
/// The value of `packet_type` for Ethernet.
const ETHERNET: [u8; 4] = [0; 4];
/// The size of the widest field that the model has.
const MAX_FIELD_BYTES: usize = size_of::<u128>();

/// The 32 bits that name a field: a class of 16 bits, a number of 7 bits, a bit that says whether
/// a mask follows the value, and the length of the payload.
#[derive(Clone, Copy)]
pub(super) struct OxmHeader(pub u32);

impl OxmHeader {
    pub fn read(reader: &mut Reader) -> Decoded<OxmHeader> {
        reader.u32().map(OxmHeader)
    }

    pub fn class(self) -> u16 {
        (self.0 >> 16) as u16
    }

    pub fn number(self) -> u8 {
        (self.0 >> 9) as u8 & 0x7f
    }

    fn has_mask(self) -> bool {
        self.0 & 0x100 != 0
    }

    pub fn payload_length(self) -> usize {
        (self.0 & 0xff) as usize
    }

    /// The field that the header names, if the model has it.
    pub fn field(self) -> Option<Field> {
        Field::with_code(self.class(), self.number())
    }
}

/// One field with its value.
enum OxmField {
    Modelled {
        field: Field,
        value: u128,
        mask: u128,
    },
    /// The condition that the packet is an Ethernet frame. Every packet in the model is one.
    IsEthernet,
    /// A field outside the model, with its name and value as ovs-ofctl writes them.
    Named { name: String, value: String },
    /// A field that is known only as its bytes. The text has the form `name=value`.
    Unknown(String),
}

fn read_field(reader: &mut Reader) -> Decoded<OxmField> {
    let header = OxmHeader::read(reader)?;
    let payload = reader.take(header.payload_length())?;
    let mut body = Reader::new(payload);
    let field = match (header.class(), header.number()) {
        (oxm_class::EXPERIMENTER, number) => {
            let experimenter = body.u32()?;
            (experimenter == ONF_EXPERIMENTER && number == TCP_FLAGS).then_some(Field::TcpFlags)
        }
        (oxm_class::OPENFLOW_BASIC, PACKET_TYPE) if payload == ETHERNET => {
            return Ok(OxmField::IsEthernet);
        }
        (oxm_class::OPENFLOW_BASIC, TCP_FLAGS) => Some(Field::TcpFlags),
        _ => header.field(),
    };
    let width = if header.has_mask() {
        body.rest().len() / 2
    } else {
        body.rest().len()
    };

    if let Some(field) = field
        && (1..=MAX_FIELD_BYTES).contains(&width)
    {
        let value = body.number(width)?;
        let mut mask = field.full_mask();
        if header.has_mask() {
            mask &= body.number(width)?;
        }
        return Ok(OxmField::Modelled {
            field,
            value: value & mask,
            mask,
        });
    }

    let (value, mask) = body.rest().split_at(width);
    if width > 0
        && let Some((name, value)) = opaque::from_wire(header.class(), header.number(), value, mask)
    {
        return Ok(OxmField::Named { name, value });
    }
    let text = format!("unknown_{:08x}=0x{}", header.0, const_hex::encode(payload));
    Ok(OxmField::Unknown(text))
}

/// Reads the body of a set-field action. Returns `None` if the field is not known.
pub(super) fn read_set_field(body: &mut Reader) -> Decoded<Option<Action>> {
    Ok(match read_field(body)? {
        OxmField::Modelled { field, value, mask } => Some(Action::set_masked(field, value, mask)),
        OxmField::Named { name, value } => {
            Some(Action::opaque(format!("set_field:{value}->{name}")))
        }
        OxmField::IsEthernet | OxmField::Unknown(_) => None,
    })
}

/// Reads an `ofp_match` and its padding.
pub(super) fn read_match(reader: &mut Reader) -> Decoded<Match> {
    let tlv = reader.tlv()?;
    reader.padding_after(tlv.whole.len())?;
    if tlv.kind != MATCH_TYPE_OXM {
        return Err(Malformed("a match is not of type OXM"));
    }
    read_conditions(tlv.body)
}

/// Reads fields until nothing is left, and makes a match of them.
pub(super) fn read_conditions(fields: Reader) -> Decoded<Match> {
    let mut cube = Cube::default();
    let mut opaque = Vec::new();
    for field in fields.all(read_field)? {
        match field {
            OxmField::IsEthernet => {}
            OxmField::Modelled { field, value, mask } => {
                add_condition(&mut cube, field, value, mask)
            }
            OxmField::Named { name, value } => opaque.push(format!("{name}={value}")),
            OxmField::Unknown(text) => opaque.push(text),
        }
    }
    Ok(Match::new(cube, opaque))
}

/// Adds a condition to a match. The fields of OpenFlow 1.0 are converted to their later forms.
fn add_condition(cube: &mut Cube, field: Field, value: u128, mask: u128) {
    match field {
        Field::InPort16 => {
            let port = PortNo::from_short(value as u16);
            cube.set(Field::InPort, port.into(), u128::MAX);
        }
        Field::IpTos => cube.set(field, value, mask & TOS_DSCP_BITS),
        _ => cube.set(field, value, mask),
    }
}

pub(super) fn put_field(out: &mut Vec<u8>, field: Field, value: u128, mask: u128) {
    let Some(code) = field.codes().first() else {
        return;
    };
    let width = field.wire_bytes();
    let has_mask = mask != field.full_mask();
    let payload_length = if has_mask { 2 * width } else { width };
    out.put_u16(code.class);
    out.put_u8(code.number << 1 | u8::from(has_mask));
    out.put_u8(payload_length as u8);
    out.extend(&value.to_be_bytes()[MAX_FIELD_BYTES - width..]);
    if has_mask {
        out.extend(&mask.to_be_bytes()[MAX_FIELD_BYTES - width..]);
    }
}

/// Writes the header that names a field, for an action that reads or writes some of its bits.
pub(super) fn put_field_header(out: &mut Vec<u8>, field: Field) -> Encoded {
    let code = field.codes().first().ok_or(Inexpressible)?;
    out.put_u16(code.class);
    out.put_u8(code.number << 1);
    out.put_u8(field.wire_bytes() as u8);
    Ok(())
}

/// Writes an `ofp_match` and its padding.
pub(super) fn put_match(out: &mut Vec<u8>, cube: &Cube) {
    put_tlv_then_padding(out, MATCH_TYPE_OXM, |out| {
        for (field, value, mask) in cube.fields() {
            put_field(out, field, value, mask);
        }
    });
}
