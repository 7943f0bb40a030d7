//! Compares composed tables, and the findings about them, with brute force.

use std::collections::BTreeSet;

use rand::prelude::*;

use super::helpers::{assert_counts, kinds_of, rules_with};
use super::toy_rule::{ADDRESSES, Packet, ToyRule, first_match, flows_of, subject};
use crate::check::{FindingFilter, compose};
use crate::finding::Kind::*;
use crate::finding::{Finding, Severity};
use crate::formats::expression::{self, Expression, Operator};
use crate::formats::ofctl::{self, Printer};
use crate::forward::traces;
use crate::header::{Field, shape};
use crate::model::{Dpid, Network, Switch};

/// Composes the files `a`, `b` and so on, which hold `flows` in that order. Returns the findings,
/// and a switch with the composed table.
fn composed(text: &str, flows: &[impl AsRef<str>]) -> (Vec<Finding>, Switch) {
    let (expression, names) = expression::parse(text).unwrap();
    let mut files = Vec::new();
    for (number, name) in names.iter().enumerate() {
        let flows = flows[usize::from(name.as_bytes()[0] - b'a')].as_ref();
        let mut file = Switch::described(Dpid(number as u64), name.to_string());
        file.set_rules(
            ofctl::parse(flows, name, &mut Default::default())
                .unwrap()
                .rules,
        );
        files.push(file);
    }
    let (result, rules) =
        compose(&Network::of(files), &expression, &FindingFilter::default()).unwrap();
    let mut switch = Switch::described(Dpid(1), "s".into());
    switch.set_rules(rules);
    (result.findings, switch)
}

/// Runs packets through a composition of toy policies.
struct BruteForce<'a> {
    files: &'a [Vec<ToyRule>],
    /// The numbers of the rules that the packets have met.
    met: BTreeSet<usize>,
}

impl BruteForce<'_> {
    /// Returns the copies of a packet, or `None` if the composition has no rule for it.
    fn run(&mut self, expression: &Expression, address: u8) -> Option<BTreeSet<Packet>> {
        let (operator, [left, right]) = match expression {
            Expression::File(index) => {
                let rule = first_match(&self.files[*index], address)?;
                self.met.insert(rule.number);
                return Some(rule.copies(Packet { port: 0, address }));
            }
            Expression::Of(operator, operands) => (operator, &**operands),
        };
        let first = self.run(left, address);
        match operator {
            Operator::Override => first.or_else(|| self.run(right, address)),
            Operator::Parallel => union([first, self.run(right, address)]),
            Operator::Sequential if first == Some(BTreeSet::new()) => first,
            Operator::Sequential => union(first?.iter().map(|copy| self.run(right, copy.address))),
        }
    }
}

fn union(sets: impl IntoIterator<Item = Option<BTreeSet<Packet>>>) -> Option<BTreeSet<Packet>> {
    sets.into_iter().flatten().reduce(|a, b| &a | &b)
}

fn random_files(seed: u64) -> Vec<Vec<ToyRule>> {
    let random = &mut StdRng::seed_from_u64(seed);
    let mut files = vec![Vec::new(); 4];
    for (file, rules) in files.iter_mut().enumerate() {
        for number in file * 10..file * 10 + 3 {
            let outputs = match random.random_range(0..4) {
                0 => Vec::new(),
                port => vec![port],
            };
            rules.push(ToyRule::random(number, 99 - number as u16, outputs, random));
        }
    }
    files
}

/// Returns the copies that a switch outputs for an address.
fn copies_from(switch: &Switch, address: u8) -> BTreeSet<Packet> {
    let header = shape::ORDINARY
        .clone()
        .with(Field::Ipv4Dst, 0x0a00_0000 | u128::from(address));
    let trace = traces(switch, &header).remove(0);
    assert_eq!(trace.unmodelled, None);
    let mut copies = BTreeSet::new();
    for copy in &trace.emissions {
        let address = copy.header.get(Field::Ipv4Dst) as u8;
        copies.insert(Packet {
            port: copy.port.0 as u8,
            address,
        });
    }
    copies
}

/// Returns the rules of a policy that take packets when it runs alone, but that are not in `met`.
fn rules_never_met(policy: &[ToyRule], met: &BTreeSet<usize>) -> BTreeSet<usize> {
    let live = ADDRESSES.filter_map(|address| first_match(policy, address));
    live.map(|rule| rule.number)
        .filter(|number| !met.contains(number))
        .collect()
}

fn assert_parallel_findings(a: &[ToyRule], b: &[ToyRule], found: &[Finding]) {
    let mut one_sided = BTreeSet::new();
    let mut contradicted = BTreeSet::new();
    for address in ADDRESSES {
        for (own, other) in [(a, b), (b, a)] {
            match (first_match(own, address), first_match(other, address)) {
                (Some(rule), None) => {
                    one_sided.insert(rule.number);
                }
                (Some(rule), Some(other))
                    if rule.outputs.is_empty() && !other.outputs.is_empty() =>
                {
                    contradicted.insert(rule.number);
                }
                _ => {}
            }
        }
    }
    assert_eq!(rules_with(found, &[OneSided]), one_sided);
    assert_eq!(rules_with(found, &[Contradiction]), contradicted);
}

#[test]
fn composed_tables_and_their_findings_agree_with_brute_force() {
    const EXPRESSIONS: [&str; 6] = [
        "a >> b",
        "a + b",
        "a |> b",
        "a >> (b + c) |> d",
        "(a + b) >> c >> d",
        "a >> b + (c |> d)",
    ];
    let mut seen = Vec::new();
    let mut copies_compared = 0;
    for (seed, text) in (0..900).zip(EXPRESSIONS.into_iter().cycle()) {
        let files = random_files(seed);
        let flows: Vec<String> = files.iter().map(|rules| flows_of(rules)).collect();
        let context = format!("{text}\n{}", flows.join("\n"));
        let (found, switch) = composed(text, &flows);
        let (expression, _) = expression::parse(text).unwrap();
        let mut brute_force = BruteForce {
            files: &files,
            met: BTreeSet::new(),
        };
        for address in ADDRESSES {
            let expected = brute_force.run(&expression, address).unwrap_or_default();
            assert_eq!(
                copies_from(&switch, address),
                expected,
                "{context}{address}"
            );
            copies_compared += expected.len();
        }
        let never_met = rules_never_met(&files[1], &brute_force.met);
        match text {
            "a >> b" => assert_eq!(
                rules_with(&found, &[FunctionConflict]),
                never_met,
                "{context}"
            ),
            "a + b" => assert_parallel_findings(&files[0], &files[1], &found),
            "a |> b" => {
                let overridden = found
                    .iter()
                    .filter(|finding| finding.message.contains("|>"));
                assert_eq!(
                    BTreeSet::from_iter(overridden.map(subject)),
                    never_met,
                    "{context}"
                );
            }
            _ => {}
        }
        seen.extend(kinds_of(&found));
    }
    assert_counts(
        &seen,
        &[
            (FunctionConflict, 565),
            (OneSided, 965),
            (Contradiction, 568),
        ],
    );
    assert_eq!(copies_compared, 5318);
}

#[test]
fn a_nat_ahead_of_a_filter_defeats_it() {
    let nat = "priority=2,ip,nw_src=192.168.0.0/16 actions=mod_nw_src:203.0.113.1\n\
               priority=1,ip actions=goto_table:1";
    let filter = "priority=2,ip,nw_src=192.168.0.7 actions=drop\npriority=1,ip actions=output:2";
    let (found, _) = composed("a >> b", &[nat, filter]);
    assert_eq!(kinds_of(&found), [FunctionConflict]);
    assert_eq!(found[0].severity, Severity::Error);
    assert_eq!(
        found[0].rule.as_ref().unwrap().matches,
        "ip,nw_src=192.168.0.7"
    );
    assert_eq!(found[0].related[0].matches, "ip,nw_src=192.168.0.0/16");

    let (found, _) = composed("b >> a", &[nat, filter]);
    assert!(found.is_empty());
}

#[test]
fn a_composed_rule_keeps_its_ports_and_writes_as_they_were_written() {
    for (flow, actions) in [
        ("ip actions=FLOOD", "FLOOD"),
        ("ip actions=NORMAL", "NORMAL"),
        ("ip actions=IN_PORT", "IN_PORT"),
        ("in_port=1 actions=output:1", "output:1"),
        (
            "tcp actions=write_actions(output:1,set_field:80->tcp_dst)",
            "set_field:80->tcp_dst,output:1",
        ),
        (
            "arp actions=set_field:2->arp_op,resubmit(,1)",
            "set_field:2->arp_op",
        ),
    ] {
        let (_, switch) = composed("a", &[flow]);
        assert_eq!(
            Printer::default().instructions(&switch.rules()[0].instructions),
            actions
        );
    }
}
