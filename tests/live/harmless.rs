//! A sweep leaves the network as it found it, however the sweep ends.

use nix::sys::signal::Signal;

use crate::harness::{
    LADDER, Lab, OWN_COOKIE, Report, TRIANGLE, blame, eventually, has_probes, ofprobe, signal,
    stdout,
};

/// Slow enough for a test to act in the middle of it.
const SLOWLY: [&str; 2] = ["--rate", "25"];
const HOST_FRAME: &str = "eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02)";

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn tables_are_the_same_after_a_sweep_a_signal_and_a_kill() {
    let lab = Lab::up(TRIANGLE, &[]);
    let before = lab.tables();
    lab.sweep(&[]).assert_all_verified();
    assert_eq!(lab.tables(), before);

    for request in [Signal::SIGINT, Signal::SIGTERM] {
        let sweep = lab.start_sweep(&SLOWLY);
        lab.await_catch_rules();
        signal(&sweep, request);
        assert_eq!(sweep.wait_with_output().unwrap().status.code(), Some(2));
        assert_eq!(lab.tables(), before);
    }

    let mut sweep = lab.start_sweep(&["--rate", "25", "--lease", "3s"]);
    lab.await_catch_rules();
    sweep.kill().unwrap();
    sweep.wait().unwrap();
    let left: Vec<String> = lab
        .tables()
        .into_iter()
        .filter(|rule| !before.contains(rule))
        .collect();
    assert!(
        left.iter().all(|rule| rule.contains("hard_timeout=3,")),
        "{left:?}"
    );
    eventually("the lease to run out", || lab.tables() == before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_sweep_outlasts_its_lease() {
    let lab = Lab::up(TRIANGLE, &[]);
    let report = lab.sweep(&["--rate", "15", "--lease", "4s"]);
    report.assert_all_verified();
    assert!(
        report.0["timings_ms"]["probe"].as_u64().unwrap()
            + report.0["timings_ms"]["install"].as_u64().unwrap()
            > 6000
    );
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_a_killed_sweep_neither_blocks_the_next_nor_survives_clean() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "cookie=0x0f9b000000000001,priority=7,udp,actions=drop",
    ]);
    let before = lab.tables();
    let mut sweep = lab.start_sweep(&["--rate", "25", "--lease", "10m"]);
    lab.await_catch_rules();
    sweep.kill().unwrap();
    sweep.wait().unwrap();

    let report = lab.sweep(&[]);
    report.assert_all_verified();
    assert_eq!(report.count("rules"), before.len());
    let left = lab
        .tables()
        .iter()
        .filter(|rule| rule.contains(OWN_COOKIE))
        .count();
    let cleaned: serde_json::Value = serde_json::from_str(&stdout(
        ofprobe().args(["clean", "--json", "--ryu", &lab.url]),
    ))
    .unwrap();
    assert!(
        left > 0 && cleaned["removed"] == left,
        "{left} left, {cleaned}"
    );
    assert_eq!(lab.tables(), before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn sweeps_at_once_reach_the_same_verdicts() {
    let lab = Lab::up(LADDER, &[]);
    lab.fault(&["change", "s1", "ip,nw_dst=10.4.0.0/16", "output:5"]);
    let before = lab.tables();
    for sweep in [(); 3].map(|()| lab.start_sweep(&["--seed", "1"])) {
        let report = Report::of(sweep.wait_with_output().unwrap());
        report.assert_blames(vec![blame("wrong-action", "s1", "ip,nw_dst=10.4.0.0/16")]);
        assert_eq!(report.count("unverified"), 0);
    }
    assert_eq!(lab.tables(), before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_learning_switch_sees_no_probe() {
    let lab = Lab::up(
        LADDER,
        &[
            "--app",
            "ryu.app.simple_switch_13",
            "--app",
            "tests/live/packet_logger.py",
        ],
    );
    lab.await_table_miss_rules(3);
    let before = lab.tables();
    lab.sweep(&[]).assert_all_verified();
    // This rule's probes now fall through to the learning switch's own rule.
    lab.fault(&["remove", "s1", "ip,nw_dst=10.3.0.0/16"]);
    lab.sweep(&[])
        .assert_blames(vec![blame("missing-rule", "s1", "ip,nw_dst=10.3.0.0/16")]);
    lab.fault(&["clear"]);
    assert_eq!(lab.tables(), before);

    // A real frame does get through, and after every probe. Without the ring it is not flooded for
    // ever.
    lab.fault(&["cut", "s2:2"]);
    lab.ovs(
        "ovs-appctl",
        &[
            "netdev-dummy/receive",
            "s1-eth3",
            &format!("{HOST_FRAME},eth_type(0x1234)"),
        ],
    );

    eventually("the real frame", || {
        let log = lab.log("ryu.log");
        log.contains("logged frame 020000000002") && log.contains("packet in")
    });
    let seen: Vec<String> = lab
        .log("ryu.log")
        .lines()
        .filter(|line| line.starts_with("logged frame") || line.starts_with("packet in"))
        .map(Into::into)
        .collect();
    assert!(
        seen.iter()
            .all(|line| line.contains("020000000001") || line.contains("02:00:00:00:00:01")),
        "{seen:?}"
    );
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn real_traffic_with_a_marker_is_handed_back() {
    let lab = Lab::up(TRIANGLE, &[]);
    let capture = lab.capture("s2-eth1");
    let before = lab.tables();
    let sweep = lab.start_sweep(&["--rate", "10", "--switch", "s1", "--dscp", "7,11"]);
    lab.await_catch_rules();
    let marked = format!(
        "{HOST_FRAME},eth_type(0x0800),\
         ipv4(src=10.0.2.77,dst=10.0.2.78,proto=17,tos=28,ttl=64,frag=no),udp(src=1,dst=2)"
    );
    lab.ovs("ovs-appctl", &["netdev-dummy/receive", "s2-eth2", &marked]);
    let report = Report::of(sweep.wait_with_output().unwrap());
    report.assert_all_verified();
    assert!(
        report.list("notes")[0]
            .as_str()
            .unwrap()
            .contains("real traffic carries DSCP 7"),
        "{:#}",
        report.0
    );
    let addresses = [10, 0, 2, 77, 10, 0, 2, 78];
    assert_eq!(
        std::fs::read(capture)
            .unwrap()
            .windows(8)
            .filter(|bytes| *bytes == addresses)
            .count(),
        1
    );
    assert_eq!(lab.tables(), before);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn no_edge_sends_nothing_to_a_host() {
    let lab = Lab::up(TRIANGLE, &[]);
    let capture = lab.capture("s1-eth1");

    lab.sweep(&["--no-edge"]).assert_all_verified();
    assert!(!has_probes(&capture));
    lab.sweep(&[]).assert_all_verified();
    assert!(has_probes(&capture));
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn an_operators_rule_at_the_top_priority_is_left_alone() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.ofctl(&[
        "add-flow",
        "s2",
        "priority=65535,ip,nw_tos=12,actions=output:1",
    ]);
    lab.ofctl(&[
        "add-flow",
        "s3",
        "priority=65535,ip,nw_dst=10.0.3.0/24,actions=output:1",
    ]);
    let before = lab.tables();
    let report = lab.sweep(&[]);
    report.assert_blames(Vec::new());
    assert!(report.reasons().contains(&"no-marker"), "{:#}", report.0);
    assert_eq!(lab.tables(), before);
}
