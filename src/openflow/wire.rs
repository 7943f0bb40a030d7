//! Reading with bounds checks, writing with length fields, and the header of every message.

use bytes::BufMut;

use super::version::Version;
use crate::header::frame;

/// Structures are padded to a multiple of this many bytes.
const ALIGNMENT: usize = 8;
/// The size of the type and the length with which an action, an instruction or a match starts.
const TYPE_AND_LENGTH: usize = 4;
/// Where the length is in a message header, and in any structure that starts with a type.
const LENGTH_OFFSET: usize = 2;

/// A message that breaks the format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed OpenFlow message: {0}")]
pub(crate) struct Malformed(pub &'static str);

pub(super) type Decoded<T> = Result<T, Malformed>;

/// A request for which the connection's version of OpenFlow has no encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inexpressible;

pub(super) type Encoded = Result<(), Inexpressible>;

/// The bytes that are still to be read. All numbers are big-endian.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(&'a [u8]);

/// A structure that starts with a 16-bit type and a 16-bit length, such as an action.
pub(super) struct Tlv<'a> {
    pub kind: u16,
    /// What follows the type and the length.
    pub body: Reader<'a>,
    /// All the bytes that the length counts.
    pub whole: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Reader<'a> {
        Reader(bytes)
    }

    /// The bytes that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the next `length` bytes.
    pub fn take(&mut self, length: usize) -> Decoded<&'a [u8]> {
        self.0
            .split_off(..length)
            .ok_or(Malformed("it ends too early"))
    }

    /// Passes over a field that ofprobe does not use, given as its type.
    pub fn skip<T>(&mut self) -> Decoded<()> {
        self.padding(size_of::<T>())
    }

    /// Passes over `length` bytes of padding.
    pub fn padding(&mut self, length: usize) -> Decoded<()> {
        self.take(length)?;
        Ok(())
    }

    /// Passes over the padding that follows a structure of this length.
    pub fn padding_after(&mut self, length: usize) -> Decoded<()> {
        self.padding(length.next_multiple_of(ALIGNMENT) - length)
    }

    /// Reads a number of `length` bytes.
    pub fn number(&mut self, length: usize) -> Decoded<u128> {
        self.take(length).map(frame::number)
    }

    pub fn u8(&mut self) -> Decoded<u8> {
        Ok(self.number(1)? as u8)
    }

    pub fn u16(&mut self) -> Decoded<u16> {
        Ok(self.number(2)? as u16)
    }

    pub fn u32(&mut self) -> Decoded<u32> {
        Ok(self.number(4)? as u32)
    }

    pub fn u64(&mut self) -> Decoded<u64> {
        Ok(self.number(8)? as u64)
    }

    /// Reads a string that is padded with zeros to `length` bytes.
    pub fn text(&mut self, length: usize) -> Decoded<String> {
        let mut parts = self.take(length)?.split(|&byte| byte == 0);
        Ok(String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned())
    }

    /// Takes a structure whose own length is the 16 bits at `offset`.
    pub fn sized(&mut self, offset: usize) -> Decoded<Reader<'a>> {
        let mut ahead = *self;
        ahead.take(offset)?;
        let length = usize::from(ahead.u16()?);
        if length < offset + size_of::<u16>() {
            return Err(Malformed("a length is too small to hold itself"));
        }
        self.take(length).map(Reader)
    }

    /// Takes a structure that starts with its own length, and returns what follows the length.
    pub fn length_prefixed(&mut self) -> Decoded<Reader<'a>> {
        let mut body = self.sized(0)?;
        body.skip::<u16>()?;
        Ok(body)
    }

    /// Takes a structure that starts with a type and a length. Padding that the length does not
    /// count is left to be read.
    pub fn tlv(&mut self) -> Decoded<Tlv<'a>> {
        let mut body = self.sized(LENGTH_OFFSET)?;
        let whole = body.rest();
        let kind = body.u16()?;
        body.skip::<u16>()?;
        Ok(Tlv { kind, body, whole })
    }

    /// Reads items until nothing is left.
    pub fn all<T>(
        mut self,
        mut read_item: impl FnMut(&mut Reader<'a>) -> Decoded<T>,
    ) -> Decoded<Vec<T>> {
        let mut items = Vec::new();
        while !self.is_empty() {
            items.push(read_item(&mut self)?);
        }
        Ok(items)
    }
}

/// Writes a type, a length, a body and padding. The length counts the padding, as it does in an
/// action or an instruction.
pub(super) fn put_tlv<T>(
    out: &mut Vec<u8>,
    kind: u16,
    put_body: impl FnOnce(&mut Vec<u8>) -> T,
) -> T {
    let start = out.len();
    let outcome = put_tlv_then_padding(out, kind, put_body);
    fill_in_length(out, start);
    outcome
}

/// Writes a type, a length, a body and padding. The length leaves the padding out, as it does in
/// a match.
pub(super) fn put_tlv_then_padding<T>(
    out: &mut Vec<u8>,
    kind: u16,
    put_body: impl FnOnce(&mut Vec<u8>) -> T,
) -> T {
    let start = out.len();
    out.put_u16(kind);
    out.put_u16(0); // The length is filled in below.
    let outcome = put_body(out);
    fill_in_length(out, start);
    let length = out.len() - start;
    out.resize(start + length.next_multiple_of(ALIGNMENT), 0);
    outcome
}

/// Writes a message header and a body.
pub(super) fn put_message<T>(
    out: &mut Vec<u8>,
    version: Version,
    kind: u8,
    xid: u32,
    put_body: impl FnOnce(&mut Vec<u8>) -> T,
) -> T {
    let start = out.len();
    out.put_u8(version.number());
    out.put_u8(kind);
    out.put_u16(0); // The length is filled in below.
    out.put_u32(xid);
    let outcome = put_body(out);
    fill_in_length(out, start);
    outcome
}

pub(super) fn put_padding(out: &mut Vec<u8>, length: usize) {
    out.put_bytes(0, length);
}

/// Sets the length of the structure that runs from `start` to the end of `out`.
fn fill_in_length(out: &mut [u8], start: usize) {
    let length = (out.len() - start) as u16;
    out[start + LENGTH_OFFSET..start + TYPE_AND_LENGTH].copy_from_slice(&length.to_be_bytes());
}

/// The first bytes of every message, in every version: `ofp_header`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub version: u8,
    /// The message type, one of `OFPT_*`.
    pub kind: u8,
    /// The length of the whole message.
    pub length: usize,
    /// The transaction id, which pairs a reply with its request.
    pub xid: u32,
}

impl Head {
    pub const SIZE: usize = 8;
    /// Where the message type is in the header.
    pub(super) const KIND_OFFSET: usize = 1;

    /// Reads the header at the start of `message`. The rest of the message need not be there.
    pub fn of(message: &[u8]) -> Result<Head, Malformed> {
        let mut reader = Reader(message);
        let head = Head {
            version: reader.u8()?,
            kind: reader.u8()?,
            length: reader.u16()?.into(),
            xid: reader.u32()?,
        };
        if head.length < Head::SIZE {
            return Err(Malformed("its length is less than its header's"));
        }
        Ok(head)
    }
}
