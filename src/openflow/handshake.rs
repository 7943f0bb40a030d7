//! The messages that open a direct connection and keep it alive.

use bytes::BufMut;

use super::v13::constants::{WHOLE_PACKET, kind};
use super::version::Version;
use super::wire::{Head, Malformed, Reader, put_message, put_tlv};
use super::{nicira, v10, v13, v15};
use crate::model::{Dpid, PortNo};

/// `OFPHET_VERSIONBITMAP`: the element of a hello that lists versions.
const VERSION_BITMAP: u16 = 1;
/// The length of the shortest Ethernet frame, without its checksum.
const SHORTEST_FRAME: usize = 60;

/// Builds a message. The handshake tells replies apart by their types, so the xid is always zero.
fn message(version: Version, kind: u8, put_body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    put_message(&mut out, version, kind, 0, put_body);
    out
}

fn body_of(message: &[u8]) -> Reader<'_> {
    Reader::new(message.get(Head::SIZE..).unwrap_or_default())
}

/// Builds a hello that offers these versions.
pub(crate) fn hello(versions: &[Version]) -> Vec<u8> {
    let highest = versions.iter().copied().max().unwrap_or(Version::V10);
    message(highest, kind::HELLO, |out| {
        // A hello of OpenFlow 1.0 has no body.
        if highest != Version::V10 {
            let bitmap = versions.iter().map(|version| 1 << version.number()).sum();
            put_tlv(out, VERSION_BITMAP, |out| out.put_u32(bitmap));
        }
    })
}

/// The versions that a hello offers, by their numbers.
#[derive(Debug)]
pub(crate) enum Offer {
    Exactly(Vec<u8>),
    /// The switch names only its highest version. It may or may not speak the lower ones.
    UpTo(u8),
}

impl Offer {
    pub fn of(hello: &[u8]) -> Offer {
        let mut elements = body_of(hello);
        while let Ok(mut element) = elements.tlv() {
            if element.kind == VERSION_BITMAP
                && let Ok(bitmap) = element.body.u32()
            {
                let numbers = (1..u32::BITS as u8).filter(|number| bitmap >> number & 1 == 1);
                return Offer::Exactly(numbers.collect());
            }
            // The last element may lack its padding.
            let _ = elements.padding_after(element.whole.len());
        }
        Offer::UpTo(hello.first().copied().unwrap_or(0))
    }

    /// The versions that are worth trying, the preferred one first.
    pub fn candidates(&self) -> Vec<Version> {
        let mut versions = Version::ALL.to_vec();
        match self {
            Offer::Exactly(numbers) => {
                versions.retain(|version| numbers.contains(&version.number()))
            }
            Offer::UpTo(highest) => versions.retain(|version| version.number() <= *highest),
        }
        versions
    }

    /// Explains why the switch cannot be used, once every candidate has failed.
    pub fn refusal(&self) -> String {
        match self {
            Offer::Exactly(numbers) => Version::refusal(numbers),
            Offer::UpTo(highest) => Version::refusal(&[*highest]),
        }
    }
}

/// Builds the answer to an echo request, which is the same message with another type.
pub(crate) fn echo_reply(request: &[u8]) -> Vec<u8> {
    let mut reply = request.to_vec();
    if let Some(message_type) = reply.get_mut(Head::KIND_OFFSET) {
        *message_type = kind::ECHO_REPLY;
    }
    reply
}

/// Builds a features request, followed by a get-config request.
pub(crate) fn ask_features_and_config(version: Version) -> Vec<u8> {
    let mut requests = message(version, kind::FEATURES_REQUEST, |_| {});
    requests.extend(message(version, kind::GET_CONFIG_REQUEST, |_| {}));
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
    // In OpenFlow 1.0 that byte is padding.
    let is_v10 = Head::of(reply)?.version == Version::V10.number();
    Ok(Features {
        dpid,
        is_main: is_v10 || auxiliary_id == 0,
    })
}

/// Builds a set-config, without which some switches send a connection no packet-ins.
///
/// A switch may share its configuration between all controllers. So this repeats what the switch
/// gave in its get-config reply, and changes only a `miss_send_len` of zero.
pub(crate) fn enable_packet_ins(
    version: Version,
    config_reply: &[u8],
) -> Result<Vec<u8>, Malformed> {
    let mut config = body_of(config_reply);
    let flags = config.u16()?;
    let miss_send_len = match config.u16()? {
        0 => WHOLE_PACKET,
        length => length,
    };
    Ok(message(version, kind::SET_CONFIG, |out| {
        out.put_u16(flags);
        out.put_u16(miss_send_len);
    }))
}

/// Builds a packet-out with an empty `clone` action. It does nothing, and only Open vSwitch 2.7
/// and later accepts it. It crashes CPqD's switch, so send it only to Open vSwitch.
pub(crate) fn try_clone(version: Version) -> Vec<u8> {
    let mut actions = Vec::new();
    nicira::put_clone(&mut actions, |_| {});
    let length = actions.len() as u16;
    message(version, kind::PACKET_OUT, |out| {
        match version {
            // This cannot fail, since the controller's port has a 16-bit number.
            Version::V10 => _ = v10::encode::put_packet_out_start(out, PortNo::CONTROLLER, length),
            Version::V13 | Version::V14 => {
                v13::encode::put_packet_out_start(out, PortNo::CONTROLLER, length)
            }
            Version::V15 => v15::encode::put_packet_out_start(out, PortNo::CONTROLLER, length),
        }
        out.extend(actions);
        out.put_bytes(0, SHORTEST_FRAME);
    })
}

/// Builds the message after which a connection gets only the packet-ins addressed to this id.
pub(crate) fn set_controller_id(version: Version, id: u16) -> Vec<u8> {
    message(version, kind::EXPERIMENTER, |out| {
        nicira::put_set_controller_id(out, id)
    })
}
