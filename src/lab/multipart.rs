//! The layout of messages with statistics, for the parts of the lab that edit them.

use std::ops::Range;

use crate::openflow::{DumpFormat, Head, VENDOR_STATS, Version, kind, multipart, v10_kind};

/// Where the head holds the length of the message.
const LENGTH: Range<usize> = 2..4;
/// Where the head holds the type of the statistics, in two bytes.
const TYPE_OFFSET: usize = 8;
/// The byte of the head that holds [`MORE_FLAG`].
pub(super) const FLAGS_OFFSET: usize = 11;
pub(super) const MORE_FLAG: u8 = 1;

/// One part of a request for statistics, or of the reply.
pub(super) struct Part<'a> {
    head: &'a [u8],
    pub version: Version,
    pub kind: u16,
    /// Whether another part follows.
    pub more: bool,
    pub body: &'a [u8],
}

impl<'a> Part<'a> {
    /// Returns `None` if the message is of another type.
    pub fn of(message: &'a [u8]) -> Option<Part<'a>> {
        let head = Head::of(message).ok()?;
        let version = Version::from_number(head.version)?;
        let stats_kind = u16::from_be_bytes(*message.get(TYPE_OFFSET..)?.first_chunk()?);
        let head_bytes = match (version, head.kind) {
            (Version::V10, v10_kind::STATS_REQUEST | v10_kind::STATS_REPLY)
                if stats_kind == VENDOR_STATS =>
            {
                24
            }
            (Version::V10, v10_kind::STATS_REQUEST | v10_kind::STATS_REPLY) => 12,
            (Version::V10, _) => return None,
            (_, kind::MULTIPART_REQUEST | kind::MULTIPART_REPLY) => 16,
            _ => return None,
        };
        let (head, body) = message.split_at_checked(head_bytes)?;
        Some(Part {
            head,
            version,
            kind: stats_kind,
            more: head[FLAGS_OFFSET] & MORE_FLAG != 0,
            body,
        })
    }

    /// The format of the entries, if this is a part of a flow dump.
    pub fn dump_format(&self) -> Option<DumpFormat> {
        match (self.version, self.kind) {
            (version, multipart::FLOW) => Some(DumpFormat::Standard(version)),
            // Open vSwitch has other vendor statistics too, but its flow dump has subtype zero.
            (Version::V10, VENDOR_STATS) if self.head[16..20] == [0; 4] => Some(DumpFormat::Nicira),
            _ => None,
        }
    }

    /// Encodes this part with other entries. If they do not fit in one message, it makes several.
    pub fn with_entries(&self, entries: &[Vec<u8>]) -> Vec<u8> {
        let mut messages = Vec::new();
        let mut body = Vec::new();
        for entry in entries {
            if self.head.len() + body.len() + entry.len() > usize::from(u16::MAX) {
                self.append_message(&mut messages, &body, true);
                body.clear();
            }
            body.extend(entry);
        }
        self.append_message(&mut messages, &body, self.more);
        messages
    }

    fn append_message(&self, messages: &mut Vec<u8>, body: &[u8], more: bool) {
        let mut head = self.head.to_vec();
        let length = (head.len() + body.len()) as u16;
        head[LENGTH].copy_from_slice(&length.to_be_bytes());
        if more {
            head[FLAGS_OFFSET] |= MORE_FLAG;
        }
        messages.extend(head);
        messages.extend(body);
    }
}
