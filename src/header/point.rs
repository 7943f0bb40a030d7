//! One point of header space.

use std::fmt;

use super::Layer;
use super::bits::Bits;
use super::field::{Field, WORDS, locate};
use super::field_set::FieldSet;

/// A value for every field: a packet, as a switch's pipeline sees it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Header(pub(super) [u64; WORDS]);

impl Default for Header {
    fn default() -> Self {
        Header([0; WORDS])
    }
}

impl Header {
    #[inline]
    pub fn get(&self, field: Field) -> u128 {
        let (word, shift) = locate(field.offset());
        let mut value = u128::from(self.0[word]);
        if field.bits() > 64 {
            value |= u128::from(self.0[word + 1]) << 64;
        }
        (value >> shift) & field.full_mask()
    }

    /// Sets a field, keeping only as many bits of `value` as fit.
    pub fn set(&mut self, field: Field, value: u128) {
        self.set_masked(field, value, field.full_mask());
    }

    #[inline]
    pub fn set_masked(&mut self, field: Field, value: u128, mask: u128) {
        for (word, bits) in words_of(field, value, mask) {
            self.0[word] = bits.imposed_on(self.0[word]);
        }
    }

    pub fn with(mut self, field: Field, value: u128) -> Header {
        self.set(field, value);
        self
    }

    pub fn bit(&self, position: u32) -> bool {
        let (word, shift) = locate(position);
        (self.0[word] >> shift) & 1 == 1
    }

    pub fn set_bit(&mut self, position: u32, value: bool) {
        let (word, shift) = locate(position);
        self.0[word] = (self.0[word] & !(1 << shift)) | (u64::from(value) << shift);
    }

    #[inline]
    pub fn has(&self, layer: Layer) -> bool {
        layer.holds(|field| Some(self.get(field)))
    }

    /// Returns the primary fields of the layers that this packet has.
    pub fn fields(&self) -> impl Iterator<Item = Field> {
        Layer::ALL
            .into_iter()
            .filter(|&layer| self.has(layer))
            .fold(FieldSet::default(), FieldSet::with_layer)
    }
}

/// Splits a field's value and mask into the bits of each word that the mask touches.
pub(super) fn words_of(
    field: Field,
    value: u128,
    mask: u128,
) -> impl Iterator<Item = (usize, Bits)> {
    let (word, shift) = locate(field.offset());
    let mask = (mask & field.full_mask()) << shift;
    let value = (value << shift) & mask;
    let low = Bits {
        value: value as u64,
        mask: mask as u64,
    };
    let high = Bits {
        value: (value >> 64) as u64,
        mask: (mask >> 64) as u64,
    };
    [(word, low), (word + 1, high)]
        .into_iter()
        .filter(|(_, bits)| bits.mask != 0)
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set = self.fields().filter(|&field| self.get(field) != 0);
        f.debug_map()
            .entries(set.map(|field| (field, format!("{:#x}", self.get(field)))))
            .finish()
    }
}
