//! Sets of primary fields. They let a header or a cube list its fields without trying them all.

use super::Layer;
use super::field::{Field, PRIMARY, WORDS, locate};

/// One bit for each primary field. The set iterates in the order of the table of fields.
#[derive(Clone, Copy, Default)]
pub(super) struct FieldSet(u128);

struct Members {
    of_layer: [u128; Layer::ALL.len()],
    of_word: [u128; WORDS],
}

static MEMBERS: Members = {
    let mut members = Members {
        of_layer: [0; Layer::ALL.len()],
        of_word: [0; WORDS],
    };
    let mut index = 0;
    while index < PRIMARY.len() {
        let field = PRIMARY[index];
        let (first_word, _) = locate(field.offset());
        let (last_word, _) = locate(field.offset() + field.bits() - 1);
        members.of_layer[field.layer() as usize] |= 1 << index;
        members.of_word[first_word] |= 1 << index;
        members.of_word[last_word] |= 1 << index;
        index += 1;
    }
    members
};

impl FieldSet {
    /// Adds the fields of a layer.
    pub fn with_layer(self, layer: Layer) -> FieldSet {
        FieldSet(self.0 | MEMBERS.of_layer[layer as usize])
    }

    /// Adds the fields that have bits in a word of the header.
    pub fn with_word(self, word: usize) -> FieldSet {
        FieldSet(self.0 | MEMBERS.of_word[word])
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
