//! Raining-box subtraction, kept lazy: the remainder is searched for a point, never listed.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::cube::{Bits, Cube};
use super::point::Header;

/// The work a search may still do, counted in boxes examined.
#[derive(Debug)]
pub(crate) struct Budget(pub u64);

/// The work that all searches on one switch share. Without it, a table could make each of its rules take a whole budget.
pub(crate) struct Allowance(AtomicU64);

impl Allowance {
    /// Boxes for one search: about a tenth of a second.
    const EACH: u64 = 20_000_000;
    /// What a search still gets once the allowance is spent, which is enough for an ordinary rule.
    const LEAST: u64 = 100_000;

    pub fn for_rules(rules: usize) -> Allowance {
        Allowance(AtomicU64::new(
            25 * Allowance::EACH + Allowance::LEAST * rules as u64,
        ))
    }

    pub fn spend<T>(&self, search: impl FnOnce(&mut Budget) -> T) -> T {
        let given = self
            .0
            .load(Relaxed)
            .clamp(Allowance::LEAST, Allowance::EACH);
        let mut budget = Budget(given);
        let outcome = search(&mut budget);
        // Small searches go free, so that threads do not contend for the count.
        if given - budget.0 > Allowance::LEAST {
            let _ = self.0.fetch_update(Relaxed, Relaxed, |left| {
                Some(left.saturating_sub(given - budget.0))
            });
        }
        outcome
    }
}

/// The search ran out of budget, so the remainder may or may not be empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Exhausted;

/// Finds a point of `inside` that is in none of `outside`, or proves that there is none.
///
/// The point differs from `preferred` only where a box forces it to.
pub(crate) fn witness<'a>(
    inside: &Cube,
    outside: impl IntoIterator<Item = &'a Cube>,
    preferred: &Header,
    budget: &mut Budget,
) -> Result<Option<Header>, Exhausted> {
    witness_in(&[inside], outside, preferred, budget)
}

/// The same for the intersection of several boxes, which is never built.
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
        cube.words()
            .for_each(|(word, bits)| search.fixed.0[word] |= bits.mask);
    }
    let mut live = Vec::new();
    let examined = outside.into_iter().fold(0, |examined, cube| {
        live.extend(search.can_reach(cube).then_some(cube));
        examined + 1
    });
    search.spend(examined)?;
    Ok(search.escape(&live)?.then_some(search.point))
}

struct Search<'a> {
    point: Header,
    /// The bits of `point` that this branch of the search may no longer change.
    fixed: Header,
    budget: &'a mut Budget,
}

impl Search<'_> {
    fn spend(&mut self, boxes: usize) -> Result<(), Exhausted> {
        self.budget
            .0
            .checked_sub(boxes as u64)
            .map(|left| self.budget.0 = left)
            .ok_or(Exhausted)
    }

    /// Moves the point out of every obstacle that it can reach. On failure the state is as it was.
    fn escape(&mut self, obstacles: &[&Cube]) -> Result<bool, Exhausted> {
        // The obstacle with the fewest ways out gives the narrowest tree.
        let ways_out = |cube: &&&Cube| {
            cube.words()
                .map(|(word, bits)| (bits.mask & !self.fixed.0[word]).count_ones())
                .sum::<u32>()
        };
        let Some(tightest) = obstacles
            .iter()
            .filter(|cube| cube.contains(&self.point))
            .min_by_key(ways_out)
        else {
            return Ok(true);
        };
        // The remainder splits into disjoint boxes: one for each bit that is the first to differ.
        let (exits, mut live) = (Vec::from_iter(self.free_bits(tightest)), Vec::new());
        for &exit in &exits {
            let inward = self.point.bit(exit);
            self.fixed.set_bit(exit, true);
            self.point.set_bit(exit, !inward);
            self.spend(obstacles.len())?;
            live.clear();
            live.extend(obstacles.iter().filter(|cube| self.can_reach(cube)));
            if self.escape(&live)? {
                return Ok(true);
            }
            self.point.set_bit(exit, inward);
        }
        exits
            .iter()
            .for_each(|&exit| self.fixed.set_bit(exit, false));
        Ok(false)
    }

    #[inline(always)]
    fn can_reach(&self, cube: &Cube) -> bool {
        !cube.clashes(|word| Bits {
            value: self.point.0[word],
            mask: self.fixed.0[word],
        })
    }

    /// The bits that `cube` fixes and the search does not, most significant first, as prefixes split.
    fn free_bits(&self, cube: &Cube) -> impl Iterator<Item = u32> {
        cube.words().rev().flat_map(|(word, bits)| {
            let mut free = bits.mask & !self.fixed.0[word];
            std::iter::from_fn(move || {
                let top = free.checked_ilog2()?;
                free ^= 1 << top;
                Some(word as u32 * 64 + top)
            })
        })
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::header::Field;

    /// Ten bits of header space, spread over three words. One field straddles a word boundary.
    const SMALL: [(Field, u32, u32); 3] = [
        (Field::Ipv4Dst, 0, 4),
        (Field::Ipv6Src, 62, 4),
        (Field::IpEcn, 0, 2),
    ];

    /// A box over the small space as plain integers, so that brute force shares no code with `Cube`.
    #[derive(Clone, Copy, Debug)]
    pub struct SmallBox {
        value: u16,
        mask: u16,
    }

    impl SmallBox {
        pub fn holds(self, point: u16) -> bool {
            (point ^ self.value) & self.mask == 0
        }

        pub fn cube(self) -> Cube {
            let mut cube = Cube::default();
            let (mut value, mut mask) = (u128::from(self.value), u128::from(self.mask));
            for (field, shift, bits) in SMALL {
                let low = (1 << bits) - 1;
                cube.set(field, (value & low) << shift, (mask & low) << shift);
                (value, mask) = (value >> bits, mask >> bits);
            }
            cube
        }
    }

    pub fn header(point: u16) -> Header {
        let mut header = Header::default();
        SmallBox {
            value: point,
            mask: 0x3ff,
        }
        .cube()
        .impose(&mut header);
        header
    }

    pub fn small_box() -> impl Strategy<Value = SmallBox> {
        (0..1024u16, 0..1024u16, 0..1024u16)
            .prop_map(|(value, a, b)| SmallBox { value, mask: a & b })
    }

    pub fn seeded(cases: u32) -> ProptestConfig {
        ProptestConfig {
            cases,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn witnesses_agree_with_brute_force(
            rule in small_box(),
            above in prop::collection::vec(small_box(), 0..24),
            preferred in 0..1024u16,
        ) {
            let remainder: Vec<u16> = (0..1024)
                .filter(|&point| rule.holds(point) && !above.iter().any(|other| other.holds(point)))
                .collect();
            let cubes: Vec<Cube> = above.iter().map(|other| other.cube()).collect();
            let found = witness(&rule.cube(), &cubes, &header(preferred), &mut Budget(u64::MAX)).unwrap();
            match found {
                None => prop_assert!(remainder.is_empty()),
                Some(found) if remainder.contains(&preferred) => prop_assert_eq!(found, header(preferred)),
                Some(found) => prop_assert!(remainder.iter().any(|&point| header(point) == found)),
            }
        }

        #[test]
        fn box_algebra_agrees_with_brute_force(a in small_box(), b in small_box()) {
            let both: Vec<u16> = (0..1024).filter(|&point| a.holds(point) && b.holds(point)).collect();
            prop_assert_eq!(a.cube().overlaps(&b.cube()), !both.is_empty());
            prop_assert_eq!(a.cube().covers(&b.cube()), (0..1024).all(|point| a.holds(point) || !b.holds(point)));
            let hull = a.cube().hull(&b.cube());
            let is_alike = |bit: u16| a.mask & b.mask & !(a.value ^ b.value) & bit != 0;
            let mask = (0..10).map(|shift| 1 << shift).filter(|&bit| is_alike(bit)).sum();
            prop_assert_eq!(hull, SmallBox { value: a.value, mask }.cube());
            let shared = a.cube().intersection(&b.cube());
            let inside = (0..1024).filter(|&point| shared.as_ref().is_some_and(|cube| cube.contains(&header(point))));
            prop_assert_eq!(inside.collect::<Vec<u16>>(), both);
        }
    }

    #[test]
    fn searches_that_all_run_out_share_one_allowance() {
        let allowance = Allowance::for_rules(10_000);
        let spent: u64 = (0..10_000)
            .map(|_| allowance.spend(|budget| std::mem::take(&mut budget.0)))
            .sum();
        assert!(
            (Allowance::EACH..10_000 * Allowance::EACH / 50).contains(&spent),
            "{spent}"
        );
    }

    #[test]
    fn running_out_of_budget_is_not_an_empty_remainder() {
        let cover: Vec<Cube> = (0..1024)
            .map(|value| SmallBox { value, mask: 0x3ff }.cube())
            .collect();
        let search = |work| {
            witness(
                &Cube::default(),
                &cover,
                &Header::default(),
                &mut Budget(work),
            )
        };
        assert_eq!(search(2000), Err(Exhausted));
        assert_eq!(search(u64::MAX), Ok(None));
    }
}
