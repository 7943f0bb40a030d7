//! Encodes the extensions that ofprobe sends.

use bytes::BufMut;

use super::bit_range::WIDTH_BITS;
use super::constants::{
    EXPERIMENTER_ACTION, NO_TABLE, REASON_ACTION, SET_CONTROLLER_ID, SUBTYPE_PADDING, VENDOR,
    subtype,
};
use crate::model::{Action, PortNo, Slice};
use crate::openflow::oxm::{put_field, put_field_header};
use crate::openflow::wire::{Encoded, Inexpressible, put_padding, put_tlv};

fn put_subtype<T>(out: &mut Vec<u8>, subtype: u16, put_body: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    put_tlv(out, EXPERIMENTER_ACTION, |out| {
        out.put_u32(VENDOR);
        out.put_u16(subtype);
        put_body(out)
    })
}

/// Writes an action for which the connection's version of OpenFlow has no standard form.
pub(crate) fn put_action(out: &mut Vec<u8>, action: &Action) -> Encoded {
    match *action {
        Action::Controller { max_len, id } => put_controller(out, max_len, id),
        Action::SetField { field, value, mask } => {
            put_subtype(out, subtype::REG_LOAD2, |out| {
                put_field(out, field, value, mask)
            });
        }
        Action::Load { to, value } => put_load(out, to, value)?,
        Action::Move { from, to } => put_move(out, from, to)?,
        Action::Resubmit { port, table } => {
            let port = port
                .unwrap_or(PortNo::IN_PORT)
                .to_short()
                .ok_or(Inexpressible)?;
            put_subtype(out, subtype::RESUBMIT_TABLE, |out| {
                out.put_u16(port);
                out.put_u8(table.map_or(NO_TABLE, |table| table.0));
            });
        }
        Action::PushMpls(ethertype) => {
            put_subtype(out, subtype::PUSH_MPLS, |out| out.put_u16(ethertype))
        }
        Action::PopMpls(ethertype) => {
            put_subtype(out, subtype::POP_MPLS, |out| out.put_u16(ethertype))
        }
        Action::DecTtl => put_subtype(out, subtype::DEC_TTL, |_| {}),
        Action::DecMplsTtl => put_subtype(out, subtype::DEC_MPLS_TTL, |_| {}),
        Action::SetQueue(queue) => put_subtype(out, subtype::SET_QUEUE, |out| {
            put_padding(out, 2);
            out.put_u32(queue);
        }),
        Action::Opaque(ref opaque) if opaque.name() == "pop_queue" => {
            put_subtype(out, subtype::POP_QUEUE, |_| {})
        }
        Action::Output(_)
        | Action::Group(_)
        | Action::PushVlan(_)
        | Action::PopVlan
        | Action::Opaque(_) => return Err(Inexpressible),
    }
    Ok(())
}

fn put_load(out: &mut Vec<u8>, to: Slice, value: u128) -> Encoded {
    if to.bits > u64::BITS {
        return Err(Inexpressible);
    }
    put_subtype(out, subtype::REG_LOAD, |out| {
        out.put_u16((to.start << WIDTH_BITS | (to.bits - 1)) as u16);
        put_field_header(out, to.field)?;
        out.put_u64(value as u64);
        Ok(())
    })
}

fn put_move(out: &mut Vec<u8>, from: Slice, to: Slice) -> Encoded {
    put_subtype(out, subtype::REG_MOVE, |out| {
        put_move_body(out, from, to, 0)
    })
}

/// Writes the body of a copy-field action, which is the standard form of `move`.
pub(crate) fn put_copy_field(out: &mut Vec<u8>, from: Slice, to: Slice) -> Encoded {
    put_move_body(out, from, to, 2)
}

/// Writes the two ranges of a `move`, with `padding` bytes before its two fields.
fn put_move_body(out: &mut Vec<u8>, from: Slice, to: Slice, padding: usize) -> Encoded {
    out.put_u16(from.bits as u16);
    out.put_u16(from.start as u16);
    out.put_u16(to.start as u16);
    put_padding(out, padding);
    put_field_header(out, from.field)?;
    put_field_header(out, to.field)
}

/// Writes a `clone` action around the actions that `put_actions` writes.
pub(crate) fn put_clone(out: &mut Vec<u8>, put_actions: impl FnOnce(&mut Vec<u8>)) {
    put_subtype(out, subtype::CLONE, |out| {
        put_padding(out, SUBTYPE_PADDING);
        put_actions(out);
    });
}

/// Writes an action that sends the packet only to the controller connections with this id.
///
/// A bare `controller(id=)` would make Ryu fail every `/stats/flow` request for the switch. Inside
/// a `clone`, Ryu passes over it.
fn put_controller(out: &mut Vec<u8>, max_len: u16, id: u16) {
    put_clone(out, |out| {
        put_subtype(out, subtype::CONTROLLER, |out| {
            out.put_u16(max_len);
            out.put_u16(id);
            out.put_u8(REASON_ACTION);
        });
    });
}

/// Writes the body of the experimenter message that gives a connection its controller id.
pub(crate) fn put_set_controller_id(out: &mut Vec<u8>, id: u16) {
    out.put_u32(VENDOR);
    out.put_u32(SET_CONTROLLER_ID);
    put_padding(out, 6);
    out.put_u16(id);
}
