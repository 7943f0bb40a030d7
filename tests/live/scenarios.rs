//! Runs the fault scenarios of tests/scenarios.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::harness::{Blame, LADDER, Lab, blame, network_like};

fn read<T: DeserializeOwned>(name: &str) -> T {
    toml::from_str(&std::fs::read_to_string(format!("tests/scenarios/{name}.toml")).unwrap()).unwrap()
}

#[derive(Deserialize)]
struct Scenarios {
    network: String,
    scenario: Vec<Scenario>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scenario {
    name: String,
    #[serde(default)]
    flags: Vec<String>,
    faults: Vec<Vec<String>>,
    findings: Vec<Expected>,
}

#[derive(Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Expected {
    kind: String,
    effect: String,
    #[serde(default = "first_switch")]
    switch: String,
    rule: Option<String>,
    /// Sorted.
    #[serde(default)]
    cycle: Vec<String>,
}

fn first_switch() -> String {
    "s1".into()
}

fn run_scenarios(name: &str, method: &str) {
    let Scenarios { network, scenario: scenarios } = read(name);
    let (lab, method) = (Lab::up(network, &[]), ["--method", method]);
    lab.sweep(&method).assert_all_verified();
    let mut failures = Vec::new();
    for Scenario { name, flags, faults, mut findings } in scenarios {
        faults.iter().for_each(|fault| lab.fault(fault));
        let report = lab.sweep(&flags.iter().map(String::as_str).chain(method).collect::<Vec<_>>());
        let word = |value: &serde_json::Value| value.as_str().map(str::to_owned);
        let seen = |finding: &serde_json::Value| Expected {
            kind: word(&finding["kind"]).unwrap(),
            effect: word(&finding["effect"]).unwrap(),
            switch: word(&finding["switch"]).unwrap(),
            rule: word(&finding["rule"]["match"]),
            cycle: Vec::from_iter(BTreeSet::from_iter(finding["cycle"].as_array().unwrap().iter().filter_map(word))),
        };
        let mut found: Vec<Expected> = report.list("findings").iter().map(seen).collect();
        found.sort();
        findings.sort();
        if found != findings {
            failures.push(format!("{name}: expected {findings:?}, got {:#}", report.0));
        }
        lab.fault(&["clear"]);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    lab.sweep(&method).assert_all_verified();
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn each_fault_has_its_kind_and_effect() {
    run_scenarios("effects", "rule");
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn hedge_names_each_fault_on_a_path() {
    run_scenarios("paths", "hedge");
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn open_names_each_fault_on_a_path() {
    run_scenarios("paths", "open");
    run_scenarios("paths", "open-sequential");
}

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
        let words = |words: &[&str]| words.iter().map(|word| word.to_string()).collect();
        let higher = self.place.min(1);
        let hidden = format!("priority={},{rule},actions={}", 103 - self.place, self.kind.wrong);
        // A hidden rule that tied with the rule above could take that one's packets too.
        let (hidden, first_victim) = if self.place == 0 {
            (hidden, rule)
        } else {
            (format!("priority={},{rule},actions=output:5", 900 + self.number), &self.matches[0])
        };
        [
            (words(&["remove", "s1", rule]), blame("missing-rule", "s1", rule)),
            (words(&["change", "s1", rule, &self.kind.wrong]), blame("wrong-action", "s1", rule)),
            (
                words(&["swap", "s1", &self.matches[higher], &self.matches[higher + 1]]),
                blame("priority-inversion", "s1", &self.matches[higher]),
            ),
            (words(&["add", "s1", &hidden]), blame("unexpected-rule", "s1", first_victim)),
        ]
    }
}

fn matrix() -> (Lab, Vec<Target>) {
    let Matrix { stacks, kinds } = read("matrix");
    let (mut flows, mut targets) = (String::new(), Vec::new());
    for stack in &stacks {
        for (kind, place) in (0..kinds.len()).flat_map(|kind| (0..3).map(move |place| (kind, place))) {
            let matches = stack.clone().map(|matches| matches.replace('N', &targets.len().to_string()));
            for (at, matches) in matches.iter().enumerate() {
                let actions = &kinds[(kind + (at + 3 - place) % 3) % kinds.len()].actions;
                flows += &format!("priority={},{matches} actions={actions}\n", 102 - at);
            }
            targets.push(Target { matches, number: targets.len(), place, kind: kinds[kind].clone() });
        }
    }
    (Lab::up(network_like(LADDER, &[("s1.flows", &flows)]).path(), &[]), targets)
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn every_fault_on_every_kind_of_rule_at_every_place() {
    let (lab, targets) = matrix();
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
    let (lab, targets) = matrix();
    let mut expected = Vec::new();
    for (number, target) in targets.iter().skip(5).take(20).enumerate() {
        let (fault, blamed) = target.faults()[number % 4].clone();
        lab.fault(&fault);
        expected.push(blamed);
    }
    lab.sweep(&[]).assert_blames(expected);
}
