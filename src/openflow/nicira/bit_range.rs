//! Ranges of bits within a field, which many extensions read or write.

use super::constants::UNKNOWN;
use crate::formats::ofctl::{Printer, opaque};
use crate::model::Slice;
use crate::openflow::oxm::OxmHeader;
use crate::openflow::wire::{Decoded, Reader};

/// In an `ofs_nbits`, this many low bits hold the width less one. The bits above hold the start.
pub(super) const WIDTH_BITS: u16 = 6;

/// A range of bits as it is on the wire. Unlike in a [`Slice`], the field may be outside the model.
#[derive(Clone, Copy)]
pub(super) struct BitRange {
    pub field: OxmHeader,
    pub start: u16,
    pub bits: u16,
}

impl BitRange {
    /// Unpacks an `ofs_nbits`, which holds a start and a width in 16 bits.
    pub fn unpack(field: OxmHeader, ofs_nbits: u16) -> BitRange {
        BitRange {
            field,
            start: ofs_nbits >> WIDTH_BITS,
            bits: ofs_nbits % (1 << WIDTH_BITS) + 1,
        }
    }

    /// Reads an `ofs_nbits`, and then the header of a field.
    pub fn read_packed(body: &mut Reader) -> Decoded<BitRange> {
        let ofs_nbits = body.u16()?;
        let field = OxmHeader::read(body)?;
        Ok(BitRange::unpack(field, ofs_nbits))
    }

    /// Reads the two ranges of a `move`, which has `padding` bytes before its two fields.
    pub fn read_source_and_destination(
        mut body: Reader,
        padding: usize,
    ) -> Decoded<(BitRange, BitRange)> {
        let bits = body.u16()?;
        let source_start = body.u16()?;
        let destination_start = body.u16()?;
        body.padding(padding)?;
        let source = BitRange {
            field: OxmHeader::read(&mut body)?,
            start: source_start,
            bits,
        };
        let destination = BitRange {
            field: OxmHeader::read(&mut body)?,
            start: destination_start,
            bits,
        };
        Ok((source, destination))
    }

    /// The same bits in the model, or `None` if they do not lie within a modelled field.
    pub fn slice(self) -> Option<Slice> {
        Slice::new(self.field.field()?, self.start.into(), self.bits.into())
    }

    /// The range as ovs-ofctl writes it, such as `NXM_NX_REG0[0..15]`.
    pub fn text(self) -> Decoded<String> {
        if self.field.field().is_some() {
            return self.slice().map(Printer::slice).ok_or(UNKNOWN);
        }
        let (name, field_bits) =
            opaque::with_code(self.field.class(), self.field.number()).ok_or(UNKNOWN)?;
        let start = u32::from(self.start);
        let bits = u32::from(self.bits);
        if start == 0 && bits == field_bits {
            return Ok(format!("{name}[]"));
        }
        let last = (start + bits).saturating_sub(1);
        Ok(format!("{name}[{start}..{last}]"))
    }
}
