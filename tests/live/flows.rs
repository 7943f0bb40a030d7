//! `trace` and `verify` on a live network.

use serde_json::{Value, json};

use crate::harness::{LINE, Lab, TRIANGLE, ofprobe, printed_json};

fn run(lab: &Lab, arguments: &[&str]) -> (i32, Value) {
    let output = ofprobe()
        .args(arguments)
        .arg("--json")
        .args(&lab.source)
        .output()
        .unwrap();
    (output.status.code().unwrap(), printed_json(&output))
}

fn trace(lab: &Lab, packet: &str) -> (i32, Value) {
    run(lab, &["trace", "--from", "s1:9", "--packet", packet])
}

/// One field of each entry of a list.
fn each<'v>(list: &'v Value, field: &str) -> Vec<&'v str> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|entry| entry[field].as_str().unwrap())
        .collect()
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_trace_shows_where_a_packet_really_goes() {
    let lab = Lab::up(LINE, &[]);
    let before = lab.tables();

    let straight = ["s1", "s2", "s3", "s4", "s5"];
    let (status, report) = trace(&lab, "tcp,nw_dst=10.5.0.1,tp_dst=443");
    assert_eq!(
        (status, each(&report["observed"], "switch")),
        (0, straight.into())
    );
    assert!(report["divergence"].is_null() && lab.tables() == before);

    lab.fault(&[
        "change",
        "s2",
        "ip,nw_dst=10.5.0.0/16",
        "mod_nw_src:10.1.1.1,output:3",
    ]);
    lab.fault(&["change", "s2", "ip,nw_dst=10.6.0.0/16", "output:3"]);
    let (status, report) = trace(&lab, "tcp,nw_dst=10.5.0.1,tp_dst=443");
    assert_eq!(
        (status, each(&report["expected"], "switch")),
        (1, straight.into())
    );
    assert_eq!(
        each(&report["observed"], "switch"),
        ["s1", "s2", "x", "s4", "s5"]
    );
    assert_eq!(report["divergence"], 1);
    assert_eq!(
        report["observed"][1]["outputs"],
        json!([{"port": 3, "to": "x:1", "rewrite": ["nw_src=10.1.1.1"]}])
    );

    let (status, report) = trace(&lab, "ip,nw_dst=10.6.0.1");
    assert_eq!(
        (status, each(&report["observed"], "switch")),
        (1, vec!["s1", "s2", "x", "y", "s2"])
    );
    assert_eq!(each(&report["findings"], "effect"), ["loop"]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_suite_fails_on_a_fault_that_the_tables_do_not_show() {
    let lab = Lab::direct(TRIANGLE);
    let verify = ["verify", "probes/triangle.toml"];
    let (status, report) = run(&lab, &verify);
    assert_eq!(
        (status, each(&report["flows"], "status")),
        (0, vec!["passed"; 5])
    );
    assert!(
        report["flows"]
            .as_array()
            .unwrap()
            .iter()
            .all(|flow| flow["probed"] == true)
    );

    lab.fault(&["remove", "s1", "tcp,nw_dst=10.0.3.0/24,tp_dst=23"]);
    lab.fault(&[
        "change",
        "s3",
        "udp,nw_dst=10.0.2.0/24,tp_dst=5060",
        "output:3",
    ]);
    let (status, report) = run(&lab, &verify);
    assert_eq!(
        each(&report["flows"], "status"),
        ["passed", "passed", "failed", "failed", "passed"]
    );
    assert_eq!(
        (status, each(&report["findings"], "switch")),
        (1, vec!["s1", "s3"])
    );
}
