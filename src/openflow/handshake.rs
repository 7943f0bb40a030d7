//! The messages that open a direct connection and keep it open.

use bytes::BufMut;

use super::wire::{Head, Malformed, Reader};
use super::{VERSION, kind, nicira};
use crate::model::{Dpid, PortNo};

pub(crate) const HELLO: u8 = 0;
pub(crate) const ECHO_REQUEST: u8 = 2;
const ECHO_REPLY: u8 = 3;
const EXPERIMENTER: u8 = 4;
const FEATURES_REQUEST: u8 = 5;
pub(crate) const FEATURES_REPLY: u8 = 6;
const GET_CONFIG_REQUEST: u8 = 7;
pub(crate) const GET_CONFIG_REPLY: u8 = 8;
const SET_CONFIG: u8 = 9;
const VERSION_BITMAP: u16 = 1;
const SET_CONTROLLER_ID: u32 = 20;

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [
        &[VERSION, kind],
        &((Head::SIZE + body.len()) as u16).to_be_bytes()[..],
        &[0; 4],
        body,
    ]
    .concat()
}

fn body(message: &[u8]) -> Reader<'_> {
    Reader(message.get(Head::SIZE..).unwrap_or_default())
}

/// Offers OpenFlow 1.3 and no other version.
pub(crate) fn hello() -> Vec<u8> {
    message(
        HELLO,
        &[0, VERSION_BITMAP as u8, 0, 8, 0, 0, 0, 1 << VERSION],
    )
}

pub(crate) fn offers_our_version(hello: &[u8]) -> bool {
    let mut elements = body(hello);
    while let Ok(mut element) = elements.sized(2) {
        let _ = elements.skip(element.0.len().next_multiple_of(8) - element.0.len());
        if element.u16() == Ok(VERSION_BITMAP) {
            return element
                .skip(2)
                .and_then(Reader::u32)
                .is_ok_and(|versions| versions >> VERSION & 1 == 1);
        }
    }
    hello.first().is_some_and(|&highest| highest >= VERSION)
}

pub(crate) fn echo_reply(request: &[u8]) -> Vec<u8> {
    request
        .iter()
        .enumerate()
        .map(|(at, &byte)| if at == 1 { ECHO_REPLY } else { byte })
        .collect()
}

pub(crate) fn barrier() -> Vec<u8> {
    message(kind::BARRIER_REQUEST, &[])
}

pub(crate) fn ask_features_and_config() -> Vec<u8> {
    [
        message(FEATURES_REQUEST, &[]),
        message(GET_CONFIG_REQUEST, &[]),
    ]
    .concat()
}

/// What a switch says about itself and the connection.
pub(crate) struct Features {
    pub dpid: Dpid,
    /// Whether this is the switch's main connection, and not an auxiliary one.
    pub is_main: bool,
}

pub(crate) fn features(reply: &[u8]) -> Result<Features, Malformed> {
    let mut body = body(reply);
    Ok(Features {
        dpid: Dpid(body.u64()?),
        is_main: body.skip(5)?.u8()? == 0,
    })
}

/// Asks for whole packet-ins. The flags say how the switch treats fragments, and stay as they are.
pub(crate) fn enable_packet_ins(config_reply: &[u8]) -> Result<Vec<u8>, Malformed> {
    Ok(message(
        SET_CONFIG,
        &[body(config_reply).take(2)?, &[0xff, 0xff]].concat(),
    ))
}

/// A packet-out that does nothing, and that only Open vSwitch 2.7 and later accepts.
pub(crate) fn try_clone() -> Vec<u8> {
    let mut body = Vec::new();
    [u32::MAX, PortNo::CONTROLLER.0, 16 << 16, 0]
        .into_iter()
        .for_each(|word| body.put_u32(word));
    nicira::put_clone(&mut body, |_| {});
    body.put_bytes(0, 60);
    message(kind::PACKET_OUT, &body)
}

/// From now on the connection gets only the packet-ins addressed to this id.
pub(crate) fn set_controller_id(id: u16) -> Vec<u8> {
    message(
        EXPERIMENTER,
        &[nicira::VENDOR, SET_CONTROLLER_ID, 0, id.into()]
            .map(u32::to_be_bytes)
            .concat(),
    )
}
