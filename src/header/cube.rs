//! Ternary boxes of header space.

use smallvec::SmallVec;

use super::field::{Field, Layer};
use super::point::{Header, words_of};

/// The bits that a cube fixes in one word of the header. `value` is zero outside `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Term {
    pub word: usize,
    pub value: u64,
    pub mask: u64,
}

/// The headers in which some bits have fixed values. The default cube is all of header space.
///
/// Only words with a fixed bit are stored, in order, so equal sets compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Cube(pub(super) SmallVec<[Term; 3]>);

impl Cube {
    pub fn with(mut self, field: Field, value: u128) -> Cube {
        self.set(field, value, field.full_mask());
        self
    }

    /// The cube that fixes `fields` as `header` has them.
    pub fn around(header: &Header, fields: impl IntoIterator<Item = Field>) -> Cube {
        fields.into_iter().fold(Cube::default(), |cube, field| cube.with(field, header.get(field)))
    }

    /// Fixes the masked bits of a field, whatever they were before.
    pub fn set(&mut self, field: Field, value: u128, mask: u128) {
        for (word, value, mask) in words_of(field, value, mask) {
            self.set_word(Term { word, value, mask });
        }
    }

    pub fn set_bit(&mut self, position: u32, value: bool) {
        let (word, shift) = ((position / 64) as usize, position % 64);
        self.set_word(Term { word, value: u64::from(value) << shift, mask: 1 << shift });
    }

    fn set_word(&mut self, new: Term) {
        match self.0.binary_search_by_key(&new.word, |term| term.word) {
            Ok(at) => {
                let term = &mut self.0[at];
                term.value = term.value & !new.mask | new.value;
                term.mask |= new.mask;
            }
            Err(at) => self.0.insert(at, new),
        }
    }

    /// Frees every bit of a field.
    pub fn clear(&mut self, field: Field) {
        *self = self.without(&Cube::default().with(field, 0));
    }

    pub fn clear_bit(&mut self, position: u32) {
        let mut bit = Cube::default();
        bit.set_bit(position, false);
        *self = self.without(&bit);
    }

    /// This cube, with every bit that `other` fixes set free.
    pub fn without(&self, other: &Cube) -> Cube {
        let freed = self.0.iter().map(|term| {
            let mask = term.mask & !other.word(term.word).1;
            Term { word: term.word, value: term.value & mask, mask }
        });
        Cube(freed.filter(|term| term.mask != 0).collect())
    }

    /// This cube, with every bit that `other` fixes set as it is there.
    pub fn overwritten_by(&self, other: &Cube) -> Cube {
        let mut result = self.clone();
        other.0.iter().for_each(|&term| result.set_word(term));
        result
    }

    fn word(&self, word: usize) -> (u64, u64) {
        self.0.iter().find(|term| term.word == word).map_or((0, 0), |term| (term.value, term.mask))
    }

    /// A field's value and mask.
    pub fn get(&self, field: Field) -> (u128, u128) {
        let (word, shift) = ((field.offset() / 64) as usize, field.offset() % 64);
        let low = self.word(word);
        let high = if field.bits() > 64 { self.word(word + 1) } else { (0, 0) };
        let join = |low: u64, high: u64| ((u128::from(high) << 64 | u128::from(low)) >> shift) & field.full_mask();
        (join(low.0, high.0), join(low.1, high.1))
    }

    pub fn exact(&self, field: Field) -> Option<u128> {
        let (value, mask) = self.get(field);
        (mask == field.full_mask()).then_some(value)
    }

    pub fn constrains(&self, field: Field) -> bool {
        self.get(field).1 != 0
    }

    pub fn bit(&self, position: u32) -> Option<bool> {
        let ((value, mask), shift) = (self.word((position / 64) as usize), position % 64);
        (mask >> shift & 1 == 1).then_some(value >> shift & 1 == 1)
    }

    /// Whether every header of the cube has this layer.
    pub fn has(&self, layer: Layer) -> bool {
        layer.holds(&|field| self.exact(field))
    }

    /// The constrained fields, each with its value and mask.
    pub fn fields(&self) -> impl Iterator<Item = (Field, u128, u128)> {
        Field::primary().filter_map(|field| {
            let (value, mask) = self.get(field);
            (mask != 0 && self.has(field.layer())).then_some((field, value, mask))
        })
    }

    pub fn contains(&self, header: &Header) -> bool {
        self.0.iter().all(|term| header.0[term.word] & term.mask == term.value)
    }

    pub fn overlaps(&self, other: &Cube) -> bool {
        self.0.iter().all(|term| {
            let (value, mask) = other.word(term.word);
            (term.value ^ value) & term.mask & mask == 0
        })
    }

    /// The bits that the two cubes fix differently.
    pub fn conflicts(&self, other: &Cube) -> Vec<u32> {
        let positions = self.0.iter().flat_map(|term| (0..64).map(|shift| term.word as u32 * 64 + shift));
        positions.filter(|&at| self.bit(at).zip(other.bit(at)).is_some_and(|(a, b)| a != b)).collect()
    }

    /// Each cube that differs in one bit which a match can leave out, with the union of the two.
    pub fn siblings(&self) -> impl Iterator<Item = (Cube, Cube)> {
        let fields = self.fields().filter(|(field, ..)| field.is_maskable());
        let positions = fields.flat_map(|(field, ..)| field.offset()..field.offset() + field.bits());
        positions.filter_map(|position| {
            let value = self.bit(position)?;
            let (mut sibling, mut union) = (self.clone(), self.clone());
            sibling.set_bit(position, !value);
            union.clear_bit(position);
            Some((sibling, union))
        })
    }

    /// The union of two siblings.
    pub fn merged(&self, other: &Cube) -> Option<Cube> {
        let masks = |cube: &Cube| Vec::from_iter(cube.0.iter().map(|term| (term.word, term.mask)));
        let differing = self.0.iter().zip(&other.0).map(|(a, b)| (a.value ^ b.value).count_ones());
        let is_near = differing.sum::<u32>() == 1 && masks(self) == masks(other);
        is_near.then(|| self.siblings().find(|(sibling, _)| sibling == other))?.map(|(_, union)| union)
    }

    /// Whether `other` lies inside this cube.
    pub fn covers(&self, other: &Cube) -> bool {
        self.0.iter().all(|term| {
            let (value, mask) = other.word(term.word);
            term.mask & !mask == 0 && value & term.mask == term.value
        })
    }

    pub fn intersection(&self, other: &Cube) -> Option<Cube> {
        self.overlaps(other).then(|| self.overwritten_by(other))
    }

    /// Moves a header to the nearest point of the cube.
    pub fn impose(&self, header: &mut Header) {
        for term in &self.0 {
            header.0[term.word] = header.0[term.word] & !term.mask | term.value;
        }
    }
}
