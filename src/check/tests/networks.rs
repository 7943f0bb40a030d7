//! Compares the findings between switches, and `reach`, with brute force.

use std::collections::BTreeSet;

use rand::prelude::*;

use super::helpers::{assert_counts, findings, findings_with, kinds_of, network, rules_with};
use super::ring::{ENTRY_PORT, End, Ring, TOPOLOGY};
use super::toy_rule::{ADDRESSES, ToyRule, number, subject};
use crate::analysis::{ReachQuery, reach};
use crate::check::{Baseline, CheckContext, FindingFilter, check_changes, new_errors};
use crate::finding::Kind::{self, *};
use crate::finding::{Commands, Finding, Severity};
use crate::formats::suite;
use crate::header::{Cube, Field, shape};
use crate::model::{Dpid, Endpoint, Network, PortNo};

fn assert_loops(ring: &Ring, found: &[Finding]) {
    let mut expected: BTreeSet<BTreeSet<usize>> = BTreeSet::new();
    for switch in 1..=3 {
        for address in ADDRESSES {
            let walk = ring.walk(switch, ENTRY_PORT, address);
            if let End::Looped(start) = walk.end {
                expected.insert(walk.rules[start..].iter().map(|rule| rule.number).collect());
            }
        }
    }
    let mut reported: Vec<BTreeSet<usize>> = found
        .iter()
        .filter(|finding| finding.kind == Loop)
        .map(|finding| finding.related.iter().map(number).collect())
        .collect();
    reported.sort();
    assert_eq!(reported, Vec::from_iter(expected), "{}", ring.text());
}

fn assert_black_holes(ring: &Ring, found: &[Finding]) {
    let mut senders = BTreeSet::new();
    for walk in ring.walks_from_edge() {
        if matches!(walk.end, End::Missed | End::AbsentPort) {
            senders.extend(walk.rules.last().map(|rule| rule.number));
        }
    }
    assert_eq!(rules_with(found, &[BlackHole]), senders, "{}", ring.text());
}

/// Asserts that a rule is reported as unreached exactly if it is, and with the right kind.
fn assert_unreached(ring: &Ring, rule: &ToyRule, found: &[Finding]) {
    let context = format!("{}{rule:?}", ring.text());
    let walks = ring.walks_from_edge();
    let is_reached = walks
        .iter()
        .flat_map(|walk| &walk.rules)
        .any(|met| met.number == rule.number);
    let useless = rules_with(
        found,
        &[Shadowing, TotalShadowing, Redundancy, TotalRedundancy],
    );
    let finding = found.iter().find(|finding| {
        matches!(finding.kind, Subset | Superset | Partial | Invalid)
            && subject(finding) == rule.number
    });
    assert_eq!(
        finding.is_some(),
        !is_reached && !useless.contains(&rule.number),
        "{context}"
    );
    let Some(finding) = finding else {
        return;
    };

    // These rules are met by packets that the unreached rule matches.
    let upstream: Vec<&ToyRule> = walks
        .into_iter()
        .filter(|walk| rule.matches_address(walk.visits[0].address))
        .flat_map(|walk| walk.rules)
        .collect();
    let related: Vec<usize> = finding.related.iter().map(number).collect();
    let expected = match upstream.iter().find(|other| related == [other.number]) {
        Some(other) if is_inside(rule, other) => Subset,
        Some(other) if is_inside(other, rule) => Superset,
        Some(_) => Partial,
        None => {
            assert!(upstream.is_empty(), "{context}");
            Invalid
        }
    };
    assert_eq!(finding.kind, expected, "{context}");
}

fn is_inside(inner: &ToyRule, outer: &ToyRule) -> bool {
    let mut addresses = ADDRESSES.filter(|&address| inner.matches_address(address));
    addresses.all(|address| outer.matches_address(address))
}

#[test]
fn loops_black_holes_and_unreached_rules_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..400 {
        let ring = Ring::random(&mut StdRng::seed_from_u64(seed));
        let found = findings(&ring.network());
        assert_loops(&ring, &found);
        assert_black_holes(&ring, &found);
        for rule in ring.tables.iter().flatten() {
            assert_unreached(&ring, rule, &found);
        }
        seen.extend(kinds_of(&found));
    }
    assert_counts(
        &seen,
        &[
            (Loop, 49),
            (BlackHole, 674),
            (Subset, 160),
            (Superset, 72),
            (Partial, 149),
            (Invalid, 6),
        ],
    );
}

/// Returns a random ring before and after one rule is removed, added or replaced.
fn random_change(seed: u64) -> (Network, Network) {
    let random = &mut StdRng::seed_from_u64(seed);
    let mut ring = Ring::random(random);
    let before = ring.network();
    let switch = random.random_range(0..3);
    let index = random.random_range(0..3);
    let new_rule = Ring::random(random).tables[switch].swap_remove(index);
    let table = &mut ring.tables[switch];
    match seed % 4 {
        0 => drop(table.remove(index)),
        1 => table.push(ToyRule {
            number: 99,
            ..new_rule
        }),
        _ => table[index] = new_rule,
    }
    (before, ring.network())
}

fn new_errors_by_full_checks(before: &Network, after: &Network) -> Vec<Finding> {
    let mut baseline = Baseline::default();
    let mut result = check_changes(
        before.clone(),
        after,
        CheckContext::default(),
        &FindingFilter::default(),
        &mut baseline,
        &Commands::default(),
    );
    result
        .findings
        .retain(|found| found.severity == Severity::Error && !baseline.contains(found));
    result.findings
}

fn kinds_and_rules(findings: &[Finding]) -> BTreeSet<(Kind, usize)> {
    findings
        .iter()
        .map(|finding| (finding.kind, subject(finding)))
        .collect()
}

/// The test above compares a full check with brute force, so here a full check is the oracle.
#[test]
fn rechecking_a_change_finds_the_errors_that_a_full_check_adds() {
    let mut seen = Vec::new();
    for seed in 0..600 {
        let (before, after) = random_change(seed);
        let expected = new_errors_by_full_checks(&before, &after);
        let found = new_errors(&after, &before.switches, &Commands::default()).findings;
        assert_eq!(
            kinds_and_rules(&found),
            kinds_and_rules(&expected),
            "seed {seed}"
        );
        seen.extend(kinds_of(&expected));
    }
    assert_counts(
        &seen,
        &[
            (Loop, 26),
            (BlackHole, 223),
            (Shadowing, 145),
            (Correlation, 56),
        ],
    );
}

#[test]
fn a_rule_off_the_expected_path_is_irrelevant() {
    let flows = [
        "ip,nw_dst=10.0.0.0/24 actions=2",
        "ip,nw_dst=10.0.0.0/24 actions=9",
        "tcp,nw_dst=10.0.0.1 actions=2",
    ];
    let network = network(TOPOLOGY, &flows);
    for (packet, path, kind) in [
        ("ip", "['s1', 's2']", Irrelevant),
        ("ip", "['s1', 's3', 's2']", Subset),
        ("tcp,tp_dst=80", "['s1', 's2']", Subset),
    ] {
        let text = format!(
            "flow = [{{from = 's1:9', packet = '{packet},nw_dst=10.0.0.0/24', path = {path}}}]"
        );
        let flows = suite::parse(&text, &network).unwrap();
        let found = findings_with(
            &network,
            CheckContext {
                flows,
                ..CheckContext::default()
            },
        );
        assert_eq!(kinds_of(&found), [kind]);
    }
}

#[test]
fn reach_agrees_with_brute_force() {
    let query = ReachQuery {
        from: Endpoint {
            dpid: Dpid(1),
            port: PortNo(ENTRY_PORT.into()),
        },
        to: None,
        via: Vec::new(),
        packets: Cube::default(),
    };
    for seed in 0..300 {
        let ring = Ring::random(&mut StdRng::seed_from_u64(seed));
        let routes = reach(&ring.network(), &query).routes;
        for address in ADDRESSES {
            let header = shape::ORDINARY
                .clone()
                .with(Field::InPort, ENTRY_PORT.into())
                .with(Field::Ipv4Dst, 0x0a00_0000 | u128::from(address));
            let mut reported: Vec<Vec<u8>> = Vec::new();
            for found in &routes {
                if found.traffic.iter().any(|region| region.contains(&header)) {
                    reported.push(
                        found
                            .route
                            .entries
                            .iter()
                            .map(|end| end.dpid.0 as u8)
                            .collect(),
                    );
                }
            }
            let walk = ring.walk(1, ENTRY_PORT, address);
            let mut expected: Vec<Vec<u8>> = Vec::new();
            if walk.end == End::Delivered {
                expected.push(walk.visits.iter().map(|visit| visit.switch).collect());
            }
            assert_eq!(reported, expected, "seed {seed}");
        }
    }
}

fn kinds(flows: [&str; 3]) -> Vec<Kind> {
    kinds_of(&findings(&network(TOPOLOGY, &flows)))
}

#[test]
fn a_miss_in_a_later_table_is_a_black_hole() {
    for action in ["goto_table:1", "resubmit(,1)"] {
        let s2 = format!("ip actions={action}\ntable=1,tcp actions=9");
        assert_eq!(kinds(["ip actions=2", &s2, ""]), [BlackHole]);
    }
}

#[test]
fn a_rule_on_a_standby_path_is_not_unreached() {
    let s1 = "ip actions=group:1\n\
              group_id=1,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3";
    assert_eq!(kinds([s1, "ip actions=9", "ip actions=2"]), []);
}

#[test]
fn a_change_reports_a_black_hole_only_for_traffic_that_was_not_lost_before() {
    for (s2, expected) in [
        ("tcp actions=9\nudp actions=9", &[][..]),
        ("", &[BlackHole]),
    ] {
        let before = Some(network(TOPOLOGY, &["actions=2", "tcp actions=9", ""]));
        let after = network(TOPOLOGY, &["actions=2", s2, ""]);
        let found = findings_with(
            &after,
            CheckContext {
                before,
                ..CheckContext::default()
            },
        );
        assert_eq!(kinds_of(&found), expected);
    }
}
