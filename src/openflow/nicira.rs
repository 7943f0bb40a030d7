//! Open vSwitch's extension actions.

use super::actions::read_set_field;
use super::oxm;
use super::wire::{Decoded, Reader};
use crate::header::Field;
use crate::model::{Action, Slice};

pub(super) const VENDOR: u32 = 0x2320;
const ONF_COPY_FIELD: u16 = 3200;

/// Reads an experimenter action from its vendor id on. `None` if it is not understood.
pub(super) fn read_action(mut body: Reader) -> Decoded<Option<Action>> {
    Ok(match (body.u32()?, body.u16()?) {
        (VENDOR, 1) => Some(Action::resubmit(body.u16()?, u8::MAX)),
        (VENDOR, 2) => Some(Action::set(Field::TunId, body.skip(2)?.number(4)?)),
        (VENDOR, 6) => read_move(&mut body, 0)?,
        (oxm::ONF, ONF_COPY_FIELD) => read_move(body.skip(2)?, 2)?,
        (VENDOR, 7) => {
            let (to, value) = (read_slice(&mut body)?, body.number(8)?);
            to.and_then(|to| Action::load(to, value))
        }
        (VENDOR, 9) => Some(Action::set(Field::TunId, body.skip(6)?.number(8)?)),
        (VENDOR, 14) => Some(Action::resubmit(body.u16()?, body.u8()?)),
        (VENDOR, 18 | 21) => Some(Action::DecTtl),
        (VENDOR, 20) => {
            let (max_len, id, has_own_reason) = (body.u16()?, body.u16()?, body.u8()? != 1);
            (!has_own_reason).then_some(Action::Controller { max_len, id })
        }
        (VENDOR, 33) => read_set_field(&mut body)?,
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
    let (from, to) = (slice(body.skip(padding)?.u32()?, from_start, bits), slice(body.u32()?, to_start, bits));
    Ok(from.zip(to).and_then(|(from, to)| Action::copy(from, to)))
}
