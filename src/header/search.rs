//! Searches for a point that is in one cube and in none of several others.
//!
//! The difference of the cubes is never listed, because it can take exponentially many cubes. The
//! search visits its disjoint parts one at a time, and stops at the first point.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::bits::Bits;
use super::cube::Cube;
use super::point::Header;

/// The work that a search may still do, counted in cubes examined.
#[derive(Debug)]
pub(crate) struct Budget(pub u64);

/// The work that all searches on one switch share. Without it, a table could make each of its rules
/// use a whole budget.
pub(crate) struct Allowance(AtomicU64);

impl Allowance {
    /// The largest budget of one search. It takes about a tenth of a second to use.
    pub(super) const LARGEST_BUDGET: u64 = 20_000_000;
    /// The budget of a search once the allowance is spent. It is enough for an ordinary rule.
    const SMALLEST_BUDGET: u64 = 100_000;
    /// How many of the largest budgets an allowance holds, besides a small one for each rule.
    const HARD_SEARCHES: u64 = 25;

    pub fn for_rules(rules: usize) -> Allowance {
        let for_hard_searches = Allowance::HARD_SEARCHES * Allowance::LARGEST_BUDGET;
        Allowance(AtomicU64::new(
            for_hard_searches + Allowance::SMALLEST_BUDGET * rules as u64,
        ))
    }

    /// Runs a search with a budget, and takes what it used from the allowance.
    pub fn spend<T>(&self, search: impl FnOnce(&mut Budget) -> T) -> T {
        let left = self.0.load(Relaxed);
        let given = left.clamp(Allowance::SMALLEST_BUDGET, Allowance::LARGEST_BUDGET);
        let mut budget = Budget(given);
        let outcome = search(&mut budget);
        let used = given - budget.0;
        // Small searches are not counted, so that threads do not contend for the counter.
        if used > Allowance::SMALLEST_BUDGET {
            let _ = self
                .0
                .fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(used)));
        }
        outcome
    }
}

/// The search ran out of budget, so it is unknown whether there is a point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Exhausted;

/// Finds a point of `inside` that is in none of `outside`, or proves that there is none.
///
/// The point differs from `preferred` only where a cube forces it to.
pub(crate) fn witness<'a>(
    inside: &Cube,
    outside: impl IntoIterator<Item = &'a Cube>,
    preferred: &Header,
    budget: &mut Budget,
) -> Result<Option<Header>, Exhausted> {
    witness_in(&[inside], outside, preferred, budget)
}

/// Does the same for the intersection of several cubes, without building that intersection.
pub(crate) fn witness_in<'a>(
    inside: &[&Cube],
    outside: impl IntoIterator<Item = &'a Cube>,
    preferred: &Header,
    budget: &mut Budget,
) -> Result<Option<Header>, Exhausted> {
    let mut search = Search {
        point: preferred.clone(),
        fixed: Header::default(),
        budget,
    };
    for cube in inside {
        if !search.can_reach(cube) {
            return Ok(None);
        }
        cube.impose(&mut search.point);
        for (word, bits) in cube.words() {
            search.fixed.0[word] |= bits.mask;
        }
    }
    let mut reachable = Vec::new();
    // `outside` is usually a chain of iterators, which `fold` runs faster than a loop does.
    let examined = outside.into_iter().fold(0, |examined, cube| {
        if search.can_reach(cube) {
            reachable.push(cube);
        }
        examined + 1
    });
    search.spend(examined)?;
    Ok(search.escape(&reachable)?.then_some(search.point))
}

struct Search<'a> {
    point: Header,
    /// A mask of the bits of `point` that this branch of the search may no longer change.
    fixed: Header,
    budget: &'a mut Budget,
}

impl Search<'_> {
    fn spend(&mut self, cubes: usize) -> Result<(), Exhausted> {
        self.budget.0 = self.budget.0.checked_sub(cubes as u64).ok_or(Exhausted)?;
        Ok(())
    }

    /// Moves the point until it is in none of `excluded`. If that is impossible, it returns false
    /// and leaves the state as it was.
    fn escape(&mut self, excluded: &[&Cube]) -> Result<bool, Exhausted> {
        // The point leaves a cube when one of the cube's bits is flipped. The cube with the fewest
        // such bits gives the search the fewest branches.
        let containing = excluded.iter().filter(|cube| cube.contains(&self.point));
        let Some(cube) = containing.min_by_key(|cube| self.count_flippable_bits(cube)) else {
            return Ok(true);
        };
        // Each branch flips one bit and keeps the earlier ones. So the branches are disjoint.
        let positions: Vec<u32> = self.flippable_bits(cube).collect();
        let mut reachable = Vec::new();
        for &position in &positions {
            let old_value = self.point.bit(position);
            self.fixed.set_bit(position, true);
            self.point.set_bit(position, !old_value);
            self.spend(excluded.len())?;
            reachable.clear();
            reachable.extend(excluded.iter().filter(|cube| self.can_reach(cube)));
            if self.escape(&reachable)? {
                return Ok(true);
            }
            self.point.set_bit(position, old_value);
        }
        for position in positions {
            self.fixed.set_bit(position, false);
        }
        Ok(false)
    }

    /// Whether the point could be in a cube, given the bits that are fixed.
    #[inline(always)]
    fn can_reach(&self, cube: &Cube) -> bool {
        !cube.conflicts_with(|word| Bits {
            value: self.point.0[word],
            mask: self.fixed.0[word],
        })
    }

    #[inline]
    fn count_flippable_bits(&self, cube: &Cube) -> u32 {
        cube.words()
            .map(|(word, bits)| (bits.mask & !self.fixed.0[word]).count_ones())
            .sum()
    }

    /// Returns the bits that `cube` fixes and the search does not. The most significant come first,
    /// because that is how prefixes divide a field.
    fn flippable_bits(&self, cube: &Cube) -> impl Iterator<Item = u32> {
        cube.words().rev().flat_map(|(word, bits)| {
            let mut remaining = bits.mask & !self.fixed.0[word];
            std::iter::from_fn(move || {
                let highest = remaining.checked_ilog2()?;
                remaining ^= 1 << highest;
                Some(word as u32 * 64 + highest)
            })
        })
    }
}
