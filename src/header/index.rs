//! Finds the boxes that overlap a given one without visiting the rest.

use std::ops::Range;
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::Header;
use super::cube::Cube;
use super::field::WORDS;

/// A node this small is cheaper to scan than to split.
const LEAF_SIZE: usize = 24;
/// How many boxes vote on the bit that splits a node.
const SAMPLE_SIZE: usize = 32;
const MAX_DEPTH: u32 = 64;

/// A ternary decision tree over part of a list of boxes. It splits on single bits, so any mask suits it.
///
/// It grows only where queries go, so that one query of a new table costs little more than reading it.
/// Every query is given the same list.
#[derive(Debug)]
pub(crate) struct CubeIndex {
    /// The smallest box that covers the members.
    hull: Cube,
    /// Ascending.
    members: Vec<u32>,
    depth: u32,
    shape: OnceLock<Shape>,
}

#[derive(Debug)]
enum Shape {
    /// Copies of the boxes, side by side in memory.
    Leaf(Vec<Cube>),
    /// Boxes in which `bit` is 0, is 1, and is free.
    Split {
        bit: u32,
        children: [Option<Box<CubeIndex>>; 3],
    },
}

impl CubeIndex {
    /// `None` if there are no members.
    pub fn new(boxes: &[impl AsRef<Cube>], members: Range<usize>) -> Option<CubeIndex> {
        CubeIndex::node(boxes, members.map(|number| number as u32).collect(), 0)
    }

    fn node(boxes: &[impl AsRef<Cube>], members: Vec<u32>, depth: u32) -> Option<CubeIndex> {
        let mut cubes = members
            .iter()
            .map(|&number| boxes[number as usize].as_ref());
        let first = cubes.next()?.clone();
        let hull = cubes.fold(first, |hull, cube| {
            if hull.covers(cube) {
                hull
            } else {
                hull.hull(cube)
            }
        });
        Some(CubeIndex {
            hull,
            members,
            depth,
            shape: OnceLock::new(),
        })
    }

    fn grow(&self, boxes: &[impl AsRef<Cube>]) -> Shape {
        let cubes = self
            .members
            .iter()
            .map(|&number| boxes[number as usize].as_ref());
        let sample = cubes
            .clone()
            .step_by(self.members.len().div_ceil(SAMPLE_SIZE));
        let worth_splitting = self.members.len() > LEAF_SIZE && self.depth < MAX_DEPTH;
        let Some(bit) = worth_splitting
            .then(|| best_split(sample, &self.hull))
            .flatten()
        else {
            return Shape::Leaf(cubes.cloned().collect());
        };
        let mut parts = [Vec::new(), Vec::new(), Vec::new()];
        cubes
            .zip(&self.members)
            .for_each(|(cube, &number)| parts[cube.bit(bit).map_or(2, usize::from)].push(number));
        Shape::Split {
            bit,
            children: parts.map(|part| CubeIndex::node(boxes, part, self.depth + 1).map(Box::new)),
        }
    }

    /// The numbers, within `among`, of the boxes that overlap `query`, ascending.
    pub fn overlapping(
        &self,
        boxes: &[impl AsRef<Cube>],
        query: &Cube,
        among: Range<usize>,
    ) -> Vec<usize> {
        let mut found = Vec::new();
        if !among.is_empty() {
            self.collect(
                boxes,
                query,
                &(among.start as u32..among.end as u32),
                &mut found,
            );
        }
        sort(&mut found, among);
        found
    }

    fn collect(
        &self,
        boxes: &[impl AsRef<Cube>],
        query: &Cube,
        among: &Range<u32>,
        found: &mut Vec<usize>,
    ) {
        if !self.hull.overlaps(query)
            || self.members[0] >= among.end
            || self.members.last() < Some(&among.start)
        {
            return;
        }
        if query.covers(&self.hull) {
            return found.extend(
                self.members
                    .iter()
                    .filter(|number| among.contains(number))
                    .map(|&number| number as usize),
            );
        }
        match self.shape.get_or_init(|| self.grow(boxes)) {
            Shape::Leaf(cubes) => {
                for (cube, &number) in cubes.iter().zip(&self.members) {
                    if cube.overlaps(query) && among.contains(&number) {
                        found.push(number as usize);
                    }
                }
            }
            Shape::Split { bit, children } => {
                let other = query.bit(*bit).map(|value| usize::from(!value));
                let wanted = children
                    .iter()
                    .enumerate()
                    .filter(|(at, _)| Some(*at) != other);
                wanted
                    .filter_map(|(_, child)| child.as_ref())
                    .for_each(|child| child.collect(boxes, query, among, found));
            }
        }
    }

    /// The numbers of the boxes that contain `point`, ascending.
    pub fn containing(&self, boxes: &[impl AsRef<Cube>], point: &Header) -> SmallVec<[usize; 8]> {
        let (mut found, mut pending) = (
            SmallVec::<[usize; 8]>::new(),
            SmallVec::<[&CubeIndex; 32]>::new(),
        );
        let mut next = Some(self);
        while let Some(node) = next.take().or_else(|| pending.pop()) {
            if !node.hull.contains(point) {
                continue;
            }
            match node.shape.get_or_init(|| node.grow(boxes)) {
                Shape::Leaf(cubes) => {
                    for (_, &number) in cubes
                        .iter()
                        .zip(&node.members)
                        .filter(|(cube, _)| cube.contains(point))
                    {
                        found.push(number as usize);
                    }
                }
                Shape::Split { bit, children } => {
                    next = children[usize::from(point.bit(*bit))].as_deref();
                    if let Some(free) = &children[2] {
                        pending.push(free);
                    }
                }
            }
        }
        found.sort_unstable();
        found
    }
}

/// Sorts distinct numbers of a range. Where they are dense, marking them in a bitmap is quicker.
fn sort(numbers: &mut Vec<usize>, range: Range<usize>) {
    if numbers.len() < 32.max(range.len() / 512) {
        return numbers.sort_unstable();
    }
    let mut marks = vec![0u64; range.len().div_ceil(64)];
    numbers
        .drain(..)
        .map(|number| number - range.start)
        .for_each(|at| marks[at / 64] |= 1 << (at % 64));
    for (word, marks) in marks.into_iter().enumerate() {
        numbers.extend(set_bits(marks).map(|shift| range.start + word * 64 + shift));
    }
}

fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}

/// The bit that tells the most pairs of boxes apart.
fn best_split<'a>(sample: impl Iterator<Item = &'a Cube>, hull: &Cube) -> Option<u32> {
    let (mut votes, mut seen) = ([[0u8; 2]; WORDS * 64], [0u64; WORDS]);
    for cube in sample {
        for (word, bits) in cube.without(hull).words() {
            seen[word] |= bits.mask;
            set_bits(bits.mask).for_each(|shift| {
                votes[word * 64 + shift][(bits.value >> shift & 1) as usize] += 1
            });
        }
    }
    let bits = seen
        .into_iter()
        .enumerate()
        .flat_map(|(word, seen)| set_bits(seen).map(move |shift| word * 64 + shift));
    let (pairs, bit) = bits
        .map(|bit| {
            (
                u32::from(votes[bit][0]) * u32::from(votes[bit][1]),
                bit as u32,
            )
        })
        .max()?;
    (pairs > 0).then_some(bit)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::header::search::tests::{header, seeded, small_box};

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn the_index_agrees_with_brute_force(
            boxes in prop::collection::vec(small_box(), 1..200),
            query in small_box(),
            (from, point) in (0..50usize, 0..1024u16),
        ) {
            let cubes: Vec<Box<Cube>> = boxes.iter().map(|small| small.cube().into()).collect();
            let index = CubeIndex::new(&cubes, 0..cubes.len()).unwrap();
            let expected: Vec<usize> = (from..boxes.len().min(150))
                .filter(|&at| (0..1024).any(|point| query.holds(point) && boxes[at].holds(point)))
                .collect();
            prop_assert_eq!(index.overlapping(&cubes, &query.cube(), from..150), expected);
            let holding: Vec<usize> = (0..boxes.len()).filter(|&at| boxes[at].holds(point)).collect();
            prop_assert_eq!(index.containing(&cubes, &header(point)).to_vec(), holding);
        }
    }
}
