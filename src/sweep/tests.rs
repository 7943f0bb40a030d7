//! Random faults in random tables, on switches with every quirk that the simulation has.

use rand::prelude::*;

use super::*;
use crate::diagnose::{Cause, Evidence, Verdict};
use crate::formats::{folder, ofctl};
use crate::model::{Priority, Rule, RuleId};
use crate::plan::Reason;
use crate::testing::simulation::{Entry, Quirks, Simulation};

const TOPOLOGY: &str = "links = [['a:1', 'b:1'], ['a:2', 'c:1'], ['b:2', 'c:2']]
    switch = [{name = 'a', dpid = 1, ports = [1, 2, 3, 4, 5]}, {name = 'b', dpid = 2}, {name = 'c', dpid = 3}]";
const ACTIONS: [&str; 7] = ["1", "2", "1,2", "2,3", "3", "drop", "mod_nw_src:10.9.9.9,1"];
const A: Dpid = Dpid(1);

/// Overlapping rules with adjacent priorities. The neighbours loop whatever they are given.
fn random_network(random: &mut StdRng) -> Network {
    let rule = |priority| {
        let protocol = ["ip", "ip", "tcp", "tcp,tp_dst=80", "udp", "ip,in_port=4"]
            .choose(random)
            .unwrap();
        let (block, length) = (random.random_range(0..8) << 5, random.random_range(24..28));
        format!(
            "priority={priority},{protocol},nw_dst=10.0.0.{block}/{length} actions={}\n",
            ACTIONS.choose(random).unwrap()
        )
    };
    let flows: String = (10..22).map(rule).collect();
    let files = [
        ("topology.toml", TOPOLOGY),
        ("a.flows", &flows),
        ("b.flows", "actions=flood"),
        ("c.flows", "actions=flood"),
    ];
    folder::from_files("net", &files).unwrap()
}

pub(super) fn options(seed: u64) -> Options {
    let plan = plan::Options {
        seed,
        ..plan::Options::default()
    };
    Options {
        plan,
        switches: vec!["a".into()],
        dscp: plan::DEFAULT_DSCP.into(),
        lease: Duration::from_secs(30),
        rate: None,
        intent: None,
        prior: Default::default(),
    }
}

/// Sweeps switch `a`, and checks that no harm was done.
async fn run(simulation: &Simulation, live: &LiveNetwork, seed: u64) -> Diagnosis {
    let tables = || -> Vec<_> {
        let world = simulation.world.lock();
        world
            .datapaths
            .values()
            .flat_map(|datapath| &datapath.entries)
            .map(|entry| entry.real.clone())
            .collect()
    };
    let before = tables();
    let mut sweep_result = sweep(
        live,
        &options(seed),
        &Progress::default(),
        std::future::pending(),
    )
    .await
    .unwrap();
    assert_eq!(tables(), before, "seed {seed}");
    assert!(
        simulation.world.lock().longest_journey <= 1,
        "seed {seed}: a probe got past the catch rules"
    );
    assert_eq!(sweep_result.links, BTreeMap::new(), "seed {seed}");
    sweep_result.switches.remove(&A).unwrap()
}

fn verified(diagnosis: &Diagnosis) -> Vec<RuleId> {
    diagnosis
        .verdicts
        .iter()
        .filter(|(_, verdict)| matches!(verdict, Verdict::Verified(_)))
        .map(|(&id, _)| id)
        .collect()
}

/// Plants one fault. Returns the rules that may be blamed for it, and the causes that are right.
fn plant(
    entries: &mut Vec<Entry>,
    working: &[RuleId],
    random: &mut StdRng,
) -> (Vec<usize>, &'static [Cause]) {
    let id = working.choose(random).unwrap().index();
    let rule = entries[id].real.clone().unwrap();
    let actions = |text| ofctl::parse_actions(text, &rule.key, &mut Default::default()).unwrap();
    // No rule outputs to port 5, and none is tied to it, so a copy there always shows.
    let wrong = actions(
        ["5", "1,5", "mod_nw_dst:10.8.8.8,2"]
            .choose(random)
            .unwrap(),
    );
    let is_rival =
        |other: &Rule| other.cube().covers(rule.cube()) && other.key.matches != rule.key.matches;
    let beneath =
        (id + 1..entries.len()).find(|&other| entries[other].real.as_ref().is_some_and(is_rival));
    match (random.random_range(0..4), beneath) {
        (0, _) => {
            entries[id].real = Some(Rule {
                instructions: wrong,
                ..rule
            });
            (vec![id], &[Cause::WrongAction])
        }
        (1, _) => {
            let mut hidden = Rule {
                instructions: wrong,
                ..rule
            };
            hidden.key.priority = Priority(500);
            let is_victim = |&other: &usize| {
                entries[other]
                    .real
                    .as_ref()
                    .is_some_and(|other| other.cube().overlaps(hidden.cube()))
            };
            let victims = (0..entries.len()).filter(is_victim).collect();
            entries.push(Entry::new(None, Some(hidden)));
            (victims, &[Cause::Hidden(Some(Priority(500)))])
        }
        (2, Some(other)) => {
            let lower = std::mem::replace(
                &mut entries[other].real.as_mut().unwrap().key.priority,
                rule.key.priority,
            );
            entries[id].real.as_mut().unwrap().key.priority = lower;
            (vec![id], &[Cause::Inversion])
        }
        _ => {
            entries[id].real = None;
            (vec![id], &[Cause::Missing])
        }
    }
}

/// Of `cases` planted faults: how many were found, and how many were named exactly.
async fn score(quirks: Quirks, cases: u64) -> (u64, u64) {
    let (mut found, mut exact) = (0, 0);
    for seed in 0..cases {
        let random = &mut StdRng::seed_from_u64(seed);
        let (simulation, live) = Simulation::start(&random_network(random), quirks, seed);
        let healthy = run(&simulation, &live, seed).await;
        assert!(
            healthy.faults.is_empty(),
            "seed {seed}: cried wolf: {:?}",
            healthy.faults
        );
        let (culprits, causes) = plant(
            simulation
                .world
                .lock()
                .datapaths
                .get_mut(&A)
                .unwrap()
                .edit(),
            &verified(&healthy),
            random,
        );
        let faults = run(&simulation, &live, seed).await.faults;
        found += u64::from(!faults.is_empty());
        let is_exact = matches!(&faults[..], [fault] if causes.contains(&fault.cause) && fault.rule.is_some_and(|id| culprits.contains(&id.index())));
        exact += u64::from(is_exact);
        if !is_exact {
            let faults: Vec<_> = faults
                .iter()
                .map(|fault| (fault.cause, fault.rule, &fault.related))
                .collect();
            println!("seed {seed}: planted {causes:?} on {culprits:?}, found {faults:?}");
        }
    }
    (found, exact)
}

#[tokio::test(start_paused = true)]
async fn every_fault_is_named_exactly() {
    assert_eq!(score(Quirks::default(), 200).await, (200, 200));
}

#[tokio::test(start_paused = true)]
async fn late_counters_change_nothing() {
    assert_eq!(
        score(
            Quirks {
                counter_period: Duration::from_secs(2),
                ..Quirks::default()
            },
            40
        )
        .await,
        (40, 40)
    );
}

#[tokio::test(start_paused = true)]
async fn frames_that_queue_on_a_slow_switch_are_not_lost() {
    assert_eq!(
        score(
            Quirks {
                per_frame: Duration::from_millis(150),
                ..Quirks::default()
            },
            20
        )
        .await,
        (20, 20)
    );
}

#[tokio::test(start_paused = true)]
async fn lost_control_messages_change_nothing() {
    assert_eq!(
        score(
            Quirks {
                control_loss: 0.01,
                ..Quirks::default()
            },
            100
        )
        .await,
        (100, 100)
    );
}

#[tokio::test(start_paused = true)]
async fn every_fault_is_found_however_ties_are_broken() {
    assert_eq!(
        score(
            Quirks {
                oldest_wins_ties: true,
                ..Quirks::default()
            },
            60
        )
        .await
        .0,
        60
    );
}

/// Real traffic may hide a fault. `score` fails if it ever causes a finding.
#[tokio::test(start_paused = true)]
async fn real_traffic_hides_few_faults() {
    let (found, _) = score(
        Quirks {
            busy: true,
            ..Quirks::default()
        },
        100,
    )
    .await;
    assert!(found >= 80, "found {found} of 100");
}

/// Two rules that do the same can then change places unseen.
#[tokio::test(start_paused = true)]
async fn faults_are_found_without_rule_counters() {
    let (found, exact) = score(
        Quirks {
            no_rule_counters: true,
            ..Quirks::default()
        },
        60,
    )
    .await;
    assert!(
        found >= 57 && exact >= 54,
        "found {found} of 60, and named {exact} exactly"
    );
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
    let (simulation, live) = Simulation::start(
        &network,
        Quirks {
            no_rule_counters: true,
            ..Quirks::default()
        },
        0,
    );
    let verdicts = run(&simulation, &live, 0).await.verdicts;
    assert_eq!(verdicts[&RuleId(0)], Verdict::Verified(Evidence::Sandwich));
    // No priority is free beneath 0, and silence alone verifies nothing.
    assert!(
        matches!(&verdicts[&RuleId(1)], Verdict::Unverified(skip_reason) if skip_reason.reason == Reason::Indistinguishable)
    );
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_changes_during_the_sweep_is_no_fault() {
    let mut unsettled = 0;
    for seed in 0..60 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (simulation, live) =
            Simulation::start(&random_network(random), Quirks::default(), seed);
        let meddle = async {
            tokio::time::sleep(Duration::from_millis(random.random_range(0..1500))).await;
            simulation
                .world
                .lock()
                .datapaths
                .get_mut(&A)
                .unwrap()
                .edit()
                .remove(0);
        };
        let (slowly, progress) = (
            Options {
                rate: Some(50),
                ..options(seed)
            },
            Progress::default(),
        );
        let diagnosis = tokio::join!(
            sweep(&live, &slowly, &progress, std::future::pending()),
            meddle
        )
        .0
        .unwrap()
        .switches
        .remove(&A)
        .unwrap();
        assert!(
            diagnosis.faults.is_empty(),
            "seed {seed}: {:?}",
            diagnosis.faults
        );
        let is_changed = |verdict: &Verdict| matches!(verdict, Verdict::Unverified(skip_reason) if skip_reason.reason == Reason::Changed);
        unsettled += usize::from(diagnosis.verdicts.values().any(is_changed));
    }
    assert!(
        unsettled > 10,
        "the change fell inside only {unsettled} sweeps"
    );
}
