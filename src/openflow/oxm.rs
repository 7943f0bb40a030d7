//! Matches, and the type-length-value fields they are made of.

use bytes::BufMut;

use super::wire::{Decoded, Malformed, Reader, put_padded};
use crate::formats::ofctl::opaque;
use crate::header::{Cube, Field};
use crate::model::{Match, PortNo};

const EXPERIMENTER_CLASS: u16 = 0xffff;
pub(super) const ONF: u32 = 0x4f4e_4600;
/// The number of `tcp_flags` in ONF's extension, and in OpenFlow 1.5.
const TCP_FLAGS: u8 = 42;

pub(super) enum Entry {
    Known {
        field: Field,
        value: u128,
        mask: u128,
    },
    /// A field outside the model: its name and value as ovs-ofctl writes them, if it has a name.
    Opaque(Result<(String, String), String>),
}

/// The field that a 32-bit header names.
pub(super) fn field_of(header: u32) -> Option<Field> {
    Field::with_code((header >> 16) as u16, (header >> 9) as u8 & 0x7f)
}

pub(super) fn read_entry(reader: &mut Reader) -> Decoded<Entry> {
    let header = reader.u32()?;
    let (class, number, has_mask) = (
        (header >> 16) as u16,
        (header >> 9) as u8 & 0x7f,
        header & 0x100 != 0,
    );
    let payload = reader.take((header & 0xff) as usize)?;
    let mut body = Reader(payload);
    let field = match (class, number) {
        (EXPERIMENTER_CLASS, _) => {
            (body.u32()? == ONF && number == TCP_FLAGS).then_some(Field::TcpFlags)
        }
        (0x8000, TCP_FLAGS) => Some(Field::TcpFlags),
        _ => field_of(header),
    };
    let width = body.0.len() >> u8::from(has_mask);
    let Some(field) = field.filter(|_| (1..=16).contains(&width)) else {
        let (value, mask) = body.0.split_at(width);
        let named = opaque::from_wire(class, number, value, mask).filter(|_| width > 0);
        return Ok(Entry::Opaque(named.ok_or_else(|| {
            format!("unknown_{header:08x}=0x{}", const_hex::encode(payload))
        })));
    };
    let value = body.number(width)?;
    let mask = if has_mask {
        body.number(width)?
    } else {
        u128::MAX
    } & field.full_mask();
    Ok(Entry::Known {
        field,
        value: value & mask,
        mask,
    })
}

pub(super) fn read_match(reader: &mut Reader) -> Decoded<Match> {
    let mut body = reader.sized(2)?;
    reader.take(body.0.len().next_multiple_of(8) - body.0.len())?;
    if body.u16()? != 1 {
        return Err(Malformed("a match is not of type OXM"));
    }
    let (mut cube, mut opaque) = (Cube::default(), Vec::new());
    for entry in body.skip(2)?.all(read_entry)? {
        match entry {
            Entry::Known {
                field: Field::InPort16,
                value,
                ..
            } => {
                cube.set(
                    Field::InPort,
                    PortNo::from_short(value as u16).into(),
                    u128::MAX,
                );
            }
            Entry::Known {
                field: Field::IpTos,
                value,
                mask,
            } => cube.set(Field::IpTos, value, mask & 0xfc),
            Entry::Known { field, value, mask } => cube.set(field, value, mask),
            Entry::Opaque(named) => opaque
                .push(named.map_or_else(|text| text, |(name, value)| format!("{name}={value}"))),
        }
    }
    Ok(Match::new(cube, opaque))
}

pub(super) fn put_entry(out: &mut Vec<u8>, field: Field, value: u128, mask: u128) {
    let Some(code) = field.codes().first() else {
        return;
    };
    let (width, has_mask) = (field.wire_bytes(), mask != field.full_mask());
    out.put_u16(code.class);
    out.put_u8(code.number << 1 | u8::from(has_mask));
    out.put_u8((width << u8::from(has_mask)) as u8);
    out.extend(&value.to_be_bytes()[16 - width..]);
    if has_mask {
        out.extend(&mask.to_be_bytes()[16 - width..]);
    }
}

pub(super) fn put_match(out: &mut Vec<u8>, cube: &Cube) {
    put_padded(out, 1, false, |out| {
        cube.fields()
            .for_each(|(field, value, mask)| put_entry(out, field, value, mask))
    });
}
