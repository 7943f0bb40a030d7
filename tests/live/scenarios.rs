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

impl Expected {
    fn from_finding(finding: &serde_json::Value) -> Expected {
        let cycle: BTreeSet<String> = serde_json::from_value(finding["cycle"].clone()).unwrap();
        Expected {
            kind: finding["kind"].as_str().unwrap().into(),
            effect: finding["effect"].as_str().unwrap().into(),
            switch: finding["switch"].as_str().unwrap().into(),
            rule: finding["rule"]["match"].as_str().map(String::from),
            cycle: cycle.into_iter().collect(),
        }
    }
}

fn run_scenarios(file: &str, method: &str) {
    let scenarios: Scenarios = read(file);
    let lab = Lab::up(scenarios.network, &[]);
    let by_method = ["--method", method];
    lab.sweep(&by_method).assert_all_verified();
    let mut failures = Vec::new();
    for scenario in scenarios.scenario {
        for fault in &scenario.faults {
            lab.fault(fault);
        }
        let mut flags: Vec<&str> = scenario.flags.iter().map(String::as_str).collect();
        flags.extend(by_method);
        let report = lab.sweep(&flags);
        let mut found: Vec<Expected> = report
            .list("findings")
            .iter()
            .map(Expected::from_finding)
            .collect();
        found.sort();
        let mut expected = scenario.findings;
        expected.sort();
        if found != expected {
            failures.push(format!(
                "{}: expected {expected:?}, got {:#}",
                scenario.name, report.0
            ));
        }
        lab.fault(&["clear"]);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    lab.sweep(&by_method).assert_all_verified();
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_each_fault_has_its_kind_and_effect() {
    run_scenarios("effects", "rule");
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_hedge_names_each_fault_on_a_path() {
    run_scenarios("paths", "hedge");
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_open_names_each_fault_on_a_path() {
    run_scenarios("paths", "open");
    run_scenarios("paths", "open-sequential");
}
