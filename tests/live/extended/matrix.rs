//! Every fault, on every kind of rule, at every place in a stack of rules.

use serde::Deserialize;
use tempfile::TempDir;

use crate::harness::{Blame, LADDER, Lab, blame, network_like, words};
use crate::scenarios::read;

#[derive(Deserialize)]
struct Matrix {
    stacks: Vec<[String; 3]>,
    kinds: Vec<RuleKind>,
}

#[derive(Clone, Deserialize)]
struct RuleKind {
    name: String,
    actions: String,
    wrong: String,
}

/// One rule of one stack, chosen for a fault.
struct Target {
    matches: [String; 3],
    number: usize,
    place: usize,
    kind: RuleKind,
}

impl Target {
    /// Each fault, and what it must be blamed on.
    fn faults(&self) -> [(Vec<String>, Blame); 4] {
        let rule = &self.matches[self.place];
        let higher = self.place.min(1);
        let hidden = format!(
            "priority={},{rule},actions={}",
            103 - self.place,
            self.kind.wrong
        );
        // A hidden rule that tied with the rule above could take that one's packets too.
        let (hidden, first_victim) = if self.place == 0 {
            (hidden, rule)
        } else {
            (
                format!("priority={},{rule},actions=output:5", 900 + self.number),
                &self.matches[0],
            )
        };
        [
            (
                words(&["remove", "s1", rule]),
                blame("missing-rule", "s1", rule),
            ),
            (
                words(&["change", "s1", rule, &self.kind.wrong]),
                blame("wrong-action", "s1", rule),
            ),
            (
                words(&[
                    "swap",
                    "s1",
                    &self.matches[higher],
                    &self.matches[higher + 1],
                ]),
                blame("priority-inversion", "s1", &self.matches[higher]),
            ),
            (
                words(&["add", "s1", &hidden]),
                blame("unexpected-rule", "s1", first_victim),
            ),
        ]
    }
}

fn matrix() -> (TempDir, Vec<Target>) {
    let Matrix { stacks, kinds } = read("matrix");
    let mut flows = String::new();
    let mut targets = Vec::new();
    for stack in &stacks {
        for (kind, place) in
            (0..kinds.len()).flat_map(|kind| (0..3).map(move |place| (kind, place)))
        {
            let matches = stack
                .clone()
                .map(|matches| matches.replace('N', &targets.len().to_string()));
            for (at, matches) in matches.iter().enumerate() {
                let actions = &kinds[(kind + (at + 3 - place) % 3) % kinds.len()].actions;
                flows += &format!("priority={},{matches} actions={actions}\n", 102 - at);
            }
            targets.push(Target {
                matches,
                number: targets.len(),
                place,
                kind: kinds[kind].clone(),
            });
        }
    }
    (network_like(LADDER, &[("s1.flows", &flows)]), targets)
}

#[test]
#[ignore = "needs Open vSwitch"]
fn every_fault_on_every_kind_of_rule_at_every_place() {
    let (network, targets) = matrix();
    let lab = Lab::direct(network.path());
    lab.sweep(&[]).assert_all_verified();
    let mut failures = Vec::new();
    for target in &targets {
        for (fault, expected) in target.faults() {
            lab.fault(&fault);
            let report = lab.sweep(&["--switch", "s1"]);
            if report.blamed() != [expected] {
                failures.push(format!(
                    "{} rule, {fault:?}, seed {}: {:?}",
                    target.kind.name,
                    report.0["seed"],
                    report.blamed()
                ));
            }
            lab.fault(&["clear"]);
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn twenty_faults_at_once_are_all_named() {
    let (network, targets) = matrix();
    let lab = Lab::up(network.path(), &[]);
    let mut expected = Vec::new();
    for (number, target) in targets.iter().skip(5).take(20).enumerate() {
        let (fault, blamed) = target.faults()[number % 4].clone();
        lab.fault(&fault);
        expected.push(blamed);
    }
    lab.sweep(&[]).assert_blames(expected);
}
