//! Random faults in random tables, on switches with every quirk that the simulation has.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::prelude::*;

use super::{options, sweep_to_the_end};
use crate::control::LiveNetwork;
use crate::diagnose::{Cause, Diagnosis, Evidence, Fault, Verdict};
use crate::formats::{folder, ofctl};
use crate::model::{Dpid, Network, Priority, Rule, RuleId};
use crate::plan::Reason;
use crate::sweep::Options;
use crate::testing::simulation::{Quirks, SimulatedRule, Simulation};

const TOPOLOGY: &str = "links = [['a:1', 'b:1'], ['a:2', 'c:1'], ['b:2', 'c:2']]
    switch = [{name = 'a', dpid = 1, ports = [1, 2, 3, 4, 5]},
              {name = 'b', dpid = 2}, {name = 'c', dpid = 3}]";
const PROTOCOLS: [&str; 6] = ["ip", "ip", "tcp", "tcp,tp_dst=80", "udp", "ip,in_port=4"];
const ACTIONS: [&str; 7] = ["1", "2", "1,2", "2,3", "3", "drop", "mod_nw_src:10.9.9.9,1"];
/// No rule outputs to port 5 or matches on it, so a copy there always shows.
const WRONG_ACTIONS: [&str; 3] = ["5", "1,5", "mod_nw_dst:10.8.8.8,2"];
const HIDDEN_PRIORITY: Priority = Priority(500);
/// The switch that is swept.
const A: Dpid = Dpid(1);

/// Overlapping rules with adjacent priorities. The neighbours loop whatever they are given.
fn random_network(random: &mut StdRng) -> Network {
    let mut flows = String::new();
    for priority in 10..22 {
        let protocol = PROTOCOLS.choose(random).unwrap();
        let block = random.random_range(0..8) << 5;
        let length = random.random_range(24..28);
        let actions = ACTIONS.choose(random).unwrap();
        flows += &format!(
            "priority={priority},{protocol},nw_dst=10.0.0.{block}/{length} actions={actions}\n"
        );
    }
    let files = [
        ("topology.toml", TOPOLOGY),
        ("a.flows", &flows),
        ("b.flows", "actions=flood"),
        ("c.flows", "actions=flood"),
    ];
    folder::from_files("net", &files).unwrap()
}

fn options_for_a(seed: u64) -> Options {
    Options {
        switches: vec!["a".into()],
        ..options(seed)
    }
}

fn real_rules(simulation: &Simulation) -> Vec<Option<Rule>> {
    let world = simulation.world.lock();
    let rules = world
        .datapaths
        .values()
        .flat_map(|datapath| datapath.rules());
    rules.map(|rule| rule.real.clone()).collect()
}

/// Sweeps switch `a`, and checks that no harm was done.
async fn sweep_a(simulation: &Simulation, live: &LiveNetwork, seed: u64) -> Diagnosis {
    let before = real_rules(simulation);
    let mut result = sweep_to_the_end(live, &options_for_a(seed)).await;
    assert_eq!(real_rules(simulation), before, "seed {seed}");
    assert!(
        simulation.world.lock().most_links_crossed <= 1,
        "seed {seed}: a probe got past the catch rules"
    );
    assert_eq!(result.faulty_links, BTreeMap::new(), "seed {seed}");
    result.switches.remove(&A).unwrap()
}

fn verified(diagnosis: &Diagnosis) -> Vec<RuleId> {
    let verdicts = diagnosis.verdicts().iter();
    let verified = verdicts.filter(|(_, verdict)| matches!(verdict, Verdict::Verified(_)));
    verified.map(|(&id, _)| id).collect()
}

fn unverified_reason(verdict: &Verdict) -> Option<Reason> {
    match verdict {
        Verdict::Unverified(skip) => Some(skip.reason),
        Verdict::Verified(_) | Verdict::Faulty => None,
    }
}

/// A fault that was planted in switch `a`.
struct Planted {
    cause: Cause,
    /// An exact diagnosis names one of these rules.
    rules: Vec<RuleId>,
    /// Other rules that no longer get all the packets that they should, or get others too.
    disturbed: Vec<RuleId>,
}

fn overlapping(rules: &[SimulatedRule], rule: &Rule) -> Vec<RuleId> {
    let mut found = Vec::new();
    for (index, other) in rules.iter().enumerate() {
        if other
            .reported
            .as_ref()
            .unwrap()
            .cube()
            .overlaps(rule.cube())
        {
            found.push(RuleId(index));
        }
    }
    found
}

/// The first rule below this one that matches all its packets, and others too.
fn wider_rule_below(rules: &[SimulatedRule], id: RuleId) -> Option<RuleId> {
    let rule = rules[id.index()].real.as_ref()?;
    (id.index() + 1..rules.len()).map(RuleId).find(|other| {
        let other = rules[other.index()].real.as_ref().unwrap();
        other.cube().covers(rule.cube()) && other.key.matches != rule.key.matches
    })
}

fn plant(rules: &mut Vec<SimulatedRule>, working: &[RuleId], random: &mut StdRng) -> Planted {
    let id = *working.choose(random).unwrap();
    let rule = rules[id.index()].real.clone().unwrap();
    let actions = WRONG_ACTIONS.choose(random).unwrap();
    let instructions = ofctl::parse_actions(actions, &rule.key, &mut Default::default()).unwrap();
    let mut wrong = Rule {
        instructions,
        ..rule.clone()
    };
    let mut planted = Planted {
        cause: Cause::Missing,
        rules: vec![id],
        disturbed: Vec::new(),
    };
    match (random.random_range(0..4), wider_rule_below(rules, id)) {
        (0, _) => {
            rules[id.index()].real = Some(wrong);
            planted.cause = Cause::WrongAction;
        }
        (1, _) => {
            planted.cause = Cause::Hidden(Some(HIDDEN_PRIORITY));
            planted.rules = overlapping(rules, &wrong);
            wrong.key.priority = HIDDEN_PRIORITY;
            rules.push(SimulatedRule::hidden(wrong));
        }
        (2, Some(lower_id)) => {
            let lower = rules[lower_id.index()].real.clone().unwrap();
            rules[id.index()].real.as_mut().unwrap().key.priority = lower.key.priority;
            rules[lower_id.index()].real.as_mut().unwrap().key.priority = rule.key.priority;
            planted.cause = Cause::Inversion;
            planted.disturbed = overlapping(rules, &lower);
            planted
                .disturbed
                .retain(|&other| id < other && other <= lower_id);
        }
        _ => rules[id.index()].real = None,
    }
    planted
}

/// The seeds on which the planted fault was not named exactly.
#[derive(Debug, Default, PartialEq)]
struct Inexact {
    /// Nothing was reported.
    missed: Vec<u64>,
    /// The fault was reported with another cause, at a rule that it disturbs, or more than once.
    misnamed: Vec<u64>,
}

impl Planted {
    fn is_named_by(&self, fault: &Fault) -> bool {
        fault.cause == self.cause && fault.rule.is_some_and(|id| self.rules.contains(&id))
    }

    /// Whether a finding may name this rule. Any other rule is healthy.
    fn affects(&self, id: RuleId) -> bool {
        self.rules.contains(&id) || self.disturbed.contains(&id)
    }
}

/// Sweeps each of `cases` random networks, plants a fault in it, and sweeps it again. Fails if a
/// healthy rule is ever blamed.
async fn inexact_cases(quirks: Quirks, cases: u64) -> Inexact {
    let mut inexact = Inexact::default();
    for seed in 0..cases {
        let random = &mut StdRng::seed_from_u64(seed);
        let (simulation, live) = Simulation::start(&random_network(random), quirks, seed);
        let healthy = sweep_a(&simulation, &live, seed).await;
        assert!(
            healthy.faults().is_empty(),
            "seed {seed}: a healthy switch has {:?}",
            healthy.faults()
        );

        let planted = plant(
            simulation.world.lock().datapath(A).rules_mut(),
            &verified(&healthy),
            random,
        );
        let diagnosis = sweep_a(&simulation, &live, seed).await;
        for (&id, verdict) in diagnosis.verdicts() {
            assert!(
                *verdict != Verdict::Faulty || planted.affects(id),
                "seed {seed}: {id:?} is healthy, but was blamed"
            );
        }
        match diagnosis.faults() {
            [] => inexact.missed.push(seed),
            [fault] if planted.is_named_by(fault) => {}
            _ => inexact.misnamed.push(seed),
        }
    }
    inexact
}

#[tokio::test(start_paused = true)]
async fn every_fault_is_named_exactly() {
    assert_eq!(
        inexact_cases(Quirks::default(), 200).await,
        Inexact::default()
    );
}

#[tokio::test(start_paused = true)]
async fn late_counters_change_nothing() {
    let quirks = Quirks {
        counter_period: Duration::from_secs(2),
        ..Quirks::default()
    };
    assert_eq!(inexact_cases(quirks, 40).await, Inexact::default());
}

#[tokio::test(start_paused = true)]
async fn frames_that_queue_on_a_slow_switch_are_not_lost() {
    let quirks = Quirks {
        time_per_frame: Duration::from_millis(150),
        ..Quirks::default()
    };
    assert_eq!(inexact_cases(quirks, 20).await, Inexact::default());
}

#[tokio::test(start_paused = true)]
async fn lost_control_messages_change_nothing() {
    let quirks = Quirks {
        control_loss: 0.01,
        ..Quirks::default()
    };
    assert_eq!(inexact_cases(quirks, 100).await, Inexact::default());
}

#[tokio::test(start_paused = true)]
async fn every_fault_is_named_however_ties_are_broken() {
    let quirks = Quirks {
        oldest_wins_ties: true,
        ..Quirks::default()
    };
    assert_eq!(inexact_cases(quirks, 60).await, Inexact::default());
}

/// Real traffic hides what happens on edge ports, and which of two like rules takes a probe.
#[tokio::test(start_paused = true)]
async fn real_traffic_hides_some_faults() {
    let quirks = Quirks {
        real_traffic: true,
        ..Quirks::default()
    };
    let expected = Inexact {
        missed: vec![1, 2, 22, 30, 35, 36, 42, 54, 67, 79, 81, 92, 95],
        misnamed: vec![5, 11, 31, 34, 49, 71, 80, 86, 93],
    };
    assert_eq!(inexact_cases(quirks, 100).await, expected);
}

/// Without counters, two rules that do the same can change places unseen.
#[tokio::test(start_paused = true)]
async fn most_faults_are_found_without_rule_counters() {
    let quirks = Quirks {
        no_rule_counters: true,
        ..Quirks::default()
    };
    let expected = Inexact {
        missed: vec![2],
        misnamed: vec![34],
    };
    assert_eq!(inexact_cases(quirks, 60).await, expected);
}

#[tokio::test(start_paused = true)]
async fn without_counters_a_drop_rule_is_verified_by_the_sandwich() {
    let files = [
        ("topology.toml", TOPOLOGY),
        (
            "a.flows",
            "priority=9,tcp actions=drop\npriority=0,ip actions=drop",
        ),
    ];
    let network = folder::from_files("net", &files).unwrap();
    let quirks = Quirks {
        no_rule_counters: true,
        ..Quirks::default()
    };
    let (simulation, live) = Simulation::start(&network, quirks, 0);
    let diagnosis = sweep_a(&simulation, &live, 0).await;
    let verdicts = diagnosis.verdicts();
    assert_eq!(verdicts[&RuleId(0)], Verdict::Verified(Evidence::Sandwich));
    // There is no priority below 0 for the lower half of a sandwich.
    assert_eq!(
        unverified_reason(&verdicts[&RuleId(1)]),
        Some(Reason::Indistinguishable)
    );
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_changes_during_the_sweep_is_no_fault() {
    let mut noticed = Vec::new();
    for seed in 0..60 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (simulation, live) =
            Simulation::start(&random_network(random), Quirks::default(), seed);
        let delete_a_rule = async {
            tokio::time::sleep(Duration::from_millis(random.random_range(0..1500))).await;
            simulation.world.lock().datapath(A).rules_mut().remove(0);
        };
        let slowly = Options {
            rate: Some(50),
            ..options_for_a(seed)
        };
        let (result, ()) = tokio::join!(sweep_to_the_end(&live, &slowly), delete_a_rule);
        let diagnosis = &result.switches[&A];
        assert!(
            diagnosis.faults().is_empty(),
            "seed {seed}: {:?}",
            diagnosis.faults()
        );
        let mut reasons = diagnosis.verdicts().values().filter_map(unverified_reason);
        if reasons.any(|reason| reason == Reason::Changed) {
            noticed.push(seed);
        }
    }
    // On the other seeds the rule went before the tables were read, or after its probes were done.
    assert_eq!(
        noticed,
        [
            0, 1, 3, 4, 5, 6, 7, 8, 10, 16, 17, 18, 19, 20, 21, 23, 24, 27, 28, 30, 33, 34, 35, 36,
            38, 41, 42, 43, 44, 45, 46, 50, 52, 53, 55, 56, 57
        ]
    );
}
