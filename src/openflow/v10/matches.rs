//! The fixed match of OpenFlow 1.0: `ofp_match`. Each field is either exact or a wildcard, except
//! that an IP address may be a prefix.

use bytes::BufMut;

use crate::header::{Cube, Field, Layer, VLAN_PRESENT, ones};
use crate::model::{Match, PortNo};
use crate::openflow::wire::{Decoded, Encoded, Inexpressible, Reader, put_padding};

/// `OFPFW_ALL`.
const ALL_WILDCARDS: u32 = (1 << 22) - 1;
/// The width of the count of ignored bits that an IP address has among the wildcards.
const PREFIX_COUNT_BITS: u32 = 6;
/// `OFP_VLAN_NONE`: as a VLAN id, it matches frames without a tag.
const NO_VLAN: u128 = 0xffff;

/// How the value of a slot maps to a field of the model.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Plain,
    Port,
    VlanId,
    /// A DSCP value in the high bits of a byte.
    Tos,
    /// An IP address with a prefix.
    Prefix,
}

/// One field of `ofp_match`.
struct Slot {
    bytes: usize,
    padding_after: usize,
    /// The position of its bit, or of its count of ignored bits, among the wildcards.
    wildcard: u32,
    form: Form,
    /// What the slot can stand for. The slots before it say which protocol the packet has.
    fields: &'static [Field],
}

const fn slot(
    bytes: usize,
    padding_after: usize,
    wildcard: u32,
    form: Form,
    fields: &'static [Field],
) -> Slot {
    Slot {
        bytes,
        padding_after,
        wildcard,
        form,
        fields,
    }
}

pub(super) const SOURCE_PORTS: [Field; 3] = [Field::TcpSrc, Field::UdpSrc, Field::SctpSrc];
pub(super) const DESTINATION_PORTS: [Field; 3] = [Field::TcpDst, Field::UdpDst, Field::SctpDst];

const SLOTS: [Slot; 12] = {
    use Field::*;
    [
        slot(2, 0, 0, Form::Port, &[InPort]),
        slot(6, 0, 2, Form::Plain, &[EthSrc]),
        slot(6, 0, 3, Form::Plain, &[EthDst]),
        slot(2, 0, 1, Form::VlanId, &[VlanVid]),
        slot(1, 1, 20, Form::Plain, &[VlanPcp]),
        slot(2, 0, 4, Form::Plain, &[EthType]),
        slot(1, 0, 21, Form::Tos, &[IpDscp]),
        slot(1, 2, 5, Form::Plain, &[IpProto, ArpOp]),
        slot(4, 0, 8, Form::Prefix, &[Ipv4Src, ArpSpa]),
        slot(4, 0, 14, Form::Prefix, &[Ipv4Dst, ArpTpa]),
        slot(2, 0, 6, Form::Plain, &[TcpSrc, UdpSrc, SctpSrc, IcmpType]),
        slot(2, 0, 7, Form::Plain, &[TcpDst, UdpDst, SctpDst, IcmpCode]),
    ]
};

impl Slot {
    /// The field that the slot stands for in a match. `None` if a switch ignores the slot there.
    fn field_in(&self, cube: &Cube) -> Option<Field> {
        let mut fields = self.fields.iter().copied();
        fields.find(|field| match field {
            // A priority implies a tag.
            Field::VlanPcp => true,
            // OpenFlow 1.0 does not look inside IPv6.
            _ if field.layer() != Layer::Any && cube.has(Layer::Ipv6) => false,
            _ => cube.has(field.layer()),
        })
    }

    fn wildcard_mask(&self) -> u32 {
        let bits = if self.form == Form::Prefix {
            PREFIX_COUNT_BITS
        } else {
            1
        };
        (ones(bits) as u32) << self.wildcard
    }

    /// The bits of the field that the wildcards leave to be matched.
    fn mask(&self, field: Field, wildcards: u32) -> u128 {
        let wild = (wildcards & self.wildcard_mask()) >> self.wildcard;
        match self.form {
            Form::Prefix => field.full_mask() & !ones(wild),
            _ if wild == 0 => field.full_mask(),
            _ => 0,
        }
    }

    fn read_value(&self, wire: u128) -> u128 {
        match self.form {
            Form::Plain | Form::Prefix => wire,
            Form::Port => PortNo::from_short(wire as u16).into(),
            Form::VlanId if wire == NO_VLAN => 0,
            Form::VlanId => wire | VLAN_PRESENT,
            Form::Tos => wire >> 2,
        }
    }

    fn wire_value(&self, value: u128) -> u128 {
        let wire = match self.form {
            Form::Plain | Form::Prefix | Form::Port => value,
            Form::VlanId if value == 0 => NO_VLAN,
            Form::VlanId => value & !VLAN_PRESENT,
            Form::Tos => value << 2,
        };
        wire & ones(8 * self.bytes as u32)
    }
}

/// Reads a match, and says whether it has no wildcard at all.
pub(super) fn read_match(reader: &mut Reader) -> Decoded<(Match, bool)> {
    let wildcards = reader.u32()?;
    let mut cube = Cube::default();
    for slot in &SLOTS {
        let value = slot.read_value(reader.number(slot.bytes)?);
        reader.padding(slot.padding_after)?;
        if let Some(field) = slot.field_in(&cube) {
            let mask = slot.mask(field, wildcards);
            cube.set(field, value & mask, mask);
        }
    }
    Ok((Match::new(cube, Vec::new()), wildcards & ALL_WILDCARDS == 0))
}

/// Writes a match. Fails unless a switch would read back exactly this cube.
pub(super) fn put_match(out: &mut Vec<u8>, cube: &Cube) -> Encoded {
    let mut wildcards = ALL_WILDCARDS;
    let mut values = Vec::new();
    for slot in &SLOTS {
        let mut wire = 0;
        if let Some(field) = slot.field_in(cube) {
            let (value, mask) = cube.get(field);
            if slot.form == Form::Prefix && mask != 0 {
                wildcards &= !slot.wildcard_mask();
                wildcards |= mask.trailing_zeros() << slot.wildcard;
                wire = value;
            } else if mask == field.full_mask() {
                wildcards &= !slot.wildcard_mask();
                wire = slot.wire_value(value);
            }
        }
        values.put_uint(wire as u64, slot.bytes);
        put_padding(&mut values, slot.padding_after);
    }
    let start = out.len();
    out.put_u32(wildcards);
    out.extend(values);
    match read_match(&mut Reader::new(&out[start..])) {
        Ok((written, _)) if written.cube == *cube => Ok(()),
        _ => Err(Inexpressible),
    }
}
