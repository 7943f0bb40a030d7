//! What cannot be swept gives a clear message and status 2, and leaves nothing behind.

use std::process::Child;

use serde_json::{Value, json};

use crate::harness::{Lab, TRIANGLE, blame, eventually, text};

#[track_caller]
fn assert_fails(sweep: Child, message: &str) -> Value {
    let output = sweep.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(2) && text(&output.stderr).contains(message),
        "{}",
        text(&output.stderr)
    );
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    assert!(
        output.stdout.is_empty()
            || report["unfinished"][0]["cause"]
                .as_str()
                .unwrap()
                .contains(message)
    );
    report
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_missing_relay_says_how_to_load_it() {
    let lab = Lab::up(TRIANGLE, &["--no-relay"]);
    assert_fails(lab.start_sweep(&[]), "ofprobe ryu-app > ofprobe_relay.py");
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn without_ryus_links_a_switch_that_stalls_ends_the_sweep() {
    let lab = Lab::up(TRIANGLE, &["--no-links"]);
    let before = lab.tables();
    lab.sweep(&[]).assert_all_verified();
    lab.fault(&["stall", "s2"]);
    let report = assert_fails(lab.start_sweep(&[]), "did not answer within 5s");
    assert_eq!(report, Value::Null);
    assert_eq!(lab.tables(), before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn an_unknown_switch_and_a_full_table() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    assert_fails(
        lab.start_sweep(&["--switch", "s9"]),
        "unknown switch \"s9\"; the switches are s1, s2, s3",
    );
    for room in ["0", "2"] {
        lab.fault(&["fill", "s2", room]);
        assert_fails(
            lab.start_sweep(&[]),
            "switch s2 has no room for ofprobe's temporary rules",
        );
        assert_eq!(lab.tables(), before);
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_switch_that_ryu_has_forgotten_is_missed_by_its_count() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.sweep(&["--expect", "3"]).assert_all_verified();
    lab.fault(&["disconnect", "s2"]);
    eventually("Ryu to forget the switch", || {
        !lab.get("/stats/switches").contains('2')
    });
    assert_fails(
        lab.start_sweep(&["--expect", "3"]),
        "only 2 of 3 switches are connected to Ryu",
    );
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_a_switch_that_stalls_before_or_during_a_sweep() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    lab.fault(&["stall", "s2"]);
    lab.fault(&["change", "s1", "ip,nw_dst=10.0.3.0/24", "drop"]);
    let report = assert_fails(
        lab.start_sweep(&[]),
        "switch 0000000000000002 did not answer within 5s",
    );
    // The others are swept all the same, and nothing is sent towards it.
    assert_eq!(
        json!([
            report["summary"]["switches"],
            report["findings"][0]["switch"]
        ]),
        json!([2, "s1"])
    );
    assert!(
        report["unverified"][0]["detail"]
            .as_str()
            .unwrap()
            .contains("port 2 leads to switch 0000000000000002")
    );
    lab.fault(&["clear"]);
    assert_eq!(lab.tables(), before);

    let sweep = lab.start_sweep(&["--rate", "25", "--lease", "10m"]);
    lab.await_catch_rules();
    lab.fault(&["stall", "s2"]);
    assert_fails(sweep, "switch s2 did not answer within 5s");
    lab.fault(&["clear"]);
    eventually("the removal to get through", || lab.tables() == before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn ryu_dies_during_a_sweep() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    let sweep = lab.start_sweep(&["--rate", "25", "--lease", "4s"]);
    lab.await_catch_rules();
    lab.fault(&["kill-ryu"]);
    let report = assert_fails(sweep, "cannot reach Ryu at http://127.0.0.1:");
    assert_eq!(
        report["unverified"].as_array().unwrap().last().unwrap()["reason"],
        "unfinished"
    );
    assert_fails(lab.start_sweep(&[]), "Connection refused");
    eventually("the lease to run out", || lab.tables() == before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_link_whose_port_is_down_is_one_finding() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.ofctl(&["mod-port", "s1", "2", "down"]);
    let report = lab.sweep(&["--intent", TRIANGLE]);
    report.assert_blames(vec![blame("link-down", "s1", "")]);
    assert_eq!(report.list("findings")[0]["link"], json!(["s1:2", "s2:2"]));
}
