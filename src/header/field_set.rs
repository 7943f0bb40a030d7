//! Sets of primary fields, by which a header or a box lists its own without trying them all.

use super::field::{Field, Layer, PRIMARY, WORDS};

/// Iterates in the order of the table of fields.
#[derive(Clone, Copy, Default)]
pub(super) struct FieldSet(u128);

/// The fields of each layer, and those that begin or end in each word.
static MEMBERS: ([u128; Layer::ALL.len()], [u128; WORDS]) = {
    let (mut layers, mut words, mut at) = ([0; Layer::ALL.len()], [0; WORDS], 0);
    while at < PRIMARY.len() {
        let field = PRIMARY[at];
        layers[field.layer() as usize] |= 1 << at;
        words[(field.offset() / 64) as usize] |= 1 << at;
        words[((field.offset() + field.bits() - 1) / 64) as usize] |= 1 << at;
        at += 1;
    }
    (layers, words)
};

impl FieldSet {
    pub fn with_layer(self, layer: Layer) -> FieldSet {
        FieldSet(self.0 | MEMBERS.0[layer as usize])
    }

    pub fn with_word(self, word: usize) -> FieldSet {
        FieldSet(self.0 | MEMBERS.1[word])
    }
}

impl Iterator for FieldSet {
    type Item = Field;

    fn next(&mut self) -> Option<Field> {
        let field = PRIMARY.get(self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(*field)
    }
}
