//! Decodes the extension actions that the model runs, and hands the others to `text`.

use super::bit_range::BitRange;
use super::constants::{NO_TABLE, REASON_ACTION, SUBTYPE_PADDING, VENDOR, subtype};
use super::nesting::Nesting;
use super::text;
use crate::header::Field;
use crate::model::Action;
use crate::openflow::oxm::{self, ONF_EXPERIMENTER};
use crate::openflow::wire::{Decoded, Reader};

/// The subtype of the ONF's copy-field action, which is how OpenFlow 1.3 can spell `move`.
const ONF_COPY_FIELD: u16 = 3200;

/// Reads an experimenter action, from its vendor id on. Returns `None` if it is not understood.
pub(crate) fn read_action(body: Reader, nesting: Nesting) -> Option<Action> {
    // Another vendor's action need not follow any layout, so failing to read it is no error.
    try_read_action(body, nesting).ok()?
}

/// Reads the body of a copy-field action, which is the standard form of `move`. Returns `None` if
/// it is not understood.
pub(crate) fn read_copy_field(body: Reader) -> Option<Action> {
    match read_move(body, 2).ok()? {
        Some(action) => Some(action),
        None => text::read_move(body, 2).ok().map(Action::opaque),
    }
}

fn try_read_action(mut body: Reader, nesting: Nesting) -> Decoded<Option<Action>> {
    let vendor = body.u32()?;
    let subtype = body.u16()?;
    if vendor == ONF_EXPERIMENTER && subtype == ONF_COPY_FIELD {
        body.padding(2)?;
        return Ok(read_copy_field(body));
    }
    if vendor != VENDOR {
        return Ok(None);
    }
    match read_modelled(subtype, body)? {
        Some(action) => Ok(Some(action)),
        None => Ok(text::read(subtype, body, nesting).ok().map(Action::opaque)),
    }
}

/// Reads the body that follows the subtype. Returns `None` if the model cannot run the action.
fn read_modelled(subtype: u16, mut body: Reader) -> Decoded<Option<Action>> {
    Ok(match subtype {
        subtype::RESUBMIT => Some(Action::resubmit(body.u16()?, NO_TABLE)),
        subtype::RESUBMIT_TABLE => {
            let in_port = body.u16()?;
            let table = body.u8()?;
            Some(Action::resubmit(in_port, table))
        }
        subtype::SET_TUNNEL => {
            body.padding(2)?;
            Some(Action::set(Field::TunId, body.u32()?.into()))
        }
        subtype::SET_TUNNEL64 => {
            body.padding(SUBTYPE_PADDING)?;
            Some(Action::set(Field::TunId, body.u64()?.into()))
        }
        subtype::SET_QUEUE => {
            body.padding(2)?;
            Some(Action::SetQueue(body.u32()?))
        }
        subtype::REG_MOVE => read_move(body, 0)?,
        subtype::REG_LOAD => {
            let to = BitRange::read_packed(&mut body)?;
            let value = body.u64()?;
            to.slice().and_then(|to| Action::load(to, value.into()))
        }
        subtype::REG_LOAD2 => oxm::read_set_field(&mut body)?,
        subtype::DEC_TTL | subtype::DEC_TTL_CNT_IDS => Some(Action::DecTtl),
        // Open vSwitch uses the next few only over OpenFlow 1.0, which has no such actions.
        subtype::PUSH_MPLS => Some(Action::PushMpls(body.u16()?)),
        subtype::POP_MPLS => Some(Action::PopMpls(body.u16()?)),
        subtype::SET_MPLS_TTL => Some(Action::set(Field::MplsTtl, body.u8()?.into())),
        subtype::DEC_MPLS_TTL => Some(Action::DecMplsTtl),
        subtype::SET_MPLS_TC => Some(Action::set(Field::MplsTc, body.u8()?.into())),
        subtype::SET_MPLS_LABEL => {
            body.padding(2)?;
            Some(Action::set(Field::MplsLabel, body.u32()?.into()))
        }
        subtype::WRITE_METADATA => {
            body.padding(SUBTYPE_PADDING)?;
            let value = body.u64()?;
            Some(Action::set_masked(
                Field::Metadata,
                value.into(),
                body.u64()?.into(),
            ))
        }
        subtype::CONTROLLER => {
            let max_len = body.u16()?;
            let id = body.u16()?;
            let reason = body.u8()?;
            (reason == REASON_ACTION).then_some(Action::Controller { max_len, id })
        }
        _ => None,
    })
}

/// Reads a `move`, with `padding` bytes before its two fields. Returns `None` if either field is
/// outside the model.
fn read_move(body: Reader, padding: usize) -> Decoded<Option<Action>> {
    let (from, to) = BitRange::read_source_and_destination(body, padding)?;
    let Some(from) = from.slice() else {
        return Ok(None);
    };
    Ok(to.slice().and_then(|to| Action::copy(from, to)))
}
