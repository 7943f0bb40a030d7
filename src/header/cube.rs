//! Cubes: sets of headers in which each bit is 0, 1 or free.

use super::Layer;
use super::bits::Bits;
use super::field::{Field, locate};
use super::field_set::FieldSet;
use super::point::{Header, words_of};

/// How many words a cube stores inline. They hold all that most matches use: the ingress port, the
/// protocols, IPv4 addresses, transport ports and the VLAN tag.
const COMMON: usize = 3;

/// The headers in which some bits have fixed values. The default cube is all of header space.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Cube {
    common: [Bits; COMMON],
    /// The other words, by index. Only those with a fixed bit are stored, and they are sorted, so
    /// that equal sets compare equal.
    rare: Vec<(usize, Bits)>,
}

impl Cube {
    /// Returns the cube that fixes only the masked bits of one field.
    pub fn masked(field: Field, value: u128, mask: u128) -> Cube {
        let mut cube = Cube::default();
        cube.set(field, value, mask);
        cube
    }

    /// Fixes every bit of a field.
    pub fn with(mut self, field: Field, value: u128) -> Cube {
        self.set(field, value, field.full_mask());
        self
    }

    /// Returns the cube that fixes `fields` as `header` has them.
    pub fn from_fields(header: &Header, fields: impl IntoIterator<Item = Field>) -> Cube {
        let mut cube = Cube::default();
        for field in fields {
            cube.set(field, header.get(field), field.full_mask());
        }
        cube
    }

    /// Fixes the masked bits of a field, whatever they were before.
    pub fn set(&mut self, field: Field, value: u128, mask: u128) {
        for (word, bits) in words_of(field, value, mask) {
            self.set_word(word, bits);
        }
    }

    pub fn set_bit(&mut self, position: u32, value: bool) {
        let (word, shift) = locate(position);
        self.set_word(
            word,
            Bits {
                value: u64::from(value) << shift,
                mask: 1 << shift,
            },
        );
    }

    fn set_word(&mut self, word: usize, new: Bits) {
        if let Some(bits) = self.common.get_mut(word) {
            *bits = bits.overwritten_by(new);
            return;
        }
        match self.rare.binary_search_by_key(&word, |&(word, _)| word) {
            Ok(at) => self.rare[at].1 = self.rare[at].1.overwritten_by(new),
            Err(at) => self.rare.insert(at, (word, new)),
        }
    }

    /// Returns each word that may have a fixed bit, in order.
    pub(super) fn words(&self) -> impl DoubleEndedIterator<Item = (usize, Bits)> {
        self.common
            .iter()
            .copied()
            .enumerate()
            .chain(self.rare.iter().copied())
    }

    /// Whether `test` returns a mask that is not zero for some word of this cube and the same word
    /// of another. `other` gives the other cube's words by index.
    #[inline(always)]
    fn any(&self, other: impl Fn(usize) -> Bits, test: impl Fn(Bits, Bits) -> u64) -> bool {
        let [a, b, c] = self.common;
        // The common words are tested without a branch between them.
        let in_common = test(a, other(0)) | test(b, other(1)) | test(c, other(2));
        in_common != 0 || (!self.rare.is_empty() && self.any_rare(other, test))
    }

    #[inline(never)]
    fn any_rare(&self, other: impl Fn(usize) -> Bits, test: impl Fn(Bits, Bits) -> u64) -> bool {
        self.rare
            .iter()
            .any(|&(word, bits)| test(bits, other(word)) != 0)
    }

    /// Returns this cube with some bits made free. `freed` picks them from each word of this cube
    /// and the same word of `other`.
    fn freeing(&self, other: &Cube, freed: impl Fn(Bits, Bits) -> u64) -> Cube {
        let mut cube = Cube {
            common: self.common,
            rare: Vec::new(),
        };
        for (ours, theirs) in cube.common.iter_mut().zip(other.common) {
            *ours = ours.freeing(freed(*ours, theirs));
        }
        for &(word, ours) in &self.rare {
            let rest = ours.freeing(freed(ours, other.word(word)));
            if rest.mask != 0 {
                cube.rare.push((word, rest));
            }
        }
        cube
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

    /// Returns this cube with every bit that `other` fixes made free. This is no set difference.
    pub fn without(&self, other: &Cube) -> Cube {
        self.freeing(other, |_, theirs| theirs.mask)
    }

    /// Returns the smallest cube that covers both.
    pub fn hull(&self, other: &Cube) -> Cube {
        self.freeing(other, Bits::unshared)
    }

    /// Returns this cube with every bit that `other` fixes set to its value there.
    pub fn overwritten_by(&self, other: &Cube) -> Cube {
        let mut rare = Vec::with_capacity(self.rare.len() + other.rare.len());
        let mut ours = self.rare.iter().peekable();
        for &(word, theirs) in &other.rare {
            while let Some(&earlier) = ours.next_if(|(index, _)| *index < word) {
                rare.push(earlier);
            }
            let same = ours
                .next_if(|(same, _)| *same == word)
                .map_or(Bits::default(), |&(_, bits)| bits);
            rare.push((word, same.overwritten_by(theirs)));
        }
        rare.extend(ours);
        Cube {
            common: std::array::from_fn(|word| {
                self.common[word].overwritten_by(other.common[word])
            }),
            rare,
        }
    }

    #[inline(always)]
    fn word(&self, word: usize) -> Bits {
        if let Some(&bits) = self.common.get(word) {
            return bits;
        }
        match self.rare.iter().find(|(index, _)| *index == word) {
            Some(&(_, bits)) => bits,
            None => Bits::default(),
        }
    }

    /// Returns a field's value and mask.
    #[inline(always)]
    pub fn get(&self, field: Field) -> (u128, u128) {
        let (word, shift) = locate(field.offset());
        let low = self.word(word);
        let high = if field.bits() > 64 {
            self.word(word + 1)
        } else {
            Bits::default()
        };
        let value = (u128::from(high.value) << 64) | u128::from(low.value);
        let mask = (u128::from(high.mask) << 64) | u128::from(low.mask);
        (
            (value >> shift) & field.full_mask(),
            (mask >> shift) & field.full_mask(),
        )
    }

    /// Returns a field's value, if the cube fixes all its bits.
    pub fn exact(&self, field: Field) -> Option<u128> {
        let (value, mask) = self.get(field);
        (mask == field.full_mask()).then_some(value)
    }

    /// Whether the cube fixes any bit of a field.
    pub fn constrains(&self, field: Field) -> bool {
        self.get(field).1 != 0
    }

    /// Returns a bit's value, or `None` if the bit is free.
    #[inline(always)]
    pub fn bit(&self, position: u32) -> Option<bool> {
        let (word, shift) = locate(position);
        let Bits { value, mask } = self.word(word);
        (mask >> shift & 1 == 1).then_some(value >> shift & 1 == 1)
    }

    /// Whether every header of the cube has this layer.
    pub fn has(&self, layer: Layer) -> bool {
        layer.holds(|field| self.exact(field))
    }

    /// Returns the constrained fields, each with its value and mask.
    pub fn fields(&self) -> impl Iterator<Item = (Field, u128, u128)> {
        let words = self
            .words()
            .filter(|(_, bits)| bits.mask != 0)
            .map(|(word, _)| word);
        words
            .fold(FieldSet::default(), FieldSet::with_word)
            .filter_map(|field| {
                let (value, mask) = self.get(field);
                (mask != 0 && self.has(field.layer())).then_some((field, value, mask))
            })
    }

    #[inline(always)]
    pub fn contains(&self, header: &Header) -> bool {
        !self.conflicts_with(|word| Bits {
            value: header.0[word],
            mask: u64::MAX,
        })
    }

    #[inline(always)]
    pub fn overlaps(&self, other: &Cube) -> bool {
        let (fewer, more) = if self.rare.len() <= other.rare.len() {
            (self, other)
        } else {
            (other, self)
        };
        !fewer.conflicts_with(|word| more.word(word))
    }

    #[inline(always)]
    pub(super) fn conflicts_with(&self, other: impl Fn(usize) -> Bits) -> bool {
        self.any(other, Bits::conflicting)
    }

    /// Returns the positions of the bits that the two cubes fix to different values.
    pub fn conflicts(&self, other: &Cube) -> Vec<u32> {
        let positions = self
            .words()
            .flat_map(|(word, _)| (0..64).map(move |shift| word as u32 * 64 + shift));
        positions
            .filter(|&at| self.bit(at).zip(other.bit(at)).is_some_and(|(a, b)| a != b))
            .collect()
    }

    /// Returns each sibling of this cube, with the union of the two. Siblings differ in the value
    /// of one bit that a match can leave free.
    pub fn siblings(&self) -> impl Iterator<Item = (Cube, Cube)> {
        let fields = self.fields().filter(|(field, ..)| field.is_maskable());
        let positions = fields.flat_map(|(field, ..)| field.positions());
        positions.filter_map(|position| {
            let value = self.bit(position)?;
            let mut sibling = self.clone();
            let mut union = self.clone();
            sibling.set_bit(position, !value);
            union.clear_bit(position);
            Some((sibling, union))
        })
    }

    /// Returns the union of two cubes, if they are siblings.
    pub fn merged(&self, other: &Cube) -> Option<Cube> {
        let differing = self
            .words()
            .map(|(word, bits)| bits.unshared(other.word(word)).count_ones());
        if differing.sum::<u32>() != 1 {
            return None;
        }
        let (_, union) = self.siblings().find(|(sibling, _)| sibling == other)?;
        Some(union)
    }

    /// Whether `other` lies inside this cube.
    #[inline(always)]
    pub fn covers(&self, other: &Cube) -> bool {
        !self.any(|word| other.word(word), Bits::unshared)
    }

    /// Whether `other` fixes every bit that this does, to whatever value.
    pub fn fixes_only(&self, other: &Cube) -> bool {
        !self.any(
            |word| other.word(word),
            |ours, theirs| ours.mask & !theirs.mask,
        )
    }

    /// Whether no bit is fixed by both.
    #[inline]
    pub fn is_apart_from(&self, other: &Cube) -> bool {
        !self.any(
            |word| other.word(word),
            |ours, theirs| ours.mask & theirs.mask,
        )
    }

    pub fn intersection(&self, other: &Cube) -> Option<Cube> {
        self.overlaps(other).then(|| self.overwritten_by(other))
    }

    /// Moves a header to the nearest point of the cube.
    pub fn impose(&self, header: &mut Header) {
        for (header_word, bits) in header.0.iter_mut().zip(self.common) {
            *header_word = bits.imposed_on(*header_word);
        }
        for &(word, bits) in &self.rare {
            header.0[word] = bits.imposed_on(header.0[word]);
        }
    }
}
