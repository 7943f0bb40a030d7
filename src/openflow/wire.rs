//! Bounds-checked reading, length-prefixed writing, and message framing.

use bytes::BufMut;

/// A message that breaks the format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed OpenFlow message: {0}")]
pub(crate) struct Malformed(pub &'static str);

pub(super) type Decoded<T> = Result<T, Malformed>;

#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, length: usize) -> Decoded<&'a [u8]> {
        self.0
            .split_off(..length)
            .ok_or(Malformed("it ends too early"))
    }

    pub fn skip(&mut self, length: usize) -> Decoded<&mut Self> {
        self.take(length)?;
        Ok(self)
    }

    pub fn number(&mut self, length: usize) -> Decoded<u128> {
        self.take(length).map(crate::header::frame::number)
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

    /// Takes a structure whose own length is the 16 bits at `offset`.
    pub fn sized(&mut self, offset: usize) -> Decoded<Reader<'a>> {
        let length = usize::from({ *self }.skip(offset)?.u16()?);
        if length < offset + 2 {
            return Err(Malformed("a length is too small to hold itself"));
        }
        self.take(length).map(Reader)
    }

    /// Reads items until nothing is left.
    pub fn all<T>(
        mut self,
        mut item: impl FnMut(&mut Reader<'a>) -> Decoded<T>,
    ) -> Decoded<Vec<T>> {
        let mut items = Vec::new();
        while !self.0.is_empty() {
            items.push(item(&mut self)?);
        }
        Ok(items)
    }
}

/// Writes a type, a length and a body, padded to a multiple of 8 bytes. A match is the one
/// structure whose length leaves the padding out.
pub(super) fn put_padded(
    out: &mut Vec<u8>,
    kind: u16,
    count_padding: bool,
    body: impl FnOnce(&mut Vec<u8>),
) {
    let start = out.len();
    out.put_u16(kind);
    out.put_u16(0);
    body(out);
    let length = out.len() - start;
    out.resize(start + length.next_multiple_of(8), 0);
    let stated = if count_padding {
        out.len() - start
    } else {
        length
    };
    out[start + 2..start + 4].copy_from_slice(&(stated as u16).to_be_bytes());
}

/// The first bytes of every message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub version: u8,
    pub kind: u8,
    pub length: usize,
    pub xid: u32,
}

impl Head {
    pub const SIZE: usize = 8;

    pub fn of(message: &[u8]) -> Result<Head, Malformed> {
        let mut reader = Reader(message);
        let head = Head {
            version: reader.u8()?,
            kind: reader.u8()?,
            length: reader.u16()?.into(),
            xid: reader.u32()?,
        };
        if head.length < Head::SIZE {
            Err(Malformed("its length is less than its header's"))
        } else {
            Ok(head)
        }
    }
}
