//! The payload by which ofprobe recognises its own frames, however their headers were rewritten.

use crate::forward::Emission;
use crate::header::{Header, frame};

/// The first bytes of the payload. The relay looks for the same bytes, to the same depth.
const MAGIC: [u8; 8] = *b"\xf0\x9bofprb\x01";
/// The magic bytes lie within this many bytes of the start of a frame.
const SEARCH_DEPTH: usize = 128;

/// Says which run sent a frame, and which of that run's frames it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PayloadId {
    pub run: u32,
    pub serial: u32,
}

impl PayloadId {
    /// With this payload, even a bare Ethernet header makes a frame of the minimum size.
    pub const SHORTEST_PAYLOAD: usize = 46;
    /// The length of the magic bytes, the run id and the serial number together.
    const LENGTH: usize = 16;

    /// Builds a frame with this header and id, and a payload of at least `payload_length` bytes.
    pub fn frame(self, header: &Header, payload_length: usize) -> Vec<u8> {
        let length = payload_length.max(PayloadId::SHORTEST_PAYLOAD);
        let mut payload = Vec::with_capacity(length);
        payload.extend(MAGIC);
        payload.extend(self.run.to_be_bytes());
        payload.extend(self.serial.to_be_bytes());
        payload.resize(length, 0);
        frame::build(header, &payload)
    }

    /// Reads the id of a frame. `None` if the frame is not one of ofprobe's.
    pub fn find(frame: &[u8]) -> Option<PayloadId> {
        let searched = &frame[..frame.len().min(SEARCH_DEPTH)];
        let start = memchr::memmem::find(searched, &MAGIC)?;
        let (run, rest) = frame[start + MAGIC.len()..].split_first_chunk()?;
        let serial = rest.first_chunk()?;
        Some(PayloadId {
            run: u32::from_be_bytes(*run),
            serial: u32::from_be_bytes(*serial),
        })
    }
}

impl Emission {
    /// Whether this copy to the controller goes to the connections with this id, and is long
    /// enough to hold the id.
    pub fn is_recognisable_to(&self, controller_id: u16) -> bool {
        self.controller_id == controller_id
            && usize::from(self.max_len) >= frame::length(&self.header, PayloadId::LENGTH)
    }
}
