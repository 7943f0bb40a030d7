//! Hands each message to the code for its version.

use super::error::OfpError;
use super::reply::Reply;
use super::request::Request;
use super::v13::constants::kind;
use super::version::Version;
use super::wire::{Encoded, Head, Malformed, Reader};
use super::{v10, v13, v14, v15};

impl Request {
    /// Appends the message to `out`, with this transaction id. If the version has no way to say
    /// it, nothing is appended.
    pub fn encode(&self, version: Version, xid: u32, out: &mut Vec<u8>) -> Encoded {
        let start = out.len();
        let outcome = match version {
            Version::V10 => v10::encode::put_request(out, xid, self),
            Version::V13 | Version::V14 => v13::encode::put_request(out, version, xid, self),
            Version::V15 => v15::encode::put_request(out, xid, self),
        };
        if outcome.is_err() {
            out.truncate(start);
        }
        outcome
    }
}

impl Reply {
    /// Decodes one whole message, in the version that its header names.
    pub fn decode(message: &[u8]) -> Result<Reply, Malformed> {
        let head = Head::of(message)?;
        let mut body = Reader::new(Reader::new(message).take(head.length)?);
        body.take(Head::SIZE)?;
        let version = Version::from_number(head.version);
        // An error is read in any version, since it may say that the versions do not agree.
        if head.kind == kind::ERROR {
            return Ok(Reply::Error(OfpError {
                is_of_v10: version == Some(Version::V10),
                kind: body.u16()?,
                code: body.u16()?,
            }));
        }
        match version {
            Some(Version::V10) => v10::decode::read_reply(head.kind, body),
            Some(Version::V13) => v13::decode::read_reply(head.kind, body, v13::decode::read_stats),
            Some(Version::V14) => v13::decode::read_reply(head.kind, body, v14::read_stats),
            Some(Version::V15) => v13::decode::read_reply(head.kind, body, v15::decode::read_stats),
            None => Err(Malformed("it is not OpenFlow 1.0, 1.3, 1.4 or 1.5")),
        }
    }
}
