//! One point of header space.

use std::fmt;

use super::field::{Field, Layer, WORDS};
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
        let (word, shift) = ((field.offset() / 64) as usize, field.offset() % 64);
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
        for (word, value, mask) in words_of(field, value, mask) {
            self.0[word] = self.0[word] & !mask | value;
        }
    }

    pub fn with(mut self, field: Field, value: u128) -> Header {
        self.set(field, value);
        self
    }

    pub fn bit(&self, position: u32) -> bool {
        self.0[(position / 64) as usize] >> (position % 64) & 1 == 1
    }

    pub fn set_bit(&mut self, position: u32, value: bool) {
        let (word, shift) = (&mut self.0[(position / 64) as usize], position % 64);
        *word = *word & !(1 << shift) | u64::from(value) << shift;
    }

    #[inline]
    pub fn has(&self, layer: Layer) -> bool {
        layer.holds(|field| Some(self.get(field)))
    }

    /// The fields that this packet's protocols give it.
    pub fn fields(&self) -> impl Iterator<Item = Field> {
        Layer::ALL
            .into_iter()
            .filter(|&layer| self.has(layer))
            .fold(FieldSet::default(), FieldSet::with_layer)
    }
}

/// Cuts a field's value and mask into (word, value, mask) pieces.
pub(super) fn words_of(
    field: Field,
    value: u128,
    mask: u128,
) -> impl Iterator<Item = (usize, u64, u64)> {
    let (word, shift) = ((field.offset() / 64) as usize, field.offset() % 64);
    let mask = (mask & field.full_mask()) << shift;
    let value = (value << shift) & mask;
    [
        (word, value as u64, mask as u64),
        (word + 1, (value >> 64) as u64, (mask >> 64) as u64),
    ]
    .into_iter()
    .filter(|&(_, _, mask)| mask != 0)
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set = self.fields().filter(|&field| self.get(field) != 0);
        f.debug_map()
            .entries(set.map(|field| (field, format!("{:#x}", self.get(field)))))
            .finish()
    }
}
