//! The layout of OpenFlow 1.3 multipart messages, for the parts of the lab that edit them.

use std::ops::Range;

use crate::model::Rule;
use crate::openflow::{self, Malformed};

pub(super) const HEAD_BYTES: usize = 16;
/// Where the head holds the length of the message.
const LENGTH: Range<usize> = 2..4;
/// Where the head holds the multipart type, in two bytes.
const TYPE_OFFSET: usize = 8;
/// The byte of the head that holds [`MORE_FLAG`].
const FLAGS_OFFSET: usize = 11;
const MORE_FLAG: u8 = 1;
const MAX_BODY_BYTES: usize = u16::MAX as usize - HEAD_BYTES;

/// Where a flow entry holds its age.
pub(super) const FLOW_AGE: Range<usize> = 4..12;
/// Where a flow entry holds its packet and byte counts.
pub(super) const FLOW_COUNTS: Range<usize> = 32..48;

/// One rule of a flow dump.
pub(crate) struct FlowEntry {
    pub rule: Rule,
    /// The entry as the switch sent it.
    pub(super) bytes: Vec<u8>,
}

/// One part of a multipart request or reply.
pub(super) struct Part<'a> {
    head: &'a [u8; HEAD_BYTES],
    pub kind: u16,
    /// Whether another part follows.
    pub more: bool,
    pub body: &'a [u8],
}

impl<'a> Part<'a> {
    pub fn of(message: &'a [u8]) -> Option<Part<'a>> {
        let (head, body) = message.split_first_chunk::<HEAD_BYTES>()?;
        Some(Part {
            head,
            kind: u16::from_be_bytes([head[TYPE_OFFSET], head[TYPE_OFFSET + 1]]),
            more: head[FLAGS_OFFSET] & MORE_FLAG != 0,
            body,
        })
    }

    /// Decodes the body as a list of flow entries.
    pub fn flow_entries(&self) -> Result<Vec<FlowEntry>, Malformed> {
        let mut entries = Vec::new();
        let mut rest = self.body;
        while !rest.is_empty() {
            let (rule, bytes) = openflow::flow_entry(&mut rest)?;
            entries.push(FlowEntry {
                rule,
                bytes: bytes.to_vec(),
            });
        }
        Ok(entries)
    }

    /// Encodes this part with other entries. If they do not fit in one message, it makes several.
    pub fn with_entries(&self, entries: &[Vec<u8>]) -> Vec<u8> {
        let mut messages = Vec::new();
        let mut body = Vec::new();
        for entry in entries {
            if body.len() + entry.len() > MAX_BODY_BYTES {
                self.append_message(&mut messages, &body, true);
                body.clear();
            }
            body.extend(entry);
        }
        self.append_message(&mut messages, &body, self.more);
        messages
    }

    fn append_message(&self, messages: &mut Vec<u8>, body: &[u8], more: bool) {
        let mut head = *self.head;
        let length = (HEAD_BYTES + body.len()) as u16;
        head[LENGTH].copy_from_slice(&length.to_be_bytes());
        if more {
            head[FLAGS_OFFSET] |= MORE_FLAG;
        }
        messages.extend(head);
        messages.extend(body);
    }
}
