//! Ternary boxes of header space.

use super::field::{Field, Layer};
use super::field_set::FieldSet;
use super::point::{Header, words_of};

/// The words that most matches keep to: the port, the protocols, IPv4 addresses, transport ports and the VLAN tag.
const COMMON: usize = 3;

/// The bits that a cube fixes in one word of the header. `value` is zero outside `mask`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Bits {
    pub value: u64,
    pub mask: u64,
}

impl Bits {
    /// The bits that the two fix differently.
    pub fn clash(self, other: Bits) -> u64 {
        (self.value ^ other.value) & self.mask & other.mask
    }

    /// The bits that this fixes, and `other` does not fix alike.
    fn unshared(self, other: Bits) -> u64 {
        self.mask & (!other.mask | (self.value ^ other.value))
    }

    fn overwritten_by(self, other: Bits) -> Bits {
        Bits {
            value: self.value & !other.mask | other.value,
            mask: self.mask | other.mask,
        }
    }

    fn freeing(self, mask: u64) -> Bits {
        Bits {
            value: self.value & !mask,
            mask: self.mask & !mask,
        }
    }
}

/// The headers in which some bits have fixed values. The default cube is all of header space.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Cube {
    common: [Bits; COMMON],
    /// Only the other words that have a fixed bit, in order, so that equal sets compare equal.
    rare: Vec<(usize, Bits)>,
}

impl Cube {
    pub fn with(mut self, field: Field, value: u128) -> Cube {
        self.set(field, value, field.full_mask());
        self
    }

    /// The cube that fixes `fields` as `header` has them.
    pub fn from_fields(header: &Header, fields: impl IntoIterator<Item = Field>) -> Cube {
        fields.into_iter().fold(Cube::default(), |cube, field| {
            cube.with(field, header.get(field))
        })
    }

    /// Fixes the masked bits of a field, whatever they were before.
    pub fn set(&mut self, field: Field, value: u128, mask: u128) {
        for (word, value, mask) in words_of(field, value, mask) {
            self.set_word(word, Bits { value, mask });
        }
    }

    pub fn set_bit(&mut self, position: u32, value: bool) {
        let (word, shift) = ((position / 64) as usize, position % 64);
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

    /// Each word that may have a fixed bit, in order.
    pub(super) fn words(&self) -> impl DoubleEndedIterator<Item = (usize, Bits)> {
        self.common
            .iter()
            .copied()
            .enumerate()
            .chain(self.rare.iter().copied())
    }

    /// Whether `test` finds a bit in some word of this cube and the same word of another.
    #[inline(always)]
    fn any(&self, other: impl Fn(usize) -> Bits, test: impl Fn(Bits, Bits) -> u64) -> bool {
        let [a, b, c] = self.common;
        test(a, other(0)) | test(b, other(1)) | test(c, other(2)) != 0
            || !self.rare.is_empty() && self.any_rare(other, test)
    }

    #[inline(never)]
    fn any_rare(&self, other: impl Fn(usize) -> Bits, test: impl Fn(Bits, Bits) -> u64) -> bool {
        self.rare
            .iter()
            .any(|&(word, bits)| test(bits, other(word)) != 0)
    }

    /// This cube, with the bits set free that `freed` picks from each word and the same word of `other`.
    fn freeing(&self, other: &Cube, freed: impl Fn(Bits, Bits) -> u64) -> Cube {
        let rest = |word, bits: Bits| bits.freeing(freed(bits, other.word(word)));
        let rare = self
            .rare
            .iter()
            .map(|&(word, bits)| (word, rest(word, bits)));
        Cube {
            common: std::array::from_fn(|word| rest(word, self.common[word])),
            rare: rare.filter(|(_, bits)| bits.mask != 0).collect(),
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
        self.freeing(other, |_, theirs| theirs.mask)
    }

    /// The smallest cube that covers both.
    pub fn hull(&self, other: &Cube) -> Cube {
        self.freeing(other, Bits::unshared)
    }

    /// This cube, with every bit that `other` fixes set as it is there.
    pub fn overwritten_by(&self, other: &Cube) -> Cube {
        let (mut rare, mut ours) = (
            Vec::with_capacity(self.rare.len() + other.rare.len()),
            self.rare.iter().peekable(),
        );
        for &(word, theirs) in &other.rare {
            rare.extend(std::iter::from_fn(|| {
                ours.next_if(|(earlier, _)| *earlier < word)
            }));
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
        let rare = || {
            self.rare
                .iter()
                .find(|(other, _)| *other == word)
                .map(|&(_, bits)| bits)
        };
        self.common
            .get(word)
            .copied()
            .or_else(rare)
            .unwrap_or_default()
    }

    /// A field's value and mask.
    #[inline(always)]
    pub fn get(&self, field: Field) -> (u128, u128) {
        let (word, shift) = ((field.offset() / 64) as usize, field.offset() % 64);
        let low = self.word(word);
        let high = if field.bits() > 64 {
            self.word(word + 1)
        } else {
            Bits::default()
        };
        let join = |low: u64, high: u64| {
            ((u128::from(high) << 64 | u128::from(low)) >> shift) & field.full_mask()
        };
        (join(low.value, high.value), join(low.mask, high.mask))
    }

    pub fn exact(&self, field: Field) -> Option<u128> {
        let (value, mask) = self.get(field);
        (mask == field.full_mask()).then_some(value)
    }

    pub fn constrains(&self, field: Field) -> bool {
        self.get(field).1 != 0
    }

    #[inline(always)]
    pub fn bit(&self, position: u32) -> Option<bool> {
        let (Bits { value, mask }, shift) = (self.word((position / 64) as usize), position % 64);
        (mask >> shift & 1 == 1).then_some(value >> shift & 1 == 1)
    }

    /// Whether every header of the cube has this layer.
    pub fn has(&self, layer: Layer) -> bool {
        layer.holds(|field| self.exact(field))
    }

    /// The constrained fields, each with its value and mask.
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
        !self.clashes(|word| Bits {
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
        !fewer.clashes(|word| more.word(word))
    }

    #[inline(always)]
    pub(super) fn clashes(&self, other: impl Fn(usize) -> Bits) -> bool {
        self.any(other, Bits::clash)
    }

    /// The bits that the two cubes fix differently.
    pub fn conflicts(&self, other: &Cube) -> Vec<u32> {
        let positions = self
            .words()
            .flat_map(|(word, _)| (0..64).map(move |shift| word as u32 * 64 + shift));
        positions
            .filter(|&at| self.bit(at).zip(other.bit(at)).is_some_and(|(a, b)| a != b))
            .collect()
    }

    /// Each cube that differs in one bit which a match can leave out, with the union of the two.
    pub fn siblings(&self) -> impl Iterator<Item = (Cube, Cube)> {
        let fields = self.fields().filter(|(field, ..)| field.is_maskable());
        let positions =
            fields.flat_map(|(field, ..)| field.offset()..field.offset() + field.bits());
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
        let differing = self
            .words()
            .map(|(word, bits)| bits.unshared(other.word(word)).count_ones());
        let is_near = differing.sum::<u32>() == 1;
        is_near
            .then(|| self.siblings().find(|(sibling, _)| sibling == other))?
            .map(|(_, union)| union)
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
        self.words()
            .for_each(|(word, bits)| header.0[word] = header.0[word] & !bits.mask | bits.value);
    }
}
