//! Finds the cubes of a list that overlap a given cube, without visiting the others.

use std::ops::Range;
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::Header;
use super::cube::Cube;
use super::field::WORDS;

/// A node with this many members or fewer is cheaper to scan than to split.
const LEAF_SIZE: usize = 24;
/// How many of a node's cubes are looked at to choose the bit that splits it.
const SAMPLE_SIZE: usize = 32;
const MAX_DEPTH: u32 = 64;
/// The index of the child for cubes that leave a node's bit free. The other two are 0 and 1.
const FREE: usize = 2;

/// A ternary decision tree over a part of a list of cubes. It splits on single bits, so it suits
/// any mask, and not only prefixes.
///
/// The tree grows only where queries go. So one query of a new table costs little more than reading
/// the table. The tree does not own the list, and every query must be given the same one.
#[derive(Debug)]
pub(crate) struct CubeIndex {
    /// The smallest cube that covers the members.
    hull: Cube,
    /// The positions in the list of this node's cubes, ascending. There is at least one.
    members: Vec<u32>,
    depth: u32,
    /// Built by the first query that needs it.
    content: OnceLock<Content>,
}

#[derive(Debug)]
enum Content {
    /// Copies of the members, side by side in memory.
    Leaf(Vec<Cube>),
    /// The members in which `bit` is 0, those in which it is 1, and those in which it is free.
    Split {
        bit: u32,
        children: [Option<Box<CubeIndex>>; 3],
    },
}

impl CubeIndex {
    /// Indexes a range of a list. Returns `None` if the range is empty.
    pub fn new(list: &[impl AsRef<Cube>], members: Range<usize>) -> Option<CubeIndex> {
        CubeIndex::node(list, members.map(|member| member as u32).collect(), 0)
    }

    fn node(list: &[impl AsRef<Cube>], members: Vec<u32>, depth: u32) -> Option<CubeIndex> {
        let mut cubes = members.iter().map(|&member| list[member as usize].as_ref());
        let mut hull = cubes.next()?.clone();
        for cube in cubes {
            if !hull.covers(cube) {
                hull = hull.hull(cube);
            }
        }
        Some(CubeIndex {
            hull,
            members,
            depth,
            content: OnceLock::new(),
        })
    }

    #[inline]
    fn content(&self, list: &[impl AsRef<Cube>]) -> &Content {
        self.content.get_or_init(|| self.build_content(list))
    }

    fn build_content(&self, list: &[impl AsRef<Cube>]) -> Content {
        let cubes = self
            .members
            .iter()
            .map(|&member| list[member as usize].as_ref());
        let mut split = None;
        if self.members.len() > LEAF_SIZE && self.depth < MAX_DEPTH {
            let sample = cubes
                .clone()
                .step_by(self.members.len().div_ceil(SAMPLE_SIZE));
            split = best_split(sample, &self.hull);
        }
        let Some(bit) = split else {
            return Content::Leaf(cubes.cloned().collect());
        };
        let mut parts = [Vec::new(), Vec::new(), Vec::new()];
        for (cube, &member) in cubes.zip(&self.members) {
            parts[cube.bit(bit).map_or(FREE, usize::from)].push(member);
        }
        let children = parts.map(|part| CubeIndex::node(list, part, self.depth + 1).map(Box::new));
        Content::Split { bit, children }
    }

    /// Returns the positions within `among` of the cubes that overlap `query`, ascending.
    pub fn overlapping(
        &self,
        list: &[impl AsRef<Cube>],
        query: &Cube,
        among: Range<usize>,
    ) -> Vec<usize> {
        let mut found = Vec::new();
        if !among.is_empty() {
            let among = among.start as u32..among.end as u32;
            self.add_overlapping(list, query, &among, &mut found);
        }
        sort(&mut found, among);
        found
    }

    fn add_overlapping(
        &self,
        list: &[impl AsRef<Cube>],
        query: &Cube,
        among: &Range<u32>,
        found: &mut Vec<usize>,
    ) {
        if !self.hull.overlaps(query)
            || self.members[0] >= among.end
            || self.members[self.members.len() - 1] < among.start
        {
            return;
        }
        if query.covers(&self.hull) {
            let wanted = self.members.iter().filter(|member| among.contains(member));
            found.extend(wanted.map(|&member| member as usize));
            return;
        }
        match self.content(list) {
            Content::Leaf(cubes) => {
                for (cube, &member) in cubes.iter().zip(&self.members) {
                    if cube.overlaps(query) && among.contains(&member) {
                        found.push(member as usize);
                    }
                }
            }
            Content::Split { bit, children } => {
                let opposite = query.bit(*bit).map(|value| usize::from(!value));
                for (index, child) in children.iter().enumerate() {
                    if Some(index) != opposite
                        && let Some(child) = child
                    {
                        child.add_overlapping(list, query, among, found);
                    }
                }
            }
        }
    }

    /// Returns the positions of the cubes that contain `point`, ascending.
    pub fn containing(&self, list: &[impl AsRef<Cube>], point: &Header) -> SmallVec<[usize; 8]> {
        let mut found = SmallVec::<[usize; 8]>::new();
        let mut pending = SmallVec::<[&CubeIndex; 32]>::new();
        let mut next = Some(self);
        while let Some(node) = next.take().or_else(|| pending.pop()) {
            if !node.hull.contains(point) {
                continue;
            }
            match node.content(list) {
                Content::Leaf(cubes) => {
                    for (cube, &member) in cubes.iter().zip(&node.members) {
                        if cube.contains(point) {
                            found.push(member as usize);
                        }
                    }
                }
                Content::Split { bit, children } => {
                    next = children[usize::from(point.bit(*bit))].as_deref();
                    if let Some(free) = &children[FREE] {
                        pending.push(free);
                    }
                }
            }
        }
        found.sort_unstable();
        found
    }
}

/// Sorts distinct numbers of a range. If they are dense, a bitmap is quicker than comparing them.
fn sort(numbers: &mut Vec<usize>, range: Range<usize>) {
    let is_sparse = numbers.len() < 32.max(range.len() / 512);
    if is_sparse {
        numbers.sort_unstable();
        return;
    }
    let mut bitmap = vec![0u64; range.len().div_ceil(64)];
    for number in numbers.drain(..) {
        let offset = number - range.start;
        bitmap[offset / 64] |= 1 << (offset % 64);
    }
    for (index, word) in bitmap.into_iter().enumerate() {
        numbers.extend(set_bits(word).map(|shift| range.start + index * 64 + shift));
    }
}

/// Returns the places of the bits that are 1 in a word, lowest first.
fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        if word == 0 {
            return None;
        }
        let lowest = word.trailing_zeros() as usize;
        word &= word - 1;
        Some(lowest)
    })
}

/// Returns the bit that separates the most pairs of cubes, or `None` if no bit separates any.
fn best_split<'a>(sample: impl Iterator<Item = &'a Cube>, hull: &Cube) -> Option<u32> {
    // For each bit, how many cubes fix it to 0 and how many to 1.
    let mut counts = [[0u8; 2]; WORDS * 64];
    let mut fixed_by_any = [0u64; WORDS];
    for cube in sample {
        for (word, bits) in cube.without(hull).words() {
            fixed_by_any[word] |= bits.mask;
            for shift in set_bits(bits.mask) {
                let value = (bits.value >> shift) & 1;
                counts[word * 64 + shift][value as usize] += 1;
            }
        }
    }
    let mut best = None;
    let mut most_pairs = 1;
    for (word, mask) in fixed_by_any.into_iter().enumerate() {
        for shift in set_bits(mask) {
            let bit = word * 64 + shift;
            let [zeros, ones] = counts[bit];
            let pairs = u32::from(zeros) * u32::from(ones);
            if pairs >= most_pairs {
                most_pairs = pairs;
                best = Some(bit as u32);
            }
        }
    }
    best
}
