//! How a packet's present bits derive from the bits it entered with.

use std::sync::LazyLock;

use crate::header::{Cube, Field, Header, shape};
use crate::model::{PortNo, Slice};

/// Each bit is as it entered, a constant, or a copy of another bit as that entered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rewrite {
    constants: Cube,
    /// (present position, position on entry). No bit is both here and in `constants`.
    copies: Vec<(u32, u32)>,
}

impl Rewrite {
    pub(super) fn set(&mut self, field: Field, value: u128, mask: u128) {
        self.constants.set(field, value, mask);
        self.copies
            .retain(|&(to, _)| self.constants.bit(to).is_none());
    }

    pub(super) fn copy(&mut self, from: Slice, to: Slice) {
        let position = |slice: Slice, bit| slice.field.offset() + slice.start + bit;
        let copies = (0..from.bits)
            .map(|bit| (position(to, bit), position(from, bit)))
            .collect();
        *self = self.then(&Rewrite {
            constants: Cube::default(),
            copies,
        });
    }

    /// Only the frame crosses a link: it has a new ingress port, and registers stay behind.
    pub(super) fn crossing_to(port: PortNo) -> Rewrite {
        static STATELESS: LazyLock<Cube> = LazyLock::new(|| {
            Cube::from_fields(
                &Header::default(),
                Field::primary().filter(|field| field.is_pipeline_state()),
            )
        });
        Rewrite {
            constants: STATELESS.overwritten_by(&shape::entering_by(port.into())),
            copies: Vec::new(),
        }
    }

    /// Returns the bits that have been set to constants.
    pub fn constants(&self) -> &Cube {
        &self.constants
    }

    /// This rewrite, followed by another.
    pub fn then(&self, next: &Rewrite) -> Rewrite {
        let mut constants = self.constants.overwritten_by(&next.constants);
        let is_kept = |&&(to, _): &&(u32, u32)| {
            next.constants.bit(to).is_none() && next.copies.iter().all(|&(other, _)| other != to)
        };
        let mut copies: Vec<(u32, u32)> = self.copies.iter().filter(is_kept).copied().collect();
        for &(to, from) in &next.copies {
            if let Some(value) = self.constants.bit(from) {
                constants.set_bit(to, value);
            } else {
                constants.clear_bit(to);
                copies.push((
                    to,
                    self.copies
                        .iter()
                        .find(|&&(other, _)| other == from)
                        .map_or(from, |&(_, origin)| origin),
                ));
            }
        }
        Rewrite { constants, copies }
    }

    /// Without what does not leave the switch.
    pub fn on_wire(&self) -> Rewrite {
        self.then(&Rewrite::crossing_to(PortNo::ANY))
    }

    /// What it does to these packets: the same for any two rewrites that do the same to them.
    pub fn changes_to(&self, packets: &Cube) -> (Cube, Vec<(u32, u32)>) {
        let mut copies = self.copies.clone();
        copies.retain(|&(to, from)| to != from && packets.bit(from).is_none());
        copies.sort_unstable();
        let mut image = self.image(packets);
        if image.exact(Field::VlanPresent) == Some(0) {
            image.clear(Field::VlanTpid);
        }
        (image, copies)
    }

    /// The packet now, given the packet on entry.
    pub fn apply(&self, entering: &Header) -> Header {
        let mut header = entering.clone();
        self.constants.impose(&mut header);
        self.copies
            .iter()
            .for_each(|&(to, from)| header.set_bit(to, entering.bit(from)));
        header
    }

    /// The smallest box that holds what the packets of `entering` are now.
    pub fn image(&self, entering: &Cube) -> Cube {
        let mut cube = entering.overwritten_by(&self.constants);
        for &(to, from) in &self.copies {
            match entering.bit(from) {
                Some(value) => cube.set_bit(to, value),
                None => cube.clear_bit(to),
            }
        }
        cube
    }

    /// Whether the bits that `cube` fixes are as they entered.
    #[inline]
    pub fn leaves_alone(&self, cube: &Cube) -> bool {
        self.copies.is_empty() && cube.is_apart_from(&self.constants)
    }

    /// The packets on entry that are now inside `now`, if any can be.
    pub fn preimage(&self, now: &Cube) -> Option<Cube> {
        if !now.overlaps(&self.constants) {
            return None;
        }
        let mut cube = now.without(&self.constants);
        self.copies.iter().for_each(|&(to, _)| cube.clear_bit(to));
        for &(to, from) in &self.copies {
            match (now.bit(to), cube.bit(from)) {
                (Some(needed), Some(fixed)) if needed != fixed => return None,
                (Some(needed), _) => cube.set_bit(from, needed),
                (None, _) => {}
            }
        }
        Some(cube)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// Random writes and copies within one byte, against the same done to a plain integer.
    #[test]
    fn preimages_agree_with_brute_force() {
        const FIELD: Field = Field::IpTtl;
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..300 {
            let mut rewrite = Rewrite::default();
            let mut now: Vec<u128> = (0..256).collect();
            for _ in 0..random.random_range(0..5) {
                let (from, to, value) = (
                    random.random_range(0..6),
                    random.random_range(0..6),
                    random.random_range(0..8),
                );
                let copies = random.random();
                if copies {
                    rewrite.copy(
                        Slice {
                            field: FIELD,
                            start: from,
                            bits: 3,
                        },
                        Slice {
                            field: FIELD,
                            start: to,
                            bits: 3,
                        },
                    );
                } else {
                    rewrite.set(FIELD, value << to, 7 << to);
                }
                now.iter_mut().for_each(|byte| {
                    *byte =
                        *byte & !(7 << to) | if copies { *byte >> from & 7 } else { value } << to
                });
            }
            let (value, mask) = (random.random_range(0..256), random.random_range(0..256));
            let mut wanted = Cube::default();
            wanted.set(FIELD, value, mask);
            let preimage = rewrite.preimage(&wanted);
            for (entering, now) in (0..).zip(now) {
                let header = Header::default().with(FIELD, entering);
                assert_eq!(rewrite.apply(&header).get(FIELD), now);
                assert_eq!(
                    preimage.as_ref().is_some_and(|cube| cube.contains(&header)),
                    (now ^ value) & mask == 0
                );
                assert!(
                    !wanted.contains(&header)
                        || rewrite.image(&wanted).contains(&rewrite.apply(&header))
                );
            }
        }
    }
}
