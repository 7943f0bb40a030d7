//! The messages that open a direct connection and keep it alive.

use bytes::BufMut;

pub(crate) use super::constants::kind::{ECHO_REQUEST, FEATURES_REPLY, GET_CONFIG_REPLY, HELLO};
use super::constants::{HELLO_VERSION_BITMAP, VERSION, WHOLE_PACKET, kind};
use super::encode::put_packet_out_start;
use crate::model::{Dpid, PortNo};
use crate::openflow::nicira;
use crate::openflow::wire::{Head, Malformed, Reader, put_message, put_tlv};

/// The bit that stands for OpenFlow 1.3 in a bitmap of versions.
const OUR_VERSION_BIT: u32 = 1 << VERSION;
/// The length of the shortest Ethernet frame, without its checksum.
const SHORTEST_FRAME: usize = 60;

/// Builds a message. The handshake tells replies apart by their types, so the xid is always zero.
fn message(kind: u8, put_body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    put_message(&mut out, VERSION, kind, 0, put_body);
    out
}

fn empty_message(kind: u8) -> Vec<u8> {
    message(kind, |_| {})
}

fn body_of(message: &[u8]) -> Reader<'_> {
    Reader::new(message.get(Head::SIZE..).unwrap_or_default())
}

/// Builds a hello that offers OpenFlow 1.3 and no other version.
pub(crate) fn hello() -> Vec<u8> {
    message(HELLO, |out| {
        put_tlv(out, HELLO_VERSION_BITMAP, |out| {
            out.put_u32(OUR_VERSION_BIT)
        });
    })
}

/// Whether a switch's hello offers OpenFlow 1.3.
pub(crate) fn offers_our_version(hello: &[u8]) -> bool {
    let mut elements = body_of(hello);
    while let Ok(mut element) = elements.tlv() {
        if element.kind == HELLO_VERSION_BITMAP {
            return element
                .body
                .u32()
                .is_ok_and(|versions| versions & OUR_VERSION_BIT != 0);
        }
        // The last element may lack its padding.
        let _ = elements.padding_after(element.whole.len());
    }
    // Without a bitmap, the header gives the highest version that the switch speaks.
    hello.first().is_some_and(|&highest| highest >= VERSION)
}

/// Builds the answer to an echo request, which is the same message with another type.
pub(crate) fn echo_reply(request: &[u8]) -> Vec<u8> {
    let mut reply = request.to_vec();
    if let Some(message_type) = reply.get_mut(Head::KIND_OFFSET) {
        *message_type = kind::ECHO_REPLY;
    }
    reply
}

pub(crate) fn barrier() -> Vec<u8> {
    empty_message(kind::BARRIER_REQUEST)
}

/// Builds a features request, followed by a get-config request.
pub(crate) fn ask_features_and_config() -> Vec<u8> {
    let mut requests = empty_message(kind::FEATURES_REQUEST);
    requests.extend(empty_message(kind::GET_CONFIG_REQUEST));
    requests
}

/// What a switch says about itself and the connection.
pub(crate) struct Features {
    pub dpid: Dpid,
    /// Whether this is the switch's main connection, and not an auxiliary one.
    pub is_main: bool,
}

/// Decodes a features reply: `ofp_switch_features`.
pub(crate) fn features(reply: &[u8]) -> Result<Features, Malformed> {
    let mut body = body_of(reply);
    let dpid = Dpid(body.u64()?);
    body.skip::<u32>()?; // n_buffers
    body.skip::<u8>()?; // n_tables
    let auxiliary_id = body.u8()?;
    Ok(Features {
        dpid,
        is_main: auxiliary_id == 0,
    })
}

/// Builds a set-config that asks for whole packets in packet-ins. The flags say how the switch
/// treats fragments, so they are copied from its get-config reply.
pub(crate) fn enable_packet_ins(config_reply: &[u8]) -> Result<Vec<u8>, Malformed> {
    let flags = body_of(config_reply).u16()?;
    Ok(message(kind::SET_CONFIG, |out| {
        out.put_u16(flags);
        out.put_u16(WHOLE_PACKET);
    }))
}

/// Builds a packet-out with an empty `clone` action. It does nothing, and only Open vSwitch 2.7
/// and later accepts it.
pub(crate) fn try_clone() -> Vec<u8> {
    let mut actions = Vec::new();
    nicira::put_clone(&mut actions, |_| {});
    message(kind::PACKET_OUT, |out| {
        put_packet_out_start(out, PortNo::CONTROLLER, actions.len() as u16);
        out.extend(actions);
        out.put_bytes(0, SHORTEST_FRAME);
    })
}

/// Builds the message after which a connection gets only the packet-ins addressed to this id.
pub(crate) fn set_controller_id(id: u16) -> Vec<u8> {
    message(kind::EXPERIMENTER, |out| {
        nicira::put_set_controller_id(out, id)
    })
}
