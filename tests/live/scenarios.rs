//! Runs the fault scenarios of tests/scenarios.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::harness::Lab;

pub fn read<T: DeserializeOwned>(name: &str) -> T {
    toml::from_str(&std::fs::read_to_string(format!("tests/scenarios/{name}.toml")).unwrap())
        .unwrap()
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
    let Scenarios {
        network,
        scenario: scenarios,
    } = read(name);
    let (lab, method) = (Lab::up(network, &[]), ["--method", method]);
    lab.sweep(&method).assert_all_verified();
    let mut failures = Vec::new();
    for Scenario {
        name,
        flags,
        faults,
        mut findings,
    } in scenarios
    {
        faults.iter().for_each(|fault| lab.fault(fault));
        let report = lab.sweep(
            &flags
                .iter()
                .map(String::as_str)
                .chain(method)
                .collect::<Vec<_>>(),
        );
        let word = |value: &serde_json::Value| value.as_str().map(str::to_owned);
        let seen = |finding: &serde_json::Value| Expected {
            kind: word(&finding["kind"]).unwrap(),
            effect: word(&finding["effect"]).unwrap(),
            switch: word(&finding["switch"]).unwrap(),
            rule: word(&finding["rule"]["match"]),
            cycle: Vec::from_iter(BTreeSet::from_iter(
                finding["cycle"].as_array().unwrap().iter().filter_map(word),
            )),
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
