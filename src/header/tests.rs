//! Compares cubes, the search and the index with brute force over a small header space.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// The points of a space of ten bits.
const POINTS: std::ops::Range<u16> = 0..1024;
const ALL_BITS: u16 = 0x3ff;

/// The fields that hold the ten bits, each with its shift and its number of bits. The second part
/// crosses the boundary between two words.
const PARTS: [(Field, u32, u32); 3] = [
    (Field::Ipv4Dst, 0, 4),
    (Field::Ipv6Src, 62, 4),
    (Field::IpEcn, 0, 2),
];

/// A cube of the small space as plain integers, so that brute force shares no code with `Cube`.
#[derive(Clone, Copy, Debug)]
struct SmallCube {
    value: u16,
    mask: u16,
}

impl SmallCube {
    fn holds(self, point: u16) -> bool {
        (point ^ self.value) & self.mask == 0
    }

    fn cube(self) -> Cube {
        let mut cube = Cube::default();
        let mut value = u128::from(self.value);
        let mut mask = u128::from(self.mask);
        for (field, shift, bits) in PARTS {
            let low = (1 << bits) - 1;
            cube.set(field, (value & low) << shift, (mask & low) << shift);
            value >>= bits;
            mask >>= bits;
        }
        cube
    }
}

fn cube_of_point(point: u16) -> Cube {
    SmallCube {
        value: point,
        mask: ALL_BITS,
    }
    .cube()
}

fn header(point: u16) -> Header {
    let mut header = Header::default();
    cube_of_point(point).impose(&mut header);
    header
}

fn points_where(condition: impl Fn(u16) -> bool) -> Vec<u16> {
    POINTS.filter(|&point| condition(point)).collect()
}

fn small_cube() -> impl Strategy<Value = SmallCube> {
    (POINTS, POINTS, POINTS).prop_map(|(value, a, b)| SmallCube { value, mask: a & b })
}

fn seeded(cases: u32) -> ProptestConfig {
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
        rule in small_cube(),
        above in prop::collection::vec(small_cube(), 0..24),
        preferred in POINTS,
    ) {
        let remainder = points_where(|point| {
            rule.holds(point) && !above.iter().any(|other| other.holds(point))
        });
        let cubes: Vec<Cube> = above.iter().map(|other| other.cube()).collect();
        let mut budget = Budget(u64::MAX);
        match witness(&rule.cube(), &cubes, &header(preferred), &mut budget).unwrap() {
            None => prop_assert!(remainder.is_empty()),
            Some(found) if remainder.contains(&preferred) => {
                prop_assert_eq!(found, header(preferred));
            }
            Some(found) => prop_assert!(remainder.iter().any(|&point| header(point) == found)),
        }
    }

    #[test]
    fn operations_on_cubes_agree_with_brute_force(a in small_cube(), b in small_cube()) {
        let in_both = points_where(|point| a.holds(point) && b.holds(point));
        let only_in_b = points_where(|point| !a.holds(point) && b.holds(point));
        prop_assert_eq!(a.cube().overlaps(&b.cube()), !in_both.is_empty());
        prop_assert_eq!(a.cube().covers(&b.cube()), only_in_b.is_empty());

        let hull = SmallCube { value: a.value, mask: a.mask & b.mask & !(a.value ^ b.value) };
        prop_assert_eq!(a.cube().hull(&b.cube()), hull.cube());

        let shared = a.cube().intersection(&b.cube());
        let in_shared = points_where(|point| {
            shared.as_ref().is_some_and(|cube| cube.contains(&header(point)))
        });
        prop_assert_eq!(in_shared, in_both);
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn the_index_agrees_with_brute_force(
        list in prop::collection::vec(small_cube(), 1..200),
        query in small_cube(),
        (from, point) in (0..50usize, POINTS),
    ) {
        let cubes: Vec<Box<Cube>> = list.iter().map(|small| small.cube().into()).collect();
        let index = CubeIndex::new(&cubes, 0..cubes.len()).unwrap();
        let in_query = points_where(|point| query.holds(point));
        let overlapping: Vec<usize> = (from..list.len().min(150))
            .filter(|&at| in_query.iter().any(|&point| list[at].holds(point)))
            .collect();
        prop_assert_eq!(index.overlapping(&cubes, &query.cube(), from..150), overlapping);

        let containing: Vec<usize> = (0..list.len()).filter(|&at| list[at].holds(point)).collect();
        prop_assert_eq!(index.containing(&cubes, &header(point)).to_vec(), containing);
    }
}

#[test]
fn searches_that_all_run_out_share_one_allowance() {
    let allowance = Allowance::for_rules(10_000);
    let mut spent = 0;
    for _ in 0..10_000 {
        spent += allowance.spend(|budget| std::mem::take(&mut budget.0));
    }
    let without_allowance = 10_000 * Allowance::LARGEST_BUDGET;
    assert!(
        (Allowance::LARGEST_BUDGET..without_allowance / 50).contains(&spent),
        "{spent}"
    );
}

#[test]
fn running_out_of_budget_is_not_an_empty_remainder() {
    let cover: Vec<Cube> = POINTS.map(cube_of_point).collect();
    for (work, expected) in [(2000, Err(Exhausted)), (u64::MAX, Ok(None))] {
        let found = witness(
            &Cube::default(),
            &cover,
            &Header::default(),
            &mut Budget(work),
        );
        assert_eq!(found, expected);
    }
}
