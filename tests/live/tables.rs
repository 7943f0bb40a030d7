//! `check` and `compose` against Open vSwitch and real tables.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{LINE, Lab, data, network_like, ofprobe, printed_json, stdout};

fn check<S: AsRef<std::ffi::OsStr>>(arguments: impl IntoIterator<Item = S>) -> Vec<Value> {
    let output = ofprobe()
        .args(["check", "--json"])
        .args(arguments)
        .output()
        .unwrap();
    let report: Value = printed_json(&output);
    assert_eq!(
        output.status.code(),
        Some((report["summary"]["errors"] != 0).into())
    );
    report["findings"].as_array().unwrap().clone()
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_live_check_finds_a_loop_that_its_own_command_confirms() {
    let flows = "priority=10,ip,nw_dst=10.5.0.0/16 actions=output:4";
    let lab = Lab::up(network_like(LINE, &[("s4.flows", flows)]).path(), &[]);
    let before = lab.tables();
    let [finding] = &check(["--ryu", &lab.url, "--kind", "loop"])[..] else {
        panic!()
    };
    assert_eq!(lab.tables(), before);
    let words = finding["reproduce"].as_str().unwrap().split(' ').skip(1);
    let trace: Value =
        serde_json::from_slice(&ofprobe().args(words).arg("--json").output().unwrap().stdout)
            .unwrap();
    assert_eq!(
        trace["findings"][0]["observed"], "a probe at each hop went on to the next",
        "{trace:#}"
    );
}

/// What Open vSwitch would do on s2 with a TCP packet that has these further fields.
fn datapath_actions(lab: &Lab, fields: &str) -> String {
    let packet = format!("in_port=9,tcp,nw_src=192.168.0.7,{fields}");
    let trace = lab.ovs("ovs-appctl", &["ofproto/trace", "s2", &packet]);
    let actions = trace
        .lines()
        .find_map(|line| line.strip_prefix("Datapath actions: "));
    actions.unwrap().to_owned()
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_composed_table_loads_and_forwards_as_its_policies_say() {
    let policies = [
        (
            "nat",
            "priority=2,ip,nw_src=192.168.0.0/16 actions=mod_nw_src:203.0.113.1
             priority=1,ip actions=goto_table:1",
        ),
        (
            "balance",
            "tcp,nw_dst=10.0.0.80 actions=mod_nw_dst:10.0.2.80,output:1",
        ),
        (
            "mirror",
            "tcp,nw_dst=10.0.0.80 actions=mod_tp_dst:8080,output:2",
        ),
        ("rest", "actions=output:3"),
    ];
    let lab = Lab::direct(LINE);
    let folder = network_like(LINE, &policies);
    stdout(ofprobe().current_dir(&folder).args([
        "compose",
        "nat >> (balance + mirror) |> rest",
        "--output",
        "all",
    ]));
    lab.ofctl(&[
        "replace-flows",
        "s2",
        folder.path().join("all").to_str().unwrap(),
    ]);
    let both = datapath_actions(&lab, "nw_dst=10.0.0.80,tp_dst=80");
    let neither = datapath_actions(&lab, "nw_dst=10.0.0.81");
    // Whichever copy goes first, Open vSwitch must undo its write for the second.
    let is_undone = both.contains("dst=10.0.0.80") || both.contains("dst=80)");
    assert!(
        is_undone
            && ["src=203.0.113.1", "dst=10.0.2.80", "dst=8080"]
                .iter()
                .all(|write| both.contains(write)),
        "{both}"
    );
    assert!(neither.parse::<u32>().is_ok(), "{neither}");
}

#[test]
#[ignore = "needs OFPROBE_DATA"]
fn data_stanford_has_47_looping_rules_and_4_dead_ones() {
    let findings = check([data("stanford")]);
    let loops = findings.iter().filter(|finding| finding["kind"] == "loop");
    let rules = loops
        .flat_map(|finding| finding["related"].as_array().unwrap())
        .map(Value::to_string);
    assert_eq!(rules.collect::<BTreeSet<_>>().len(), 47);
    let messages = findings
        .iter()
        .map(|finding| finding["message"].as_str().unwrap());
    let unused = messages.filter(|message| message.starts_with("this rule is never used"));
    assert_eq!(unused.count(), 4);
}

/// The errors are model-labelled, from reading the flows.
#[test]
#[ignore = "needs OFPROBE_DATA"]
fn data_real_tables_give_few_findings() {
    for (name, errors) in [
        ("dumps/neutron-br-int.txt", json!([["shadowing", 60, 20]])),
        ("dumps/neutron-br-tun.txt", json!([])),
        ("dumps/opendaylight-netvirt.txt", json!([])),
        ("dumps/ryu-apps-router3.txt", json!([])),
        (
            "dumps/ryu-stats-flow.json",
            json!([["shadowing", 0, 65534], ["shadowing", 0, 123]]),
        ),
    ] {
        let findings = check([data(name)]);
        let mut found = Vec::new();
        for finding in &findings {
            if finding["severity"] == "error" {
                let rule = &finding["rule"];
                found.push(json!([finding["kind"], rule["table"], rule["priority"]]));
            }
        }
        assert_eq!(Value::from(found), errors);
        assert!(findings.len() < 6, "{name}");
    }
    let rules = std::fs::read_to_string(data("classbench/fw1_1k.flows"))
        .unwrap()
        .lines()
        .count();
    assert!(check([data("classbench/fw1_1k.flows")]).len() < rules);
}
