//! The payload by which a probe is known again, whatever became of its header.

use crate::forward::Emission;
use crate::header::{Header, frame};

/// The relay application looks for the same bytes, equally far in.
const MAGIC: [u8; 8] = *b"\xf0\x9bofprb\x01";
const SEARCH_DEPTH: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag {
    pub run: u32,
    pub serial: u32,
}

impl Tag {
    /// The payload that takes even a bare Ethernet header to the minimum frame size.
    pub const SHORTEST_PAYLOAD: usize = 46;
    const SIZE: usize = 16;

    /// The frame with this header and tag, and a payload of at least `payload_length` bytes.
    pub fn frame(self, header: &Header, payload_length: usize) -> Vec<u8> {
        let mut payload = [
            &MAGIC[..],
            &self.run.to_be_bytes(),
            &self.serial.to_be_bytes(),
        ]
        .concat();
        payload.resize(payload_length.max(Tag::SHORTEST_PAYLOAD), 0);
        frame::build(header, &payload)
    }

    pub fn find(frame: &[u8]) -> Option<Tag> {
        let start =
            memchr::memmem::find(&frame[..frame.len().min(SEARCH_DEPTH)], &MAGIC)? + MAGIC.len();
        let numbers = frame::number(frame.get(start..start + 8)?);
        Some(Tag {
            run: (numbers >> 32) as u32,
            serial: numbers as u32,
        })
    }
}

impl Emission {
    /// Whether controller connections with this id get the copy, and enough of it to read the tag.
    pub fn is_recognisable_to(&self, controller_id: u16) -> bool {
        self.controller_id == controller_id
            && usize::from(self.max_len) >= frame::length(&self.header, Tag::SIZE)
    }
}
