//! Sweeps of a busy network, and sweeps during which something fails. `make soak` runs the long ones.

mod bustle;
mod round;

use std::sync::atomic::{AtomicUsize, Ordering};

use rand::prelude::*;

use crate::harness::{LINE, Lab};
use bustle::Condition;
use round::{FAULTS, Mishap, Moment, Round, Tally};

const METHODS: [&str; 4] = ["rule", "hedge", "open", "open-sequential"];

/// Plays the rounds on several labs at once, and prints the figures.
fn play(rounds: &[Round], labs: usize) -> Tally {
    let next = AtomicUsize::new(0);
    let on_one_lab = || {
        let lab = Lab::up(LINE, &[]);
        let rounds = std::iter::from_fn(|| rounds.get(next.fetch_add(1, Ordering::Relaxed)));
        rounds.fold(Tally::default(), |tally, round| round.play(&lab, tally))
    };
    let tallies: Vec<Tally> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..labs).map(|_| scope.spawn(on_one_lab)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    let tally = tallies.into_iter().fold(Tally::default(), Tally::and);
    println!("{tally:#?}");
    assert!(tally.false_findings.is_empty() && tally.missed.is_empty() && tally.harm.is_empty());
    tally
}

/// Each condition holds in about half of the rounds, and all of them in the first for each method.
fn busy(rounds: usize, seed: u64) -> Vec<Round> {
    let random = &mut StdRng::seed_from_u64(seed);
    let round = |number: usize| Round {
        seed: random.random_range(0..1_000_000),
        method: METHODS[number % METHODS.len()],
        fault: (number % 5 != 4).then(|| FAULTS.choose(random).unwrap()),
        conditions: Condition::ALL
            .into_iter()
            .filter(|_| number < METHODS.len() || random.random())
            .collect(),
        mishap: None,
    };
    (0..rounds).map(round).collect()
}

/// Every mishap at every moment of every method, on a network with a faulty loop.
fn failing() -> Vec<Round> {
    let moments = METHODS
        .into_iter()
        .flat_map(|method| Moment::all_of(method).map(move |moment| (method, moment)));
    let cases =
        moments.flat_map(|(method, moment)| Mishap::ALL.map(|mishap| (method, moment, mishap)));
    let round = |((method, moment, mishap), seed)| Round {
        seed,
        method,
        fault: Some(&FAULTS[0]),
        conditions: Vec::new(),
        mishap: Some((moment, mishap)),
    };
    cases.zip(0..).map(round).collect()
}

fn seed() -> u64 {
    std::env::var("OFPROBE_SOAK_SEED").map_or(1, |seed| seed.parse().unwrap())
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_busy_network_gives_no_false_finding() {
    use Condition::*;
    // All at once take minutes.
    let shares = [
        vec![LateCounters],
        vec![LostProbes, MarkedTraffic, TopPriority],
        vec![RationedPacketIns],
        vec![Churn, Traffic, SecondSweep],
    ];
    let rounds = busy(shares.len(), 1)
        .into_iter()
        .zip(shares)
        .map(|(round, conditions)| Round {
            conditions,
            ..round
        });
    assert!(play(&Vec::from_iter(rounds), 2).found >= 4);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn each_mishap_leaves_the_network_unharmed() {
    let (all, random) = (failing(), &mut StdRng::seed_from_u64(1));
    let one = |mishap| {
        all.iter()
            .filter(|round| round.mishap.unwrap().1 == mishap)
            .choose(random)
            .unwrap()
            .clone()
    };
    assert!(play(&Mishap::ALL.map(one), 2).unfinished >= 2);
}

#[test]
#[ignore = "long: make soak"]
fn long_busy() {
    let tally = play(&busy(40, seed()), 8);
    assert!(tally.found * 10 >= tally.planted * 9);
}

#[test]
#[ignore = "long: make soak"]
fn long_failing() {
    let tally = play(&failing(), 8);
    assert!(tally.unfinished * 2 >= tally.sweeps);
}
