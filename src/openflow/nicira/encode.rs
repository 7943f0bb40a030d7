//! Encodes the few extensions that ofprobe itself sends.

use bytes::BufMut;

use super::constants::{
    EXPERIMENTER_ACTION, REASON_ACTION, SET_CONTROLLER_ID, SUBTYPE_PADDING, VENDOR, WHOLE_PACKET,
    subtype,
};
use crate::openflow::wire::{put_padding, put_tlv};

fn put_action(out: &mut Vec<u8>, subtype: u16, put_body: impl FnOnce(&mut Vec<u8>)) {
    put_tlv(out, EXPERIMENTER_ACTION, |out| {
        out.put_u32(VENDOR);
        out.put_u16(subtype);
        put_body(out);
    });
}

/// Writes a `clone` action around the actions that `put_actions` writes.
pub(crate) fn put_clone(out: &mut Vec<u8>, put_actions: impl FnOnce(&mut Vec<u8>)) {
    put_action(out, subtype::CLONE, |out| {
        put_padding(out, SUBTYPE_PADDING);
        put_actions(out);
    });
}

/// Writes an action that sends the packet only to the controller connections with this id.
///
/// A bare `controller(id=)` would make Ryu fail every `/stats/flow` request for the switch. Inside
/// a `clone`, Ryu passes over it.
pub(crate) fn put_controller(out: &mut Vec<u8>, id: u16) {
    put_clone(out, |out| {
        put_action(out, subtype::CONTROLLER, |out| {
            out.put_u16(WHOLE_PACKET);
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
