//! Small conflicts between applications, each with variants. The expected kinds are model-labelled.
//!
//! A rule is written as `SWITCH APPLICATION PRIORITY MATCH ACTIONS`. The applications are called
//! `a`, `b` and `c`.

use super::helpers::{findings_with_apps, network};
use crate::finding::Kind::{self, *};
use crate::finding::Severity::{self, *};
use crate::finding::{Category, Finding};

/// Four switches, fully meshed. Port N leads to sN, and port 9 to a host.
const TOPOLOGY: &str = "
links = [
    ['s1:2', 's2:1'], ['s1:3', 's3:1'], ['s1:4', 's4:1'],
    ['s2:3', 's3:2'], ['s2:4', 's4:2'], ['s3:4', 's4:3'],
]
switch = [
    {name = 's1', dpid = 1, ports = [9]},
    {name = 's2', dpid = 2, ports = [9]},
    {name = 's3', dpid = 3, ports = [9]},
    {name = 's4', dpid = 4, ports = [9]},
]";
const SWITCHES: [&str; 4] = ["s1", "s2", "s3", "s4"];
/// The cookie of an application's rules is its index here, plus one.
const APPLICATIONS: [&str; 3] = ["a", "b", "c"];

/// Further keys of one application in the applications file.
struct Declaration {
    application: &'static str,
    keys: String,
}

/// Declares that an application relies on the packet-ins of some traffic on one switch.
fn awaits(application: &'static str, target: &str, interest: &[&str]) -> Declaration {
    let keys = format!("targets = '{target}'\ninterest = {interest:?}\npacket_in = true");
    Declaration { application, keys }
}

/// Returns the findings that name applications.
fn conflicts(rules: &[&str], declaration: Option<&Declaration>) -> Vec<Finding> {
    let mut flows = vec!["priority=0 actions=controller\n".to_owned(); SWITCHES.len()];
    for rule in rules {
        let words: Vec<&str> = rule.split(' ').collect();
        let [switch, application, priority, matches, actions] = words[..] else {
            panic!("malformed rule {rule:?}");
        };
        let index = SWITCHES.iter().position(|&name| name == switch).unwrap();
        let cookie = APPLICATIONS
            .iter()
            .position(|&name| name == application)
            .unwrap()
            + 1;
        flows[index] +=
            &format!("cookie={cookie},priority={priority},{matches} actions={actions}\n");
    }
    let mut apps = String::new();
    for (name, cookie) in APPLICATIONS.into_iter().zip(1..) {
        apps += &format!("[[app]]\nname = '{name}'\ncookies = {cookie}\n");
        if let Some(declaration) = declaration
            && declaration.application == name
        {
            apps += &format!("{}\n", declaration.keys);
        }
    }
    let mut found = findings_with_apps(&network(TOPOLOGY, &flows), &apps);
    found.retain(|finding| !finding.applications.is_empty());
    found
}

/// Asserts all conflicts within a table.
#[track_caller]
fn assert_in_table(rules: &[&str], expected: &[(Kind, Severity)]) {
    let mut found = Vec::new();
    for finding in conflicts(rules, None) {
        if finding.kind.category() == Category::Tables || finding.kind == Overlap {
            found.push((finding.kind, finding.severity));
        }
    }
    assert_eq!(found, expected);
}

/// Asserts that the conflicts in `present` are found, each with its victim, and that none of the
/// kinds in `absent` is. With a declaration, those kinds may still have other victims than the
/// declared application, except for `DownstreamDrop`.
#[track_caller]
fn assert_conflicts(
    rules: &[&str],
    declaration: Option<&Declaration>,
    present: &[(Kind, &str)],
    absent: &[Kind],
) {
    let findings = conflicts(rules, declaration);
    let found: Vec<(Kind, &str)> = findings
        .iter()
        .map(|finding| (finding.kind, finding.applications[0].as_str()))
        .collect();
    assert!(
        present.iter().all(|conflict| found.contains(conflict)),
        "{found:?}"
    );
    for &(kind, victim) in &found {
        if kind == DownstreamDrop || declaration.is_none_or(|own| own.application == victim) {
            assert!(!absent.contains(&kind), "{found:?}");
        }
    }
}

/// A wide rule of `b`, which the narrow rules of the next two tests lie inside.
const WIDE_TO_PORT_2: &str = "s1 b 2 tcp,nw_dst=10.0.0.2 2";
const WIDE_TO_PORT_3: &str = "s1 b 2 tcp,nw_dst=10.0.0.2 3";

#[test]
fn a_narrow_rule_below_a_wide_one() {
    let narrow = "s1 a 1 tcp,nw_dst=10.0.0.2,tp_dst=80 2";
    assert_in_table(&[narrow, WIDE_TO_PORT_3], &[(Shadowing, Error)]);
    assert_in_table(&[narrow, WIDE_TO_PORT_2], &[(Redundancy, Warning)]);
    assert_in_table(&[narrow, "s1 a 2 tcp,nw_dst=10.0.0.2 3"], &[]);
    assert_in_table(&[narrow], &[]);
}

#[test]
fn a_narrow_rule_above_or_beside_a_wide_one() {
    let above = "s1 a 3 tcp,nw_dst=10.0.0.2,tp_dst=80 2";
    let beside = "s1 a 2 tcp,nw_dst=10.0.0.2,tp_dst=80 2";
    assert_in_table(&[above, WIDE_TO_PORT_3], &[(Generalization, Warning)]);
    assert_in_table(&[above, WIDE_TO_PORT_2], &[(Overlap, Warning)]);
    assert_in_table(&[beside, WIDE_TO_PORT_3], &[(Correlation, Error)]);
}

#[test]
fn rules_that_overlap_in_part() {
    let first = "s1 a 2 in_port=9,ip,nw_dst=10.0.2.0/25 2";
    let same_port = "s1 b 2 ip,nw_src=10.0.1.0/24,nw_dst=10.0.2.0/24 2";
    let other_port = "s1 b 2 ip,nw_src=10.0.1.0/24,nw_dst=10.0.2.0/24 3";
    assert_in_table(&[first, other_port], &[(Correlation, Error)]);
    assert_in_table(&[first, same_port], &[(Overlap, Warning)]);
    assert_eq!(
        conflicts(&[first, other_port], None)[0].traffic,
        "ip,in_port=9,nw_src=10.0.1.0/24,nw_dst=10.0.2.0/25"
    );
}

#[test]
fn a_rule_with_the_same_priority_and_match_replaces_the_first() {
    assert_in_table(&["s1 a 2 tcp,nw_dst=10.0.0.2 2", WIDE_TO_PORT_3], &[]);
}

#[test]
fn a_loop() {
    let rules = [
        "s1 a 2 tcp,nw_src=10.0.0.1,nw_dst=10.0.0.4 2",
        "s2 a 1 ip,nw_dst=10.0.0.4 3",
        "s3 b 2 tcp,nw_dst=10.0.0.4,tp_dst=5001 1",
        "s4 c 2 tcp,nw_dst=10.0.0.4 9",
    ];
    let without_c = &rules[..3];
    let mut loops = conflicts(without_c, None);
    loops.retain(|finding| finding.kind == DownstreamLoop);
    assert_eq!(loops.len(), 1);
    assert_eq!(loops[0].cycle.len(), 3);
    assert!(
        loops[0]
            .traffic
            .ends_with("nw_src=10.0.0.1,nw_dst=10.0.0.4,tp_dst=5001")
    );

    let declared = awaits("c", "s4", &["tcp,nw_dst=10.0.0.4"]);
    assert_conflicts(
        without_c,
        Some(&declared),
        &[(SuppressionByLoop, "c")],
        &[UpstreamLoop],
    );
    assert_conflicts(
        &rules,
        Some(&declared),
        &[(UpstreamLoop, "c")],
        &[SuppressionByLoop],
    );
}

#[test]
fn a_drop() {
    let rules = [
        "s1 a 2 tcp,nw_dst=10.0.0.3 2",
        "s2 b 2 tcp,nw_dst=10.0.0.3,tp_dst=5001 drop",
        "s3 c 2 tcp,nw_dst=10.0.0.3 9",
    ];
    let declared = awaits("c", "s3", &["tcp,nw_dst=10.0.0.3"]);
    let with_rule = [(DownstreamDrop, "a"), (UpstreamDrop, "c")];
    assert_conflicts(&rules, Some(&declared), &with_rule, &[SuppressionByDrop]);
    let without_rule = [(DownstreamDrop, "a"), (SuppressionByDrop, "c")];
    assert_conflicts(&rules[..2], Some(&declared), &without_rule, &[UpstreamDrop]);

    let intended = Declaration {
        application: "b",
        keys: "intended_drops = 'tcp,tp_dst=5001'".into(),
    };
    assert_conflicts(&rules, Some(&intended), &[], &[DownstreamDrop]);
}

#[test]
fn a_drop_that_no_traffic_reaches_is_no_conflict() {
    let rules = [
        "s1 a 2 tcp,nw_dst=10.0.0.2 3",
        "s3 a 1 ip,nw_dst=10.0.0.2 2",
        "s2 a 1 tcp,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_dst=80 9",
        "s2 b 1 tcp,nw_src=10.0.0.3,nw_dst=10.0.0.2,tp_dst=80 drop",
        "s3 b 2 ip,nw_src=10.0.0.3,nw_dst=10.0.0.2 mod_nw_src:10.0.0.1,2",
    ];
    assert_conflicts(&rules, None, &[(Generalization, "a")], &[DownstreamDrop]);
    assert_conflicts(
        &rules[..4],
        None,
        &[(DownstreamDrop, "a")],
        &[Generalization],
    );
}

const REWRITE_ON_S1: &str = "s1 a 2 tcp,nw_dst=10.0.0.3 mod_nw_dst:10.0.0.4,2";
const FILTER_ON_S2: &str = "s2 b 2 tcp,nw_dst=10.0.0.3 drop";

#[test]
fn two_rewrites_in_turn() {
    let rules = [
        REWRITE_ON_S1,
        "s2 b 2 tcp,nw_dst=10.0.0.4 mod_nw_dst:10.0.0.3,3",
        "s3 c 1 ip,nw_dst=10.0.0.3 9",
    ];
    assert_conflicts(
        &rules,
        None,
        &[(MultiTransform, "a"), (DownstreamModification, "a")],
        &[],
    );
}

#[test]
fn a_rewrite_before_a_filter() {
    let declared = awaits("b", "s2", &["tcp,nw_dst=10.0.0.3"]);
    assert_conflicts(
        &[REWRITE_ON_S1, FILTER_ON_S2, "s2 c 1 ip,nw_dst=10.0.0.4 4"],
        Some(&declared),
        &[(UpstreamModification, "b")],
        &[DownstreamDrop, SuppressionByModification],
    );
    let present = [(SuppressionByModification, "b")];
    assert_conflicts(
        &[REWRITE_ON_S1],
        Some(&declared),
        &present,
        &[UpstreamModification],
    );
}

#[test]
fn a_path_around_a_filter() {
    let declared = awaits("b", "s2", &["tcp,nw_dst=10.0.0.3"]);
    let rules = [
        "s1 a 2 tcp,nw_dst=10.0.0.3 3",
        "s3 a 2 tcp,nw_dst=10.0.0.3 9",
        FILTER_ON_S2,
    ];
    assert_conflicts(
        &rules,
        Some(&declared),
        &[(PathChange, "b")],
        &[SuppressionByPathChange],
    );
    assert_conflicts(
        &rules[..2],
        Some(&declared),
        &[(SuppressionByPathChange, "b")],
        &[PathChange],
    );
}

#[test]
fn a_rule_that_keeps_packet_ins_from_another_application() {
    let own = "s1 a 2 udp,nw_src=10.0.0.1,nw_dst=10.0.0.3,tp_src=38643,tp_dst=5001 2";
    let forwards = "s1 b 1 udp,nw_dst=10.0.0.3,tp_dst=5001 3";
    let to_controller = "s1 b 1 udp,nw_dst=10.0.0.3,tp_dst=5001 controller";
    let interest = [
        "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.3",
        "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.4",
        "udp,nw_src=10.0.0.1,nw_dst=10.0.0.3",
        "udp,nw_src=10.0.0.1,nw_dst=10.0.0.4",
    ];
    let declared = awaits("a", "s1", &interest);
    let both = [(Generalization, "b"), (SuppressionByLocalHandling, "a")];
    assert_conflicts(&[own, forwards], Some(&declared), &both, &[]);

    let in_table = [(Generalization, "b")];
    let absent = [SuppressionByLocalHandling];
    assert_conflicts(&[own, forwards], None, &in_table, &absent);
    assert_conflicts(&[own, to_controller], Some(&declared), &in_table, &absent);
}
