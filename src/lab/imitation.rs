//! Edits the messages of a switch and of its controllers, so that the switch seems to have quirks.
//!
//! The quirks that edit the body of a message do so only in OpenFlow 1.3.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::multipart::{FLAGS_OFFSET, MORE_FLAG, Part};
use super::quirk::Quirk;
use crate::model::{Cookie, PortNo};
use crate::openflow::{self, Head, Request, Version, kind, multipart};

const QUEUE_DELAY: Duration = Duration::from_millis(60);
/// A packet-in of more bytes than this holds a probe, and not a frame that tests a link.
const LARGE_PACKET_IN: usize = 200;
const PACKET_IN_REASON: usize = 14;
const PACKET_IN_COOKIE: Range<usize> = 16..24;
/// Where a packet-out has the type of its first action, and the port if that is an output.
const PACKET_OUT_ACTION: Range<usize> = 24..26;
const PACKET_OUT_PORT: Range<usize> = 28..32;
const FLOW_MOD_COOKIE_MASK: Range<usize> = 16..24;
const FLOW_REQUEST_COOKIE_MASK: Range<usize> = 40..48;
/// The type of a vendor's action.
const EXPERIMENTER: [u8; 2] = [0xff; 2];
/// `OFPET_BAD_ACTION`, with `OFPBAC_BAD_EXP_TYPE` and with `OFPBAC_BAD_OUT_PORT`.
const BAD_EXP_TYPE: [u8; 4] = [0, 2, 0, 3];
const BAD_OUT_PORT: [u8; 4] = [0, 2, 0, 4];
const OTHER_MAKER: &[u8] = b"ofprobe lab\0";

/// What the proxy does with one message.
pub(super) enum Handling {
    Forward(Vec<u8>),
    ForwardAfter(Duration, Vec<u8>),
    /// The switch never sees the message, and seems to give this answer.
    Answer(Vec<u8>),
    Discard,
    HangUp,
    /// The switch hangs up on all its controllers, until the faults are cleared.
    Crash,
}

#[derive(Default)]
pub(super) struct Imitation {
    pub quirks: BTreeSet<Quirk>,
}

impl Imitation {
    fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    fn only_version(&self) -> Option<u8> {
        self.quirks.iter().find_map(|quirk| quirk.only_version())
    }

    pub fn edit_request(&self, head: Head, mut message: Vec<u8>) -> Handling {
        if head.kind == kind::HELLO
            && let Some(version) = self.only_version()
        {
            if head.version < version {
                return Handling::HangUp;
            }
            return Handling::Forward(bare_hello(version));
        }
        if head.kind == kind::EXPERIMENTER && self.has(Quirk::OtherMaker) {
            return Handling::Crash;
        }
        if head.version != Version::V13.number() {
            return Handling::Forward(message);
        }
        if head.kind == kind::PACKET_OUT {
            return self.edit_packet_out(head, message);
        }
        if head.kind == kind::FLOW_MOD {
            message = self.with_real_actions(head, &message).unwrap_or(message);
        }
        if self.has(Quirk::NoCookieFilter) {
            if head.kind == kind::FLOW_MOD {
                fill(&mut message, FLOW_MOD_COOKIE_MASK, 0);
            } else if Part::of(&message).is_some_and(|part| part.kind == multipart::FLOW) {
                fill(&mut message, FLOW_REQUEST_COOKIE_MASK, 0);
            }
        }
        Handling::Forward(message)
    }

    fn edit_packet_out(&self, head: Head, message: Vec<u8>) -> Handling {
        let is_extension = message.get(PACKET_OUT_ACTION) == Some(&EXPERIMENTER);
        let goes_to_tables = message.get(PACKET_OUT_PORT) == Some(&PortNo::TABLE.0.to_be_bytes());
        if is_extension && self.has(Quirk::OtherMaker) {
            Handling::Crash
        } else if is_extension && self.has(Quirk::NoClone) {
            Handling::Answer(error(head, BAD_EXP_TYPE))
        } else if goes_to_tables && self.has(Quirk::NoTablePort) {
            Handling::Answer(error(head, BAD_OUT_PORT))
        } else {
            Handling::Forward(message)
        }
    }

    /// Returns a flow-mod that adds the rule as the switch would run it, if that is any different.
    fn with_real_actions(&self, head: Head, flow_mod: &[u8]) -> Option<Vec<u8>> {
        let written = openflow::added_rule(flow_mod).ok()??;
        let mut real = written.clone();
        for quirk in &self.quirks {
            real.instructions = quirk.real_instructions(&real.instructions);
        }
        if real == written {
            return None;
        }
        let mut message = Vec::new();
        Request::Add(real)
            .encode(Version::V13, head.xid, &mut message)
            .ok()?;
        Some(message)
    }

    pub fn edit_reply(&self, head: Head, mut message: Vec<u8>) -> Handling {
        if head.kind == kind::HELLO
            && let Some(version) = self.only_version()
        {
            return Handling::Forward(bare_hello(version));
        }
        if head.kind == kind::PACKET_IN && head.version == Version::V13.number() {
            return self.edit_packet_in(message);
        }
        if let Some(part) = Part::of(&message) {
            let body_start = message.len() - part.body.len();
            if part.kind == multipart::DESC
                && self.has(Quirk::OtherMaker)
                && let Some(maker) = message[body_start..].get_mut(..OTHER_MAKER.len())
            {
                maker.copy_from_slice(OTHER_MAKER);
            }
            if self.has(Quirk::NoMoreFlag) {
                message[FLAGS_OFFSET] &= !MORE_FLAG;
            }
        }
        Handling::Forward(message)
    }

    fn edit_packet_in(&self, mut message: Vec<u8>) -> Handling {
        let Some(Ok(cookie)) = message.get(PACKET_IN_COOKIE).map(<[u8; 8]>::try_from) else {
            return Handling::Forward(message);
        };
        let is_operators = Cookie(u64::from_be_bytes(cookie)).run().is_none();
        let looks_like_miss = is_operators && self.has(Quirk::PacketInsAsMisses);
        if looks_like_miss {
            message[PACKET_IN_REASON] = 0;
        }
        if looks_like_miss || self.has(Quirk::NoCookies) {
            fill(&mut message, PACKET_IN_COOKIE, 0xff);
        }
        if message.len() > LARGE_PACKET_IN && self.has(Quirk::SlowQueue) {
            return Handling::ForwardAfter(QUEUE_DELAY, message);
        }
        Handling::Forward(message)
    }
}

fn fill(message: &mut [u8], range: Range<usize>, byte: u8) {
    if let Some(bytes) = message.get_mut(range) {
        bytes.fill(byte);
    }
}

/// A hello that names only its highest version.
fn bare_hello(version: u8) -> Vec<u8> {
    vec![version, kind::HELLO, 0, Head::SIZE as u8, 0, 0, 0, 0]
}

/// The error that answers a request.
fn error(request: Head, type_and_code: [u8; 4]) -> Vec<u8> {
    let length = (Head::SIZE + type_and_code.len()) as u8;
    let start = [request.version, kind::ERROR, 0, length];
    [start, request.xid.to_be_bytes(), type_and_code].concat()
}
