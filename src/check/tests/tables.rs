//! Compares the findings within one table with brute force.

use std::collections::BTreeSet;

use rand::prelude::*;

use super::helpers::{assert_counts, findings, findings_with_apps, kinds_of, network};
use super::toy_rule::{ADDRESSES, Packet, ToyRule, flows_of, number, subject};
use crate::finding::Kind::{self, *};
use crate::finding::{Finding, Severity};

const TOPOLOGY: &str = "switch = [{name = 's1', dpid = 1, ports = [1, 2, 3]}]";
const APPS: &str =
    "app = [{name = '1', cookies = '0x100/0xf00'}, {name = '2', cookies = '0x200/0xf00'}]";

/// Returns every packet. Port 3 stands for every port that no rule names.
fn all_packets() -> impl Iterator<Item = Packet> {
    (1..=3).flat_map(|port| ADDRESSES.map(move |address| Packet { port, address }))
}

fn random_table(seed: u64) -> Vec<ToyRule> {
    const OUTPUTS: [&[u8]; 6] = [&[], &[1], &[1], &[2], &[1, 2], &[2, 1]];
    let random = &mut StdRng::seed_from_u64(seed);
    let mut table = Vec::new();
    let mut keys = BTreeSet::new();
    for number in 0..random.random_range(2..8) {
        let outputs = OUTPUTS.choose(random).unwrap().to_vec();
        let in_port = random
            .random_ratio(1, 6)
            .then(|| random.random_range(1..=2));
        let priority = random.random_range(1..12);
        let rule = ToyRule {
            in_port,
            ..ToyRule::random(number, priority, outputs, random)
        };
        // A switch has only one rule for each priority and match.
        if keys.insert((priority, in_port, rule.value, rule.mask)) {
            table.push(rule);
        }
    }
    table
}

fn packets_of(rule: &ToyRule) -> impl Iterator<Item = Packet> {
    all_packets().filter(|&packet| rule.matches(packet))
}

fn is_inside(inner: &ToyRule, outer: &ToyRule) -> bool {
    packets_of(inner).all(|packet| outer.matches(packet))
}

fn shared_packets(a: &ToyRule, b: &ToyRule) -> impl Iterator<Item = Packet> {
    packets_of(a).filter(|&packet| b.matches(packet))
}

fn overlap(a: &ToyRule, b: &ToyRule) -> bool {
    shared_packets(a, b).next().is_some()
}

/// Whether two rules output different copies for some packet that both match.
fn differ(a: &ToyRule, b: &ToyRule) -> bool {
    shared_packets(a, b).any(|packet| a.copies(packet) != b.copies(packet))
}

/// Returns those of `rules` that may take a packet: the matching rules of the highest priority.
fn winners<'a>(rules: &[&'a ToyRule], packet: Packet) -> Vec<&'a ToyRule> {
    let mut matching = rules.to_vec();
    matching.retain(|rule| rule.matches(packet));
    let highest = matching.iter().map(|rule| rule.priority).max();
    matching.retain(|rule| Some(rule.priority) == highest);
    matching
}

/// Returns the kinds that are right for a rule that is dead or removable. There can be two, if two
/// rules of one priority cover it. The list is empty if the rule is needed.
fn kinds_of_useless_rule(rule: &ToyRule, table: &[ToyRule]) -> Vec<Kind> {
    let others = table.iter().filter(|other| other.number != rule.number);
    let (higher, rest): (Vec<&ToyRule>, Vec<&ToyRule>) =
        others.partition(|other| other.priority > rule.priority);

    let mut covers = higher.clone();
    covers.retain(|other| is_inside(rule, other));
    if !covers.is_empty() {
        let highest = winners(&covers, packets_of(rule).next().unwrap()).into_iter();
        return highest
            .map(|cover| {
                if differ(rule, cover) {
                    Shadowing
                } else {
                    Redundancy
                }
            })
            .collect();
    }
    let taken: Vec<Packet> = packets_of(rule)
        .filter(|&packet| winners(&higher, packet).is_empty())
        .collect();
    if taken.is_empty() {
        let mut all_winners = packets_of(rule).flat_map(|packet| winners(&higher, packet));
        let is_shadowed = all_winners.any(|winner| differ(rule, winner));
        return vec![if is_shadowed {
            TotalShadowing
        } else {
            TotalRedundancy
        }];
    }
    for packet in taken {
        let replacements = winners(&rest, packet);
        if replacements.is_empty() || replacements.iter().any(|other| differ(rule, other)) {
            return Vec::new();
        }
    }
    let has_cover = rest
        .iter()
        .any(|other| is_inside(rule, other) && !differ(rule, other));
    vec![if has_cover {
        Redundancy
    } else {
        TotalRedundancy
    }]
}

fn is_total_generalization(rule: &ToyRule, table: &[ToyRule]) -> bool {
    let lower: Vec<&ToyRule> = table
        .iter()
        .filter(|other| other.priority < rule.priority)
        .collect();
    packets_of(rule).all(|packet| !winners(&lower, packet).is_empty())
        && lower.iter().all(|other| !is_inside(rule, other))
        && lower.iter().any(|other| differ(rule, other))
}

/// Whether a series of overlapping rules of falling priority leads from one rule to another.
fn leads_down(from: &ToyRule, to: &ToyRule, table: &[ToyRule]) -> bool {
    let mut next = table
        .iter()
        .filter(|next| next.priority < from.priority && overlap(from, next));
    next.any(|next| next.number == to.number || leads_down(next, to, table))
}

fn are_mergeable(high: &ToyRule, low: &ToyRule, table: &[ToyRule]) -> bool {
    let mut packets = packets_of(high).chain(packets_of(low));
    high.in_port == low.in_port
        && high.mask == low.mask
        && (high.value ^ low.value).count_ones() == 1
        && packets.all(|packet| high.copies(packet) == low.copies(packet))
        && !leads_down(high, low, table)
}

/// Returns the anomaly of two rules. `high` has the higher priority, or the same.
fn anomaly(high: &ToyRule, low: &ToyRule, table: &[ToyRule]) -> Option<(Kind, Severity)> {
    if are_mergeable(high, low, table) {
        Some((Mergeable, Severity::Note))
    } else if !differ(high, low) {
        None
    } else if high.priority == low.priority {
        let is_reached = shared_packets(high, low).any(|packet| {
            table
                .iter()
                .all(|other| other.priority <= high.priority || !other.matches(packet))
        });
        Some((
            Correlation,
            if is_reached {
                Severity::Error
            } else {
                Severity::Note
            },
        ))
    } else if is_inside(low, high) {
        None
    } else if is_inside(high, low) {
        Some((Generalization, Severity::Note))
    } else {
        Some((Correlation, Severity::Note))
    }
}

/// Returns the conflict of two rules. `high` has the higher priority, or the same.
fn conflict(high: &ToyRule, low: &ToyRule) -> Option<(Kind, Severity)> {
    if high.owner == low.owner || !overlap(high, low) {
        return None;
    }
    let is_tie = high.priority == low.priority;
    Some(if !differ(high, low) {
        let is_covered = is_inside(low, high) || (is_tie && is_inside(high, low));
        (
            if is_covered { Redundancy } else { Overlap },
            Severity::Warning,
        )
    } else if is_tie {
        (Correlation, Severity::Error)
    } else if is_inside(low, high) {
        (Shadowing, Severity::Error)
    } else if is_inside(high, low) {
        (Generalization, Severity::Warning)
    } else {
        (Correlation, Severity::Warning)
    })
}

/// A finding about two rules, whichever of them it is reported under.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Pair {
    kind: Kind,
    severity: Severity,
    rules: BTreeSet<usize>,
}

fn reported_pairs(findings: &[Finding]) -> BTreeSet<Pair> {
    let mut pairs = BTreeSet::new();
    for finding in findings {
        for other in &finding.related {
            let rules = BTreeSet::from([subject(finding), number(other)]);
            pairs.insert(Pair {
                kind: finding.kind,
                severity: finding.severity,
                rules,
            });
        }
    }
    pairs
}

fn expected_pairs(
    table: &[ToyRule],
    classify: impl Fn(&ToyRule, &ToyRule) -> Option<(Kind, Severity)>,
) -> BTreeSet<Pair> {
    let mut pairs = BTreeSet::new();
    for high in table {
        for low in table {
            if high.number != low.number
                && high.priority >= low.priority
                && let Some((kind, severity)) = classify(high, low)
            {
                let rules = BTreeSet::from([high.number, low.number]);
                pairs.insert(Pair {
                    kind,
                    severity,
                    rules,
                });
            }
        }
    }
    pairs
}

/// Compares the findings that are about one rule as a whole with brute force.
fn assert_findings_of_rule(rule: &ToyRule, table: &[ToyRule], found: &[Finding]) {
    let context = format!("{}{rule:?}", flows_of(table));
    let own = found
        .iter()
        .filter(|finding| subject(finding) == rule.number);
    let mut kinds: Vec<Kind> = own.map(|finding| finding.kind).collect();

    let generalizations = kinds
        .iter()
        .filter(|&&kind| kind == TotalGeneralization)
        .count();
    assert_eq!(
        generalizations,
        usize::from(is_total_generalization(rule, table)),
        "{context}"
    );

    kinds.retain(|kind| {
        matches!(
            kind,
            Shadowing | TotalShadowing | Redundancy | TotalRedundancy
        )
    });
    let allowed = kinds_of_useless_rule(rule, table);
    let is_right = match &kinds[..] {
        [] => allowed.is_empty(),
        [kind] => allowed.contains(kind),
        _ => false,
    };
    assert!(is_right, "{context}: {kinds:?}, not {allowed:?}");
}

#[test]
fn anomalies_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..600 {
        let table = random_table(seed);
        let flows = flows_of(&table);
        let mut found = findings(&network(TOPOLOGY, &[&flows]));
        seen.extend(kinds_of(&found));
        for rule in &table {
            assert_findings_of_rule(rule, &table, &found);
        }
        found.retain(|finding| matches!(finding.kind, Generalization | Correlation | Mergeable));
        let expected = expected_pairs(&table, |high, low| anomaly(high, low, &table));
        assert_eq!(reported_pairs(&found), expected, "{flows}");
    }
    assert_counts(
        &seen,
        &[
            (Shadowing, 606),
            (TotalShadowing, 66),
            (Redundancy, 308),
            (TotalRedundancy, 24),
            (Generalization, 429),
            (TotalGeneralization, 60),
            (Correlation, 973),
            (Mergeable, 22),
        ],
    );
}

#[test]
fn conflicts_between_applications_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..200 {
        let table = random_table(seed);
        let flows = flows_of(&table);
        let mut found = findings_with_apps(&network(TOPOLOGY, &[&flows]), APPS);
        found.retain(|finding| !finding.applications.is_empty());
        let reported = reported_pairs(&found);
        assert_eq!(reported, expected_pairs(&table, conflict), "{flows}");
        seen.extend(reported.iter().map(|pair| pair.kind));
    }
    assert_counts(
        &seen,
        &[
            (Shadowing, 147),
            (Redundancy, 53),
            (Generalization, 104),
            (Correlation, 226),
            (Overlap, 130),
        ],
    );
}
