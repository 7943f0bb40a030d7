//! Records how the bits of a packet derive from the bits that it had when it entered.

use std::sync::LazyLock;

use crate::header::{Cube, Field, Header, shape};
use crate::model::{PortNo, Slice};

/// The combined effect of some actions on a header. Each bit is unchanged, or is a constant, or is
/// a copy of a bit of the entering packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rewrite {
    constants: Cube,
    /// No bit is both a constant and the destination of a copy.
    copies: Vec<BitCopy>,
}

/// Says that the bit at position `to` now has the value that the bit at `from` had on entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BitCopy {
    to: u32,
    from: u32,
}

impl Rewrite {
    /// Adds a write of a constant.
    pub(super) fn set(&mut self, field: Field, value: u128, mask: u128) {
        self.constants.set(field, value, mask);
        self.copies
            .retain(|copy| self.constants.bit(copy.to).is_none());
    }

    /// Adds a copy from one slice to another.
    pub(super) fn copy(&mut self, from: Slice, to: Slice) {
        let first_from = from.field.offset() + from.start;
        let first_to = to.field.offset() + to.start;
        let copies = (0..from.bits).map(|bit| BitCopy {
            to: first_to + bit,
            from: first_from + bit,
        });
        *self = self.then(&Rewrite {
            constants: Cube::default(),
            copies: copies.collect(),
        });
    }

    /// Returns the effect of crossing a link to `port`. Only the frame crosses, so the packet gets
    /// a new ingress port, and its registers and other pipeline state become zero.
    pub(super) fn crossing_to(port: PortNo) -> Rewrite {
        static NO_STATE: LazyLock<Cube> = LazyLock::new(|| {
            let fields = Field::primary().filter(|field| field.is_pipeline_state());
            Cube::from_fields(&Header::default(), fields)
        });
        Rewrite {
            constants: NO_STATE.overwritten_by(&shape::entering_by(port.into())),
            copies: Vec::new(),
        }
    }

    /// Returns the bits that have been set to constants.
    pub fn constants(&self) -> &Cube {
        &self.constants
    }

    /// Whether this rewrite can set some bit of a field to 1.
    pub(super) fn may_write_nonzero(&self, field: Field) -> bool {
        let (value, _) = self.constants.get(field);
        value != 0 || self.copies_into(field)
    }

    /// Whether some bit of a field is a copy of another bit.
    pub(super) fn copies_into(&self, field: Field) -> bool {
        self.copies
            .iter()
            .any(|copy| field.positions().contains(&copy.to))
    }

    /// Returns the effect of this rewrite followed by another.
    pub fn then(&self, next: &Rewrite) -> Rewrite {
        let mut constants = self.constants.overwritten_by(&next.constants);
        let mut copies: Vec<BitCopy> = self
            .copies
            .iter()
            .filter(|copy| !next.writes(copy.to))
            .copied()
            .collect();
        for &BitCopy { to, from } in &next.copies {
            if let Some(value) = self.constants.bit(from) {
                constants.set_bit(to, value);
            } else {
                constants.clear_bit(to);
                copies.push(BitCopy {
                    to,
                    from: self.source_of(from),
                });
            }
        }
        Rewrite { constants, copies }
    }

    fn writes(&self, position: u32) -> bool {
        self.constants.bit(position).is_some() || self.copies.iter().any(|copy| copy.to == position)
    }

    /// Returns the position at which the value of a bit that is no constant was on entry.
    fn source_of(&self, position: u32) -> u32 {
        match self.copies.iter().find(|copy| copy.to == position) {
            Some(copy) => copy.from,
            None => position,
        }
    }

    /// Returns this rewrite without its effect on fields that do not leave the switch.
    pub fn on_wire(&self) -> Rewrite {
        self.then(&Rewrite::crossing_to(PortNo::ANY))
    }

    /// Returns what this rewrite does to `packets`: their image, and the copies of bits that they
    /// leave free. The result is equal for two rewrites that do the same to those packets.
    pub fn changes_to(&self, packets: &Cube) -> (Cube, Vec<BitCopy>) {
        let mut copies = self.copies.clone();
        copies.retain(|copy| copy.to != copy.from && packets.bit(copy.from).is_none());
        copies.sort_unstable();
        let mut image = self.image(packets);
        if image.exact(Field::VlanPresent) == Some(0) {
            image.clear(Field::VlanTpid);
        }
        (image, copies)
    }

    /// Returns what becomes of a packet.
    pub fn apply(&self, entering: &Header) -> Header {
        let mut header = entering.clone();
        self.constants.impose(&mut header);
        for copy in &self.copies {
            header.set_bit(copy.to, entering.bit(copy.from));
        }
        header
    }

    /// Returns the smallest cube that holds what becomes of the packets of `entering`.
    pub fn image(&self, entering: &Cube) -> Cube {
        let mut cube = entering.overwritten_by(&self.constants);
        for copy in &self.copies {
            match entering.bit(copy.from) {
                Some(value) => cube.set_bit(copy.to, value),
                None => cube.clear_bit(copy.to),
            }
        }
        cube
    }

    /// Whether the bits that `cube` fixes are sure to be unchanged.
    #[inline]
    pub fn leaves_alone(&self, cube: &Cube) -> bool {
        self.copies.is_empty() && cube.is_apart_from(&self.constants)
    }

    /// Returns the entering packets that end up inside `result`, if there are any.
    pub fn preimage(&self, result: &Cube) -> Option<Cube> {
        if !result.overlaps(&self.constants) {
            return None;
        }
        let mut cube = result.without(&self.constants);
        for copy in &self.copies {
            cube.clear_bit(copy.to);
        }
        for copy in &self.copies {
            if let Some(needed) = result.bit(copy.to) {
                if cube.bit(copy.from) == Some(!needed) {
                    return None;
                }
                cube.set_bit(copy.from, needed);
            }
        }
        Some(cube)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// A field of one byte, so that every value can be tried.
    const FIELD: Field = Field::IpTtl;

    fn three_bits_at(start: u32) -> Slice {
        Slice {
            field: FIELD,
            start,
            bits: 3,
        }
    }

    /// Returns some random writes and copies, and what they make of each of the 256 values.
    fn random_rewrite(random: &mut StdRng) -> (Rewrite, Vec<u128>) {
        let mut rewrite = Rewrite::default();
        let mut results: Vec<u128> = (0..256).collect();
        for _ in 0..random.random_range(0..5) {
            let from = random.random_range(0..6);
            let to = random.random_range(0..6);
            let constant = random.random_range(0..8);
            let is_copy = random.random();
            if is_copy {
                rewrite.copy(three_bits_at(from), three_bits_at(to));
            } else {
                rewrite.set(FIELD, constant << to, 7 << to);
            }
            for byte in &mut results {
                let written = if is_copy {
                    (*byte >> from) & 7
                } else {
                    constant
                };
                *byte = (*byte & !(7 << to)) | (written << to);
            }
        }
        (rewrite, results)
    }

    #[test]
    fn preimages_agree_with_brute_force() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..300 {
            let (rewrite, results) = random_rewrite(&mut random);
            let value = random.random_range(0..256);
            let mask = random.random_range(0..256);
            let wanted = Cube::masked(FIELD, value, mask);
            let preimage = rewrite.preimage(&wanted);
            for (entering, result) in (0..).zip(results) {
                let header = Header::default().with(FIELD, entering);
                assert_eq!(rewrite.apply(&header).get(FIELD), result);
                assert_eq!(
                    preimage.as_ref().is_some_and(|cube| cube.contains(&header)),
                    (result ^ value) & mask == 0
                );
                if wanted.contains(&header) {
                    assert!(rewrite.image(&wanted).contains(&rewrite.apply(&header)));
                }
            }
        }
    }
}
