//! The Stanford backbone: 16 switches, 37 links, 3,840 rules.

use crate::harness::{Lab, blame, data};

/// Ryu adds an LLDP rule to each switch.
const RULES: usize = 3840 + 16;

#[test]
#[ignore = "needs Open vSwitch, Ryu and OFPROBE_DATA"]
fn data_stanford_is_verified_and_its_faults_are_found() {
    let lab = Lab::up(data("stanford"), &[]);
    let before = lab.tables();
    let report = lab.sweep(&[]);
    report.assert_blames(Vec::new());
    assert_eq!((report.count("rules"), report.reasons()), (RULES, vec!["shadowed"; 4]));
    assert_eq!(lab.tables(), before);

    // Rules of the longest prefix have nothing above them, so each is sure to be reachable.
    let mut expected = Vec::new();
    for (number, switch) in
        ["yozb", "bbra", "bbrb", "boza", "coza", "goza", "poza", "roza", "soza", "yoza"].into_iter().enumerate()
    {
        let flows = std::fs::read_to_string(data("stanford").join(format!("{switch}.flows"))).unwrap();
        let hosts = flows.lines().filter_map(|line| line.strip_prefix("priority=132,")?.split_once("/32 actions="));
        let mut rules = hosts.skip(number);
        let ((lost, _), (changed, actions)) = (rules.next().unwrap(), rules.last().unwrap());
        lab.fault(&["remove", switch, lost]);
        lab.fault(&["change", switch, changed, if actions == "drop" { "output:6" } else { "drop" }]);
        expected.extend([blame("missing-rule", switch, lost), blame("wrong-action", switch, changed)]);
    }
    lab.sweep(&[]).assert_blames(expected);

    lab.fault(&["clear"]);
    lab.fault(&["cut", "bbra:3"]);
    let report = lab.sweep(&[]);
    report.assert_blames(vec![blame("link-down", "bbra", "")]);
    assert_eq!(report.list("findings")[0]["link"], serde_json::json!(["bbra:3", "yozb:1"]));
    assert_eq!(report.count("faulty"), 0);
    assert!(report.reasons().iter().all(|reason| ["shadowed", "link-down"].contains(reason)));
}
