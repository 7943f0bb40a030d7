//! The Stanford backbone: 16 switches, 37 links, 3,840 rules.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::{Lab, Report, blame, data, ofprobe, stdout};

/// Ryu adds an LLDP rule to each switch.
const RULES: usize = 3840 + 16;

/// Takes out the findings for the loops that these tables are known to have, through 47 rules.
fn without_loops(mut report: Report) -> Report {
    let (loops, others): (Vec<Value>, Vec<Value>) = report
        .list("findings")
        .iter()
        .cloned()
        .partition(|finding| finding["kind"] == "loop");
    let rules = loops
        .iter()
        .flat_map(|finding| finding["related"].as_array().unwrap())
        .map(Value::to_string);
    assert_eq!(rules.collect::<BTreeSet<_>>().len(), 47);
    if others.is_empty() {
        assert!(
            loops
                .iter()
                .all(|finding| finding["observed"] == "a probe at each hop went on to the next")
        );
    }
    report.0["findings"] = others.into();
    report
}

fn sweep(lab: &Lab, method: &str) -> Report {
    without_loops(lab.sweep(&["--method", method]))
}

#[test]
#[ignore = "needs OFPROBE_DATA"]
fn data_stanford_is_covered_by_few_paths() {
    let plan = stdout(
        ofprobe()
            .args(["plan", "--json", "--method", "hedge"])
            .arg(data("stanford")),
    );
    let plan: Value = serde_json::from_str(&plan).unwrap();
    let probes = plan["probes"].as_array().unwrap();
    let rules = probes
        .iter()
        .flat_map(|probe| probe["rules"].as_array().unwrap())
        .map(Value::to_string);
    assert_eq!(rules.collect::<BTreeSet<_>>().len(), 3836);
    assert!(probes.len() <= 2061, "{} probes", probes.len());
}

#[test]
#[ignore = "needs Open vSwitch, Ryu and OFPROBE_DATA"]
fn data_stanford_is_verified_and_its_faults_are_found() {
    let lab = Lab::up(data("stanford"), &[]);
    let before = lab.tables();

    let report = sweep(&lab, "rule");
    report.assert_blames(Vec::new());
    assert_eq!(
        (report.count("rules"), report.reasons()),
        (RULES, vec!["shadowed"; 4])
    );
    assert_eq!(lab.tables(), before);

    // Rules of the longest prefix have nothing above them, so each is sure to be reachable.
    let mut expected = Vec::new();
    for (number, switch) in [
        "yozb", "bbra", "bbrb", "boza", "coza", "goza", "poza", "roza", "soza", "yoza",
    ]
    .into_iter()
    .enumerate()
    {
        let flows =
            std::fs::read_to_string(data("stanford").join(format!("{switch}.flows"))).unwrap();
        let hosts = flows.lines().filter_map(|line| {
            line.strip_prefix("priority=132,")?
                .split_once("/32 actions=")
        });
        let mut rules = hosts.skip(number);
        let (lost, _) = rules.next().unwrap();
        let (changed, actions) = rules.last().unwrap();
        lab.fault(&["remove", switch, lost]);
        lab.fault(&[
            "change",
            switch,
            changed,
            if actions == "drop" {
                "output:6"
            } else {
                "drop"
            },
        ]);
        expected.extend([
            blame("missing-rule", switch, lost),
            blame("wrong-action", switch, changed),
        ]);
    }
    for report in ["rule", "hedge", "open"].map(|method| sweep(&lab, method)) {
        report.assert_blames(expected.clone());
        assert!(
            report.count("catch_rules_per_switch") <= 8,
            "{:#}",
            report.0["summary"]
        );
    }

    lab.fault(&["clear"]);
    lab.fault(&["cut", "bbra:3"]);
    let report = sweep(&lab, "rule");
    report.assert_blames(vec![blame("link-down", "bbra", "")]);
    assert_eq!(
        report.list("findings")[0]["link"],
        serde_json::json!(["bbra:3", "yozb:1"])
    );
    assert_eq!(report.count("faulty"), 0);
    assert!(
        report
            .reasons()
            .iter()
            .all(|reason| ["shadowed", "link-down"].contains(reason))
    );
}
