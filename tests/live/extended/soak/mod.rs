//! Sweeps of a busy network, and sweeps during which something fails. `make soak` runs the long
//! ones.

mod conditions;
mod round;
mod totals;

use std::sync::atomic::{AtomicUsize, Ordering};

use rand::prelude::*;

use crate::harness::{LINE, Lab};
use conditions::Condition;
use round::{Disruption, FAULTS, Moment, Round};
use totals::Totals;

const METHODS: [&str; 4] = ["rule", "hedge", "open", "open-sequential"];

/// Runs the rounds on several labs at once, prints the totals, and checks that nothing went wrong.
fn run_rounds(rounds: &[Round], labs: usize) -> Totals {
    let next = AtomicUsize::new(0);
    let mut totals = Totals::default();
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..labs)
            .map(|_| scope.spawn(|| run_on_one_lab(rounds, &next)))
            .collect();
        for thread in threads {
            totals.add(thread.join().unwrap());
        }
    });
    println!("{totals:#?}");
    assert!(totals.false_findings.is_empty() && totals.missed.is_empty() && totals.harm.is_empty());
    totals
}

/// Takes rounds from the list, by the shared index `next`, until none is left.
fn run_on_one_lab(rounds: &[Round], next: &AtomicUsize) -> Totals {
    let lab = Lab::up(LINE, &[]);
    let mut totals = Totals::default();
    while let Some(round) = rounds.get(next.fetch_add(1, Ordering::Relaxed)) {
        totals.add(round.run(&lab));
    }
    totals
}

/// Rounds on a busy network. The first round of each method has every condition, and in the others
/// each condition holds half of the time.
fn busy_rounds(count: usize, seed: u64) -> Vec<Round> {
    let random = &mut StdRng::seed_from_u64(seed);
    let mut rounds = Vec::new();
    for number in 0..count {
        let seed = random.random_range(0..1_000_000);
        let fault = (number % 5 != 4).then(|| FAULTS.choose(random).unwrap());
        let mut conditions = Condition::ALL.to_vec();
        if number >= METHODS.len() {
            conditions.retain(|_| random.random());
        }
        let method = METHODS[number % METHODS.len()];
        rounds.push(Round {
            seed,
            method,
            fault,
            conditions,
            disruption: None,
        });
    }
    rounds
}

/// Every disruption at every moment of every method, on a network with a faulty loop.
fn disrupted_rounds() -> Vec<Round> {
    let mut rounds = Vec::new();
    for method in METHODS {
        for moment in Moment::all_of(method) {
            for disruption in Disruption::ALL {
                rounds.push(Round {
                    seed: rounds.len() as u64,
                    method,
                    fault: Some(&FAULTS[0]),
                    conditions: Vec::new(),
                    disruption: Some((moment, disruption)),
                });
            }
        }
    }
    rounds
}

fn seed() -> u64 {
    std::env::var("OFPROBE_SOAK_SEED").map_or(1, |seed| seed.parse().unwrap())
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_busy_network_gives_no_false_finding() {
    use Condition::*;
    // A round with all conditions at once takes minutes, so they are shared out.
    let shares = [
        vec![LateCounters],
        vec![LostProbes, MarkedTraffic, TopPriority],
        vec![LimitedPacketIns],
        vec![Churn, Traffic, SecondSweep],
    ];
    let mut rounds = busy_rounds(shares.len(), 1);
    for (round, conditions) in rounds.iter_mut().zip(shares) {
        round.conditions = conditions;
    }
    assert!(run_rounds(&rounds, 2).found >= 4);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn each_disruption_leaves_the_network_unharmed() {
    let all = disrupted_rounds();
    let random = &mut StdRng::seed_from_u64(1);
    let mut rounds = Vec::new();
    for disruption in Disruption::ALL {
        let with_it = all.iter().filter(|round| round.is_disrupted_by(disruption));
        rounds.push(with_it.choose(random).unwrap().clone());
    }
    assert!(run_rounds(&rounds, 2).unfinished >= 2);
}

#[test]
#[ignore = "long: make soak"]
fn long_busy() {
    let totals = run_rounds(&busy_rounds(40, seed()), 8);
    assert!(totals.found * 10 >= totals.planted * 9);
}

#[test]
#[ignore = "long: make soak"]
fn long_failing() {
    let totals = run_rounds(&disrupted_rounds(), 8);
    assert!(totals.unfinished * 2 >= totals.sweeps);
}
