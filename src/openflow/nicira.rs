//! Open vSwitch's extension actions.

use bytes::BufMut;

use super::actions::{EXPERIMENTER, read_set_field};
use super::nicira_text::as_text;
use super::oxm;
use super::wire::{Decoded, Reader, put_padded};
use crate::header::Field;
use crate::model::{Action, Slice};

pub(super) const VENDOR: u32 = 0x2320;
pub(super) const MOVE: u16 = 6;
pub(super) const LOAD: u16 = 7;
pub(super) const CONTROLLER: u16 = 20;
pub(super) const CLONE: u16 = 42;
pub(super) const REASON_ACTION: u8 = 1;
const ONF_COPY_FIELD: u16 = 3200;

/// Reads an experimenter action from its vendor id on. `None` if it is not understood.
pub(super) fn read_action(mut body: Reader, depth: usize) -> Decoded<Option<Action>> {
    Ok(match (body.u32()?, body.u16()?) {
        (VENDOR, 1) => Some(Action::resubmit(body.u16()?, u8::MAX)),
        (VENDOR, 2) => Some(Action::set(Field::TunId, body.skip(2)?.number(4)?)),
        (VENDOR, MOVE) => read_move(&mut { body }, 0)?.or_else(|| as_text(MOVE, body, depth)),
        (oxm::ONF, ONF_COPY_FIELD) => read_move(body.skip(2)?, 2)?,
        (VENDOR, 4) => Some(Action::SetQueue(body.skip(2)?.u32()?)),
        (VENDOR, LOAD) => {
            let mut ahead = body;
            let (to, value) = (read_slice(&mut ahead)?, ahead.number(8)?);
            to.and_then(|to| Action::load(to, value))
                .or_else(|| as_text(LOAD, body, depth))
        }
        (VENDOR, 9) => Some(Action::set(Field::TunId, body.skip(6)?.number(8)?)),
        (VENDOR, 14) => Some(Action::resubmit(body.u16()?, body.u8()?)),
        (VENDOR, 18 | 21) => Some(Action::DecTtl),
        (VENDOR, CONTROLLER) => match (
            { body }.u16()?,
            { body }.skip(2)?.u16()?,
            { body }.skip(4)?.u8()?,
        ) {
            (max_len, id, REASON_ACTION) => Some(Action::Controller { max_len, id }),
            _ => as_text(CONTROLLER, body, depth),
        },
        (VENDOR, 33) => read_set_field(&mut body)?,
        (VENDOR, subtype) => as_text(subtype, body, depth),
        _ => None,
    })
}

fn slice(header: u32, start: u16, bits: u16) -> Option<Slice> {
    Slice::new(oxm::field_of(header)?, start.into(), bits.into())
}

/// Reads a packed offset and width, and then a field's header.
fn read_slice(body: &mut Reader) -> Decoded<Option<Slice>> {
    let place = body.u16()?;
    Ok(slice(body.u32()?, place >> 6, (place & 63) + 1))
}

fn read_move(body: &mut Reader, padding: usize) -> Decoded<Option<Action>> {
    let (bits, from_start, to_start) = (body.u16()?, body.u16()?, body.u16()?);
    let (from, to) = (
        slice(body.skip(padding)?.u32()?, from_start, bits),
        slice(body.u32()?, to_start, bits),
    );
    Ok(from.zip(to).and_then(|(from, to)| Action::copy(from, to)))
}

/// Writes `clone(...)` around whatever `inner` writes.
pub(super) fn put_clone(out: &mut Vec<u8>, inner: impl FnOnce(&mut Vec<u8>)) {
    put_padded(out, EXPERIMENTER, true, |out| {
        out.put_u32(VENDOR);
        out.put_u16(CLONE);
        out.put_bytes(0, 6);
        inner(out);
    });
}

/// Sends the packet to the connections with this id alone. A bare `controller(id=)` would make
/// Ryu fail every `/stats/flow` of the switch; inside `clone`, Ryu passes over it.
pub(super) fn put_controller(out: &mut Vec<u8>, id: u16) {
    put_clone(out, |out| {
        put_padded(out, EXPERIMENTER, true, |out| {
            out.put_u32(VENDOR);
            [CONTROLLER, u16::MAX, id]
                .into_iter()
                .for_each(|word| out.put_u16(word));
            out.put_u8(REASON_ACTION);
        });
    });
}
