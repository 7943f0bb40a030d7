//! One case for each branch of the root-cause logic, on a model of a switch.
//!
//! Rules are known by their cookies. Each case says how the real rules differ from the reported
//! ones, which is the fault that the diagnosis must then name.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::FutureExt;

use super::Diagnoser;
use crate::diagnose::{Cause, Diagnosis, Observer, Verdict};
use crate::formats::{folder, ofctl};
use crate::header::Field;
use crate::model::{Behaviour, Cookie, Dpid, PortNo, Priority, RuleId, Switch};
use crate::plan::{Context, DEFAULT_DSCP, Markers, Options, Planner, Reason};
use crate::testing::model_switch::{Features, ModelSwitch};

/// Ports 1 to 4 of switch `a` are links, and port 5 is an edge port.
const TOPOLOGY: &str = "links = [['a:1', 'b:1'], ['a:2', 'b:2'], ['a:3', 'b:3'], ['a:4', 'b:4']]
    switch = [{name = 'a', dpid = 1, ports = [1, 2, 3, 4, 5]}, {name = 'b', dpid = 2}]";
const A: Dpid = Dpid(1);

/// Each rule matches a part of what the next one matches.
const NESTED: &str = "
    cookie=1,priority=40,ip,nw_dst=10.0.0.0/26 actions=1
    cookie=2,priority=30,ip,nw_dst=10.0.0.0/25 actions=2
    cookie=3,priority=20,ip,nw_dst=10.0.0.0/24 actions=3";
/// No two rules overlap.
const DISJOINT: &str = "
    cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=1
    cookie=2,priority=20,ip,nw_dst=10.0.3.0/24 actions=2
    cookie=3,priority=20,ip,nw_dst=10.0.8.0/24 actions=drop";
/// Each rule matches some packets of the other.
const CROSSING: &str = "
    cookie=1,priority=30,ip,nw_dst=10.0.0.0/24 actions=1
    cookie=2,priority=20,ip,nw_src=10.9.0.0/24 actions=2";
/// The first and the last rule do the same, so no planned probe lies in their overlap.
const SAME_ACTION_ON_TOP: &str = "
    cookie=1,priority=40,tcp,nw_src=10.9.0.0/24 actions=3
    cookie=2,priority=30,udp,nw_dst=10.0.0.0/24 actions=2
    cookie=3,priority=20,ip,nw_dst=10.0.0.0/24 actions=3";
const PIPELINE: &str = "
    cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=mod_nw_src:10.1.1.1,goto_table:1
    cookie=2,table=1,priority=20,ip actions=2";

const FULL: Features = Features {
    counts_rules: true,
    accepts_test_rules: true,
};
const NO_COUNTERS: Features = Features {
    counts_rules: false,
    ..FULL
};
const NO_TEST_RULES: Features = Features {
    accepts_test_rules: false,
    ..FULL
};
const NEITHER: Features = Features {
    counts_rules: false,
    accepts_test_rules: false,
};

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    reported: &'static str,
    features: Features,
    /// The cookies of reported rules that the switch does not really have.
    absent: &'static [u64],
    /// The cookies of rules that the controller deletes just after the first probes.
    deleted_later: &'static [u64],
    /// Real rules. Each replaces the reported rule with its cookie, or else is hidden.
    real: &'static str,
    reported_groups: &'static str,
    /// The real groups, if they differ.
    real_groups: Option<&'static str>,
    /// What the switch does with every rule. The diagnosis must find just these.
    behaviours: &'static [Behaviour],
    /// The faults that must be found, in order.
    faults: &'static [Expected<'static>],
}

/// A fault's cause, the cookie of its rule, and the cookies of its related rules.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Expected<'a>(Cause, Option<u64>, &'a [u64]);

const HEALTHY: Case = Case {
    name: "a healthy switch",
    reported: NESTED,
    features: FULL,
    absent: &[],
    deleted_later: &[],
    real: "",
    reported_groups: "",
    real_groups: None,
    behaviours: &[],
    faults: &[],
};

const WITH_GROUP: Case = Case {
    name: "a healthy group",
    reported: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=group:1",
    reported_groups: "group_id=1,type=all,bucket=mod_nw_src:10.1.1.1,output:1,bucket=output:2",
    ..HEALTHY
};
const MIRROR: &[Behaviour] = &[Behaviour::MirrorsTo(PortNo(5))];
const IGNORED_WRITE: &[Behaviour] = &[Behaviour::IgnoresWritesTo(Field::Ipv4Src)];

const fn hidden(priority: u16) -> Cause {
    Cause::Hidden(Some(Priority(priority)))
}

const CASES: &[Case] = &[
    HEALTHY,
    Case {
        name: "a healthy switch without counters",
        features: NO_COUNTERS,
        ..HEALTHY
    },
    Case {
        name: "a healthy switch with neither counters nor test rules",
        features: NEITHER,
        ..HEALTHY
    },
    Case {
        name: "a lower rule counts the probes of a missing rule",
        absent: &[2],
        faults: &[Expected(Cause::Missing, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "no rule takes the probes of a missing rule",
        absent: &[3],
        faults: &[Expected(Cause::Missing, Some(3), &[])],
        ..HEALTHY
    },
    Case {
        name: "the copies look like a lower rule's, and that rule is in its place",
        features: NO_COUNTERS,
        absent: &[2],
        faults: &[Expected(Cause::Missing, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "only the copies show that a rule is missing",
        features: NEITHER,
        absent: &[3],
        faults: &[Expected(Cause::Missing, Some(3), &[])],
        ..HEALTHY
    },
    Case {
        name: "only the counter shows that a drop rule is missing",
        reported: DISJOINT,
        features: NO_TEST_RULES,
        absent: &[3],
        faults: &[Expected(Cause::Missing, Some(3), &[])],
        ..HEALTHY
    },
    Case {
        name: "only a sandwich shows that a drop rule is missing",
        reported: DISJOINT,
        features: NO_COUNTERS,
        absent: &[3],
        faults: &[Expected(Cause::Missing, Some(3), &[])],
        ..HEALTHY
    },
    Case {
        name: "a rule matches half of its prefix, and nothing takes the other half",
        reported: DISJOINT,
        real: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/25 actions=1",
        faults: &[Expected(Cause::PartlyMissing, Some(1), &[])],
        ..HEALTHY
    },
    Case {
        name: "a rule matches half of its prefix, and a lower rule takes the other half",
        real: "cookie=1,priority=40,ip,nw_dst=10.0.0.0/27 actions=1",
        faults: &[Expected(Cause::PartlyMissing, Some(1), &[])],
        ..HEALTHY
    },
    Case {
        name: "a rule counts its probes, and outputs to the wrong link",
        real: "cookie=2,priority=30,ip,nw_dst=10.0.0.0/25 actions=4",
        faults: &[Expected(Cause::WrongAction, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "a rule also outputs to an edge port",
        real: "cookie=2,priority=30,ip,nw_dst=10.0.0.0/25 actions=2,5",
        faults: &[Expected(Cause::WrongAction, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "a sandwich shows that the rule with the wrong output is in its place",
        features: NO_COUNTERS,
        real: "cookie=2,priority=30,ip,nw_dst=10.0.0.0/25 actions=4",
        faults: &[Expected(Cause::WrongAction, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "only the copies show a wrong output",
        features: NEITHER,
        real: "cookie=2,priority=30,ip,nw_dst=10.0.0.0/25 actions=4",
        faults: &[Expected(Cause::WrongAction, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "a wrong rewrite in the first table",
        reported: PIPELINE,
        real: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=mod_nw_src:10.2.2.2,goto_table:1",
        faults: &[Expected(Cause::WrongAction, Some(1), &[])],
        ..HEALTHY
    },
    Case {
        name: "a wrong output in the second table",
        reported: PIPELINE,
        real: "cookie=2,table=1,priority=20,ip actions=4",
        faults: &[Expected(Cause::WrongAction, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "without test rules, either table may have the wrong action",
        reported: PIPELINE,
        features: NO_TEST_RULES,
        real: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=mod_nw_src:10.2.2.2,goto_table:1",
        faults: &[Expected(Cause::WrongActionInChain, Some(2), &[1])],
        ..HEALTHY
    },
    Case {
        name: "a rule has risen above one other",
        real: "cookie=3,priority=35,ip,nw_dst=10.0.0.0/24 actions=3",
        faults: &[Expected(Cause::Inversion, Some(2), &[3])],
        ..HEALTHY
    },
    Case {
        name: "a rule has risen above two others, which is one fault",
        real: "cookie=3,priority=45,ip,nw_dst=10.0.0.0/24 actions=3",
        faults: &[Expected(Cause::Inversion, Some(1), &[3])],
        ..HEALTHY
    },
    Case {
        name: "only a follow-up probe shows the highest rule that a risen rule has passed",
        reported: SAME_ACTION_ON_TOP,
        real: "cookie=3,priority=45,ip,nw_dst=10.0.0.0/24 actions=3",
        faults: &[Expected(Cause::Inversion, Some(1), &[3])],
        ..HEALTHY
    },
    Case {
        name: "a follow-up probe fails because its rule is missing, not because it was passed",
        reported: SAME_ACTION_ON_TOP,
        absent: &[1],
        real: "cookie=3,priority=35,ip,nw_dst=10.0.0.0/24 actions=3",
        faults: &[
            Expected(Cause::Inversion, Some(2), &[3]),
            Expected(Cause::Missing, Some(1), &[]),
        ],
        ..HEALTHY
    },
    Case {
        name: "the copies look like a lower rule's, and that rule has risen",
        features: NO_COUNTERS,
        real: "cookie=3,priority=35,ip,nw_dst=10.0.0.0/24 actions=3",
        faults: &[Expected(Cause::Inversion, Some(2), &[3])],
        ..HEALTHY
    },
    Case {
        name: "a rule has sunk below another, and still takes its other packets",
        reported: CROSSING,
        real: "cookie=1,priority=10,ip,nw_dst=10.0.0.0/24 actions=1",
        faults: &[Expected(Cause::Inversion, Some(1), &[2])],
        ..HEALTHY
    },
    Case {
        name: "a rule takes the packets of two rules that it does not overlap",
        reported: DISJOINT,
        real: "cookie=1,priority=21,ip,nw_dst=10.0.0.0/16 actions=1",
        faults: &[Expected(Cause::TooWide, Some(1), &[2])],
        ..HEALTHY
    },
    Case {
        name: "a hidden rule above a reported one",
        reported: DISJOINT,
        real: "priority=77,ip,nw_dst=10.0.0.0/24 actions=4",
        faults: &[Expected(hidden(77), Some(1), &[])],
        ..HEALTHY
    },
    Case {
        name: "a hidden rule that wins a tie with a reported one",
        reported: DISJOINT,
        real: "priority=20,ip,nw_dst=10.0.0.0/23 actions=4",
        faults: &[Expected(hidden(20), Some(1), &[])],
        ..HEALTHY
    },
    Case {
        name: "a hidden rule whose priority cannot be measured",
        reported: DISJOINT,
        features: NO_TEST_RULES,
        real: "priority=77,ip,nw_dst=10.0.0.0/24 actions=3,4",
        faults: &[Expected(Cause::Hidden(None), Some(1), &[])],
        ..HEALTHY
    },
    Case {
        name: "a hidden rule for the packets that match no reported rule",
        reported: DISJOINT,
        real: "priority=5,ip actions=4",
        faults: &[Expected(hidden(5), None, &[])],
        ..HEALTHY
    },
    Case {
        name: "one hidden rule takes the packets of two rules",
        reported: DISJOINT,
        real: "priority=77,ip,nw_dst=10.0.0.0/22 actions=4",
        faults: &[Expected(hidden(77), Some(1), &[2])],
        ..HEALTHY
    },
    Case {
        name: "one hidden rule takes the packets of the table miss and of every rule",
        reported: DISJOINT,
        real: "priority=77,ip actions=4",
        faults: &[Expected(hidden(77), Some(1), &[2, 3])],
        ..HEALTHY
    },
    Case {
        name: "two hidden rules that differ in their matches",
        reported: DISJOINT,
        real: "priority=77,ip,nw_dst=10.0.0.0/24 actions=4
               priority=77,ip,nw_dst=10.0.3.0/24 actions=4",
        faults: &[
            Expected(hidden(77), Some(1), &[]),
            Expected(hidden(77), Some(2), &[]),
        ],
        ..HEALTHY
    },
    Case {
        name: "two hidden rules that differ in their outputs",
        reported: DISJOINT,
        real: "priority=77,ip,nw_dst=10.0.0.0/23 actions=3,4
               priority=77,ip,nw_dst=10.0.2.0/23 actions=5",
        faults: &[
            Expected(hidden(77), Some(1), &[]),
            Expected(hidden(77), Some(2), &[]),
        ],
        ..HEALTHY
    },
    Case {
        name: "two hidden rules that differ in their priorities",
        reported: DISJOINT,
        real: "priority=77,ip,nw_dst=10.0.0.0/23 actions=4
               priority=88,ip,nw_dst=10.0.2.0/23 actions=4",
        faults: &[
            Expected(hidden(77), Some(1), &[]),
            Expected(hidden(88), Some(2), &[]),
        ],
        ..HEALTHY
    },
    STUCK_COUNTER,
    Case {
        name: "without test rules, a stuck counter is no fault if every probe has its copies",
        reported: "cookie=2,priority=20,ip,nw_dst=10.0.3.0/24 actions=1,2",
        real: "priority=20,ip,nw_dst=10.0.3.0/24 actions=1,2",
        features: NO_TEST_RULES,
        ..STUCK_COUNTER
    },
    Case {
        name: "a mirror is no fault",
        behaviours: MIRROR,
        ..HEALTHY
    },
    Case {
        name: "a mirror hides no fault",
        behaviours: MIRROR,
        real: "cookie=2,priority=30,ip,nw_dst=10.0.0.0/25 actions=4",
        faults: &[Expected(Cause::WrongAction, Some(2), &[])],
        ..HEALTHY
    },
    Case {
        name: "a rewrite that every rule loses is no fault",
        reported: PIPELINE,
        behaviours: IGNORED_WRITE,
        ..HEALTHY
    },
    Case {
        name: "a rewrite that one rule loses is a fault",
        reported: PIPELINE,
        real: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=goto_table:1",
        faults: &[Expected(Cause::WrongAction, Some(1), &[])],
        ..HEALTHY
    },
    WITH_GROUP,
    Case {
        name: "a mirror is not taken for a faulty group",
        behaviours: MIRROR,
        ..WITH_GROUP
    },
    Case {
        name: "a group's extra bucket is not taken for a mirror",
        real_groups: Some(
            "group_id=1,type=all,bucket=mod_nw_src:10.1.1.1,output:1,bucket=output:2,bucket=output:5",
        ),
        faults: &[Expected(Cause::WrongAction, Some(1), &[])],
        ..WITH_GROUP
    },
    Case {
        name: "a rewrite that every rule loses is not taken for a faulty group",
        behaviours: IGNORED_WRITE,
        ..WITH_GROUP
    },
    Case {
        name: "a rewrite that a bucket has lost is not taken for the switch's behaviour",
        real_groups: Some("group_id=1,type=all,bucket=output:1,bucket=output:2"),
        faults: &[Expected(Cause::WrongAction, Some(1), &[])],
        ..WITH_GROUP
    },
];

/// Rule 2 works, but its counter does not. The model gets that from a real rule with no cookie.
const STUCK_COUNTER: Case = Case {
    name: "a stuck counter is no fault",
    reported: DISJOINT,
    absent: &[2],
    real: "priority=20,ip,nw_dst=10.0.3.0/24 actions=2",
    ..HEALTHY
};

/// Diagnoses the switch of a case. Also returns the switch, as it reports itself.
fn diagnose(case: &Case, seed: u64) -> (Diagnosis, Switch) {
    let with_groups = |groups| {
        let files = [
            ("topology.toml", TOPOLOGY),
            ("a.flows", case.reported),
            ("a.groups", groups),
        ];
        folder::from_files("net", &files).unwrap()
    };
    let network = with_groups(case.reported_groups);
    let switch = &network.switches[&A];
    let mut real = switch.rules().to_vec();
    real.retain(|rule| !case.absent.contains(&rule.cookie.0));
    for line in case.real.lines() {
        let rule = ofctl::parse_flow(line.trim(), &mut Default::default()).unwrap();
        real.retain(|reported| rule.cookie.0 == 0 || reported.cookie != rule.cookie);
        real.push(rule);
    }
    let context = Context {
        network: &network,
        markers: &Markers::new(&network, &BTreeSet::from([A]), &DEFAULT_DSCP, &[], 1),
        options: &Options {
            seed,
            ..Options::default()
        },
        closed: &BTreeMap::new(),
        reads_two_tags: &BTreeSet::new(),
    };
    let observer = Observer {
        network: &network,
        dpid: A,
        controller_id: 0,
    };
    let mut model = ModelSwitch::new(context, observer, real, case.features);
    model.behaviours.extend(case.behaviours);
    model.deleted_later = case.deleted_later.iter().copied().map(Cookie).collect();
    if let Some(groups) = case.real_groups {
        model.groups = with_groups(groups).switches[&A].groups.clone();
    }
    let mut diagnoser = Diagnoser::new(context, observer, model);
    let plan = Planner::new(context, switch).plan();
    // The model never waits, so the diagnosis ends at its first poll.
    let (diagnosis, _) = diagnoser.diagnose(plan).now_or_never().unwrap().unwrap();
    let evidence = diagnoser.differences().iter();
    let learned = Vec::from_iter(evidence.flat_map(|evidence| evidence.behaviours.clone()));
    assert_eq!(learned, case.behaviours, "{}, seed {seed}", case.name);
    (diagnosis, switch.clone())
}

fn cookie(switch: &Switch, id: RuleId) -> u64 {
    switch.rule(id).cookie.0
}

#[test]
fn each_fault_is_named_whatever_the_seed() {
    let mut wrong = Vec::new();
    for case in CASES {
        for seed in 0..10 {
            let (diagnosis, switch) = diagnose(case, seed);
            let faults = diagnosis.faults();
            let related: Vec<Vec<u64>> = faults
                .iter()
                .map(|fault| {
                    fault
                        .related
                        .iter()
                        .map(|&id| cookie(&switch, id))
                        .collect()
                })
                .collect();
            let mut found = Vec::new();
            for (fault, related) in faults.iter().zip(&related) {
                found.push(Expected(
                    fault.cause,
                    fault.rule.map(|id| cookie(&switch, id)),
                    related,
                ));
            }
            if found != case.faults {
                wrong.push(format!("{}, seed {seed}: found {found:?}", case.name));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// The reason for which each unverified rule is so, by its cookie.
fn unverified_rules(case: &Case) -> BTreeMap<u64, Reason> {
    let (diagnosis, switch) = diagnose(case, 0);
    let mut reasons = BTreeMap::new();
    for (&id, verdict) in diagnosis.verdicts() {
        if let Verdict::Unverified(skip_reason) = verdict {
            reasons.insert(cookie(&switch, id), skip_reason.reason);
        }
    }
    reasons
}

#[test]
fn a_rule_is_behind_a_fault_only_if_its_probe_met_that_fault() {
    let unrelated_fault = Case {
        absent: &[1, 2],
        ..STUCK_COUNTER
    };
    assert_eq!(
        unverified_rules(&unrelated_fault),
        [(2, Reason::Inconclusive)].into()
    );

    let fault_in_earlier_table = Case {
        reported: PIPELINE,
        absent: &[1],
        ..HEALTHY
    };
    assert_eq!(
        unverified_rules(&fault_in_earlier_table),
        [(2, Reason::BehindFault)].into()
    );

    let under_a_wide_rule = Case {
        reported: DISJOINT,
        real: "cookie=1,priority=21,ip,nw_dst=10.0.0.0/16 actions=1",
        ..HEALTHY
    };
    let both = [(2, Reason::BehindFault), (3, Reason::BehindFault)];
    assert_eq!(unverified_rules(&under_a_wide_rule), both.into());
}

#[test]
fn a_rule_that_is_deleted_after_its_probe_is_reported_as_changed() {
    let case = Case {
        reported: DISJOINT,
        deleted_later: &[3],
        ..HEALTHY
    };
    assert_eq!(unverified_rules(&case), [(3, Reason::Changed)].into());
}

#[test]
fn a_rule_behind_a_fault_is_verified_through_another_chain() {
    let case = Case {
        reported: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=goto_table:1
                   cookie=2,priority=20,ip,nw_dst=10.0.3.0/24 actions=goto_table:1
                   cookie=3,table=1,priority=20,ip actions=2",
        absent: &[1],
        ..HEALTHY
    };
    assert_eq!(unverified_rules(&case), BTreeMap::new());
}

/// A probe that enters by the port of the wrong output shows only that no copy leaves.
#[test]
fn a_fault_shows_the_wrong_output_whichever_port_its_first_probe_entered_by() {
    let case = Case {
        reported: DISJOINT,
        real: "cookie=1,priority=20,ip,nw_dst=10.0.0.0/24 actions=4",
        ..HEALTHY
    };
    for seed in 0..30 {
        let (diagnosis, _) = diagnose(&case, seed);
        let observed = &diagnosis.faults()[0].observed;
        let ports: Vec<PortNo> = observed.iter().map(|exit| exit.port).collect();
        assert_eq!(ports, [PortNo(4)], "seed {seed}");
    }
}
