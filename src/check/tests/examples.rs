//! Small conflicts between applications, with their variants. The expected classes are model-labelled.

use super::*;
use Kind::*;

/// Four switches, fully meshed. Port N leads to sN, and port 9 to a host.
const TOPOLOGY: &str = "links = [['s1:2', 's2:1'], ['s1:3', 's3:1'], ['s1:4', 's4:1'], ['s2:3', 's3:2'], ['s2:4', 's4:2'], ['s3:4', 's4:3']]
    switch = [{name = 's1', dpid = 1, ports = [9]}, {name = 's2', dpid = 2, ports = [9]}, {name = 's3', dpid = 3, ports = [9]}, {name = 's4', dpid = 4, ports = [9]}]";

/// A switch, an owner, a priority, a match and actions.
type Line<'t> = (usize, u8, u16, &'t str, &'t str);

/// The conflicts, each with its victim. `declared` are further keys of one application.
fn conflicts(lines: &[Line], (app, declared): (u8, &str)) -> Vec<(Kind, u8, Finding)> {
    let mut flows = vec!["priority=0 actions=controller\n".to_owned(); 4];
    for (switch, owner, priority, matches, actions) in lines {
        flows[switch - 1] +=
            &format!("cookie={owner},priority={priority},{matches} actions={actions}\n");
    }
    let apps: String = (1..=3)
        .map(|number| {
            format!(
                "[[app]]\nname = '{number}'\ncookies = {number}\n{}\n",
                if number == app { declared } else { "" }
            )
        })
        .collect();
    let found = findings(&network(TOPOLOGY, &flows), &apps).into_iter();
    found
        .filter_map(|finding| {
            Some((
                finding.kind,
                finding.applications.first()?.parse().unwrap(),
                finding,
            ))
        })
        .collect()
}

fn local(lines: &[Line]) -> Vec<(Kind, Severity)> {
    conflicts(lines, (0, ""))
        .into_iter()
        .filter(|(kind, ..)| *kind <= Overlap)
        .map(|(kind, _, finding)| (kind, finding.severity))
        .collect()
}

#[track_caller]
fn assert_classes(lines: &[Line], declared: (u8, &str), present: &[(Kind, u8)], absent: &[Kind]) {
    let found: Vec<(Kind, u8)> = conflicts(lines, declared)
        .into_iter()
        .map(|(kind, victim, _)| (kind, victim))
        .collect();
    assert!(
        present.iter().all(|class| found.contains(class)),
        "{found:?}"
    );
    let is_judged = |victim| declared.0 == 0 || victim == declared.0;
    assert!(
        found.iter().all(|&(kind, victim)| !absent.contains(&kind)
            || !is_judged(victim) && kind != DownstreamDrop),
        "{found:?}"
    );
}

const WEB: &str = "tcp,nw_dst=10.0.0.2,tp_dst=80";
const TO_2: &str = "tcp,nw_dst=10.0.0.2";
const TO_3: &str = "tcp,nw_dst=10.0.0.3";

#[test]
fn e1_to_e4_within_a_table() {
    use Severity::*;
    assert_eq!(
        local(&[(1, 1, 1, WEB, "2"), (1, 2, 2, TO_2, "3")]),
        [(Shadowing, Error)]
    );
    assert_eq!(
        local(&[(1, 1, 1, WEB, "2"), (1, 2, 2, TO_2, "2")]),
        [(Redundancy, Warning)]
    );
    assert_eq!(local(&[(1, 1, 1, WEB, "2"), (1, 1, 2, TO_2, "3")]), []);
    assert_eq!(local(&[(1, 1, 1, WEB, "2")]), []);

    assert_eq!(
        local(&[(1, 1, 3, WEB, "2"), (1, 2, 2, TO_2, "3")]),
        [(Generalization, Warning)]
    );
    assert_eq!(
        local(&[(1, 1, 3, WEB, "2"), (1, 2, 2, TO_2, "2")]),
        [(Overlap, Warning)]
    );
    assert_eq!(
        local(&[(1, 1, 2, WEB, "2"), (1, 2, 2, TO_2, "3")]),
        [(Correlation, Error)]
    );

    let crossing = |actions| {
        [
            (1, 1, 2, "in_port=9,ip,nw_dst=10.0.2.0/25", "2"),
            (1, 2, 2, "ip,nw_src=10.0.1.0/24,nw_dst=10.0.2.0/24", actions),
        ]
    };
    assert_eq!(
        (local(&crossing("3")), local(&crossing("2"))),
        (vec![(Correlation, Error)], vec![(Overlap, Warning)])
    );
    assert_eq!(
        conflicts(&crossing("3"), (0, ""))[0].2.traffic,
        "ip,in_port=9,nw_src=10.0.1.0/24,nw_dst=10.0.2.0/25"
    );

    assert_eq!(local(&[(1, 1, 2, TO_2, "2"), (1, 2, 2, TO_2, "3")]), []);
}

#[test]
fn e5_a_loop() {
    let lines = [
        (1, 1, 2, "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.4", "2"),
        (2, 1, 1, "ip,nw_dst=10.0.0.4", "3"),
        (3, 2, 2, "tcp,nw_dst=10.0.0.4,tp_dst=5001", "1"),
        (4, 3, 2, "tcp,nw_dst=10.0.0.4", "9"),
    ];
    let mut loops = conflicts(&lines[..3], (0, ""));
    loops.retain(|(kind, ..)| *kind == DownstreamLoop);
    assert!(
        matches!(&loops[..], [(_, _, found)] if found.cycle.len() == 3 && found.traffic.ends_with("nw_src=10.0.0.1,nw_dst=10.0.0.4,tp_dst=5001")),
        "{loops:?}"
    );
    let awaits = (
        3,
        "targets = 's4'\ninterest = 'tcp,nw_dst=10.0.0.4'\npacket_in = true",
    );
    assert_classes(
        &lines[..3],
        awaits,
        &[(SuppressionByLoop, 3)],
        &[UpstreamLoop],
    );
    assert_classes(&lines, awaits, &[(UpstreamLoop, 3)], &[SuppressionByLoop]);
}

#[test]
fn e6_a_drop() {
    let lines = [
        (1, 1, 2, TO_3, "2"),
        (2, 2, 2, "tcp,nw_dst=10.0.0.3,tp_dst=5001", "drop"),
        (3, 3, 2, TO_3, "9"),
    ];
    let awaits = (
        3,
        "targets = 's3'\ninterest = 'tcp,nw_dst=10.0.0.3'\npacket_in = true",
    );
    assert_classes(
        &lines,
        awaits,
        &[(DownstreamDrop, 1), (UpstreamDrop, 3)],
        &[SuppressionByDrop],
    );
    assert_classes(
        &lines[..2],
        awaits,
        &[(DownstreamDrop, 1), (SuppressionByDrop, 3)],
        &[UpstreamDrop],
    );
    assert_classes(
        &lines,
        (2, "intended_drops = 'tcp,tp_dst=5001'"),
        &[],
        &[DownstreamDrop],
    );
}

#[test]
fn e7_a_path_that_no_traffic_takes() {
    let lines = [
        (1, 1, 2, TO_2, "3"),
        (3, 1, 1, "ip,nw_dst=10.0.0.2", "2"),
        (
            2,
            1,
            1,
            "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_dst=80",
            "9",
        ),
        (
            2,
            2,
            1,
            "tcp,nw_src=10.0.0.3,nw_dst=10.0.0.2,tp_dst=80",
            "drop",
        ),
        (
            3,
            2,
            2,
            "ip,nw_src=10.0.0.3,nw_dst=10.0.0.2",
            "mod_nw_src:10.0.0.1,2",
        ),
    ];
    assert_classes(&lines, (0, ""), &[(Generalization, 1)], &[DownstreamDrop]);
    assert_classes(
        &lines[..4],
        (0, ""),
        &[(DownstreamDrop, 1)],
        &[Generalization],
    );
}

#[test]
fn e8_to_e10_rewrites_and_bypasses() {
    let away = (1, 1, 2, TO_3, "mod_nw_dst:10.0.0.4,2");
    let back = [
        away,
        (2, 2, 2, "tcp,nw_dst=10.0.0.4", "mod_nw_dst:10.0.0.3,3"),
        (3, 3, 1, "ip,nw_dst=10.0.0.3", "9"),
    ];
    assert_classes(
        &back,
        (0, ""),
        &[(MultiTransform, 1), (DownstreamModification, 1)],
        &[],
    );

    let (filter, awaits) = (
        (2, 2, 2, TO_3, "drop"),
        (
            2,
            "targets = 's2'\ninterest = 'tcp,nw_dst=10.0.0.3'\npacket_in = true",
        ),
    );
    assert_classes(
        &[away, filter, (2, 3, 1, "ip,nw_dst=10.0.0.4", "4")],
        awaits,
        &[(UpstreamModification, 2)],
        &[DownstreamDrop, SuppressionByModification],
    );
    assert_classes(
        &[away],
        awaits,
        &[(SuppressionByModification, 2)],
        &[UpstreamModification],
    );

    let around = [(1, 1, 2, TO_3, "3"), (3, 1, 2, TO_3, "9"), filter];
    assert_classes(
        &around,
        awaits,
        &[(PathChange, 2)],
        &[SuppressionByPathChange],
    );
    assert_classes(
        &around[..2],
        awaits,
        &[(SuppressionByPathChange, 2)],
        &[PathChange],
    );
}

#[test]
fn e11_local_handling() {
    let lines = |actions| {
        [
            (
                1,
                1,
                2,
                "udp,nw_src=10.0.0.1,nw_dst=10.0.0.3,tp_src=38643,tp_dst=5001",
                "2",
            ),
            (1, 2, 1, "udp,nw_dst=10.0.0.3,tp_dst=5001", actions),
        ]
    };
    let interest = ["tcp", "udp"]
        .map(|protocol| {
            [3, 4].map(|host| format!("{protocol},nw_src=10.0.0.1,nw_dst=10.0.0.{host}"))
        })
        .concat();
    let awaits = format!("targets = 's1'\ninterest = {interest:?}\npacket_in = true");
    assert_classes(
        &lines("3"),
        (1, &awaits),
        &[(Generalization, 2), (SuppressionByLocalHandling, 1)],
        &[],
    );
    assert_classes(
        &lines("3"),
        (0, ""),
        &[(Generalization, 2)],
        &[SuppressionByLocalHandling],
    );
    assert_classes(
        &lines("controller"),
        (1, &awaits),
        &[(Generalization, 2)],
        &[SuppressionByLocalHandling],
    );
}
