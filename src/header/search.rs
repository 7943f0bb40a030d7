//! Raining-box subtraction, kept lazy: the remainder is searched for a point, never listed.

use super::cube::Cube;
use super::point::Header;

/// The work a search may still do, counted in boxes examined.
#[derive(Debug)]
pub(crate) struct Budget(pub u64);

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
    let mut search = Search { point: preferred.clone(), fixed: Header::default(), budget };
    inside.impose(&mut search.point);
    for term in &inside.0 {
        search.fixed.0[term.word] = term.mask;
    }
    let obstacles: Vec<&Cube> = outside.into_iter().collect();
    Ok(search.escape(&obstacles)?.then_some(search.point))
}

struct Search<'a> {
    point: Header,
    /// The bits of `point` that this branch of the search may no longer change.
    fixed: Header,
    budget: &'a mut Budget,
}

impl Search<'_> {
    /// Moves the point out of every obstacle. On failure the state is as it was.
    fn escape(&mut self, obstacles: &[&Cube]) -> Result<bool, Exhausted> {
        self.budget.0 = self.budget.0.checked_sub(obstacles.len() as u64).ok_or(Exhausted)?;
        let live: Vec<&Cube> = obstacles.iter().copied().filter(|cube| self.can_reach(cube)).collect();
        // The obstacle with the fewest ways out gives the narrowest tree.
        let around = live.iter().filter(|cube| cube.contains(&self.point));
        let Some(tightest) = around.min_by_key(|cube| self.free_bits(cube).count()) else {
            return Ok(true);
        };
        // The remainder splits into disjoint boxes: one for each bit that is the first to differ.
        let exits: Vec<u32> = self.free_bits(tightest).collect();
        for &exit in &exits {
            let inward = self.point.bit(exit);
            self.fixed.set_bit(exit, true);
            self.point.set_bit(exit, !inward);
            if self.escape(&live)? {
                return Ok(true);
            }
            self.point.set_bit(exit, inward);
        }
        exits.iter().for_each(|&exit| self.fixed.set_bit(exit, false));
        Ok(false)
    }

    fn can_reach(&self, cube: &Cube) -> bool {
        cube.0.iter().all(|term| (self.point.0[term.word] ^ term.value) & term.mask & self.fixed.0[term.word] == 0)
    }

    /// The bits that `cube` fixes and the search does not, most significant first, as prefixes split.
    fn free_bits(&self, cube: &Cube) -> impl Iterator<Item = u32> {
        cube.0.iter().rev().flat_map(|term| {
            let mut free = term.mask & !self.fixed.0[term.word];
            std::iter::from_fn(move || {
                let top = free.checked_ilog2()?;
                free ^= 1 << top;
                Some(term.word as u32 * 64 + top)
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
    const SMALL: [(Field, u32, u32); 3] = [(Field::Ipv4Dst, 0, 4), (Field::Ipv6Src, 62, 4), (Field::IpEcn, 0, 2)];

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

    fn header(point: u16) -> Header {
        let mut header = Header::default();
        SmallBox { value: point, mask: 0x3ff }.cube().impose(&mut header);
        header
    }

    pub fn small_box() -> impl Strategy<Value = SmallBox> {
        (0..1024u16, 0..1024u16, 0..1024u16).prop_map(|(value, a, b)| SmallBox { value, mask: a & b })
    }

    pub fn seeded(cases: u32) -> ProptestConfig {
        ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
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
            let shared = a.cube().intersection(&b.cube());
            let inside = (0..1024).filter(|&point| shared.as_ref().is_some_and(|cube| cube.contains(&header(point))));
            prop_assert_eq!(inside.collect::<Vec<u16>>(), both);
        }
    }

    #[test]
    fn running_out_of_budget_is_not_an_empty_remainder() {
        let cover: Vec<Cube> = (0..1024).map(|value| SmallBox { value, mask: 0x3ff }.cube()).collect();
        let search = |work| witness(&Cube::default(), &cover, &Header::default(), &mut Budget(work));
        assert_eq!(search(2000), Err(Exhausted));
        assert_eq!(search(u64::MAX), Ok(None));
    }
}
