//! Finds the boxes that overlap a given one without visiting the rest.

use super::cube::Cube;
use super::field::WORDS;

/// A node this small is cheaper to scan than to split.
const LEAF_SIZE: usize = 12;
/// How many boxes vote on the bit that splits a node.
const SAMPLE_SIZE: usize = 48;
const MAX_DEPTH: usize = 64;

/// A ternary decision tree over numbered boxes. It splits on single bits, so any mask suits it.
#[derive(Clone, Debug)]
pub(crate) enum CubeIndex {
    Leaf(Vec<(usize, Cube)>),
    /// Boxes in which `bit` is 0, is 1, and is free.
    Split {
        bit: u32,
        children: Box<[CubeIndex; 3]>,
    },
}

impl CubeIndex {
    pub fn new(boxes: Vec<(usize, Cube)>) -> CubeIndex {
        CubeIndex::build(boxes, 0)
    }

    fn build(boxes: Vec<(usize, Cube)>, depth: usize) -> CubeIndex {
        let worth_splitting = boxes.len() > LEAF_SIZE && depth < MAX_DEPTH;
        let Some(bit) = worth_splitting.then(|| best_split(&boxes)).flatten() else {
            return CubeIndex::Leaf(boxes);
        };
        let mut parts = [Vec::new(), Vec::new(), Vec::new()];
        for entry in boxes {
            parts[entry.1.bit(bit).map_or(2, usize::from)].push(entry);
        }
        let children = Box::new(parts.map(|part| CubeIndex::build(part, depth + 1)));
        CubeIndex::Split { bit, children }
    }

    /// The numbers of the boxes that overlap `query`, ascending.
    pub fn overlapping(&self, query: &Cube) -> Vec<usize> {
        self.find(&|bit| query.bit(bit), &|cube| cube.overlaps(query))
    }

    /// The numbers of the boxes that contain `point`, ascending.
    pub fn containing(&self, point: &super::Header) -> Vec<usize> {
        self.find(&|bit| Some(point.bit(bit)), &|cube| cube.contains(point))
    }

    fn find(&self, bit_of: &impl Fn(u32) -> Option<bool>, wanted: &impl Fn(&Cube) -> bool) -> Vec<usize> {
        let mut found = Vec::new();
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            match node {
                CubeIndex::Leaf(boxes) => {
                    found.extend(boxes.iter().filter(|(_, cube)| wanted(cube)).map(|&(number, _)| number));
                }
                CubeIndex::Split { bit, children } => match bit_of(*bit) {
                    Some(value) => pending.extend([&children[usize::from(value)], &children[2]]),
                    None => pending.extend(children.iter()),
                },
            }
        }
        found.sort_unstable();
        found
    }
}

/// The bit that tells the most pairs of boxes apart.
fn best_split(boxes: &[(usize, Cube)]) -> Option<u32> {
    let mut votes = [[0u8; 2]; WORDS * 64];
    for (_, cube) in boxes.iter().step_by(boxes.len().div_ceil(SAMPLE_SIZE)) {
        for term in &cube.0 {
            let mut mask = term.mask;
            while mask != 0 {
                let shift = mask.trailing_zeros();
                votes[term.word * 64 + shift as usize][(term.value >> shift & 1) as usize] += 1;
                mask &= mask - 1;
            }
        }
    }
    let pairs = votes.iter().map(|&[zeros, ones]| u32::from(zeros) * u32::from(ones));
    let (pairs, bit) = pairs.zip(0..).max()?;
    (pairs > 0).then_some(bit)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::header::search::tests::{seeded, small_box};

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn the_index_agrees_with_brute_force(boxes in prop::collection::vec(small_box(), 0..200), query in small_box()) {
            let index = CubeIndex::new(boxes.iter().map(|small| small.cube()).enumerate().collect());
            let expected: Vec<usize> = (0..boxes.len())
                .filter(|&at| (0..1024).any(|point| query.holds(point) && boxes[at].holds(point)))
                .collect();
            prop_assert_eq!(index.overlapping(&query.cube()), expected);
        }
    }
}
