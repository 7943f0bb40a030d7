//! Switches and controllers that a careless sweep would harm.

use nix::sys::signal::Signal;

use crate::harness::{
    Lab, OWN_COOKIE, Report, TRIANGLE, assert_cannot_finish, blame, eventually, has_probes,
    network_like, printed_json, signal,
};

const LOGGER: &str = "tests/live/packet_logger.py";

#[test]
#[ignore = "needs Open vSwitch"]
fn a_full_table_that_evicts_gets_no_rule_and_the_other_switches_are_swept() {
    let flows: String = (0..10)
        .map(|port| format!("idle_timeout=900,udp,tp_dst={port} actions=output:2\n"))
        .collect();
    let mut lab = Lab::direct(network_like(TRIANGLE, &[("s3.flows", &flows)]).path());
    lab.vsctl(
        "-- --id=@t create Flow_Table flow_limit=10 overflow_policy=evict -- set Bridge s3 \
               flow_tables:0=@t",
    );
    let before = lab.tables();
    for _source in ["--connect", "--ovs"] {
        let output = lab.run("sweep", &["--json"]);
        assert_cannot_finish(
            &output,
            "switch s3 has no room for ofprobe's temporary rules: table 0 holds 10 of at most 10",
        );
        let report = Report(printed_json(&output));
        report.assert_blames(Vec::new());
        assert_eq!(report.count("switches"), 2);
        assert!(report.reasons().iter().all(|&reason| reason == "no-marker"));
        assert_eq!(lab.tables(), before);
        lab.go_by_ovs();
    }

    lab.vsctl(
        "set Flow_Table . flow_limit=40"
            .replace('.', lab.vsctl("get Bridge s3 flow_tables:0").trim())
            .as_str(),
    );
    lab.go_direct();
    lab.sweep(&[]).assert_all_verified();
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_rule_that_was_evicted_during_a_sweep_is_not_added_again() {
    const LIMIT: usize = 600;
    let lab = Lab::direct(TRIANGLE);
    lab.vsctl(&format!(
        "-- --id=@t create Flow_Table flow_limit={LIMIT} overflow_policy=evict -- \
         set Bridge s3 flow_tables:0=@t"
    ));
    let count_operator_rules = || {
        let rules = lab.tables().into_iter();
        rules
            .filter(|rule| rule.starts_with("s3") && !rule.contains(OWN_COOKIE))
            .count()
    };
    let flows: String = (count_operator_rules()..LIMIT)
        .map(|port| format!("idle_timeout=900,priority=2,sctp,tp_dst={port} actions=drop\n"))
        .collect();
    let file = lab.dir.join("filling.flows");
    std::fs::write(&file, flows).unwrap();

    let sweep = lab.start_sweep(&["--rate", "10"]);
    lab.await_catch_rules_on("s3");
    // The sweep stands still meanwhile, so that it sees the table only before and after.
    signal(&sweep, Signal::SIGSTOP);
    lab.ofctl(&["add-flows", "s3", file.to_str().unwrap()]);
    let before = count_operator_rules();
    signal(&sweep, Signal::SIGCONT);
    let output = sweep.wait_with_output().unwrap();
    assert_cannot_finish(&output, "switch s3 has no room");
    Report(printed_json(&output)).assert_blames(Vec::new());
    assert_eq!(count_operator_rules(), before);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn with_no_edge_a_new_start_sends_nothing_to_a_host() {
    let lab = Lab::direct(TRIANGLE);
    lab.fault(&["fill", "s3"]);
    let capture = lab.capture("s1-eth1");
    let output = lab.run("sweep", &["--json", "--no-edge", "--intent", TRIANGLE]);
    assert_cannot_finish(&output, "switch s3 has no room");
    assert_eq!(Report(printed_json(&output)).count("switches"), 2);
    assert!(!has_probes(&capture));
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_switch_of_another_maker_is_sent_no_extension() {
    let mut lab = Lab::up(TRIANGLE, &[]);
    lab.imitate(&["other-maker"]);
    lab.sweep(&[]).assert_all_verified();
    lab.go_direct();
    assert!(lab.run("check", &[]).status.success());
    lab.sweep(&[]).assert_blames(Vec::new());
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_switch_that_ignores_cookie_filters_keeps_its_rules() {
    let lab = Lab::direct(TRIANGLE);
    lab.imitate(&["other-maker", "no-cookie-filter"]);
    let before = lab.tables();
    lab.sweep(&[]).assert_all_verified();
    assert_eq!(printed_json(&lab.run("clean", &["--json"]))["removed"], 0);

    let sweep = lab.start_sweep(&["--rate", "25", "--lease", "10m"]);
    lab.await_catch_rules();
    signal(&sweep, Signal::SIGKILL);
    sweep.wait_with_output().unwrap();
    assert_ne!(printed_json(&lab.run("clean", &["--json"]))["removed"], 0);
    assert_eq!(lab.tables(), before);
    lab.assert_names_planted_faults(&[]);
}

/// Sends a real frame to the controller, and returns every frame that its applications have seen.
fn frames_seen(lab: &Lab) -> Vec<String> {
    let frame = "eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x1234)";
    lab.ovs("ovs-appctl", &["netdev-dummy/receive", "s1-eth1", frame]);
    eventually("the real frame", || {
        lab.log("ryu.log").contains("logged frame 020000000002")
    });
    let log = lab.log("ryu.log");
    log.lines()
        .filter(|line| line.starts_with("logged frame"))
        .map(Into::into)
        .collect()
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn no_frame_of_a_direct_sweep_reaches_a_learning_application() {
    // The first has a table-miss rule. The second speaks OpenFlow 1.0, and gets every miss.
    for application in ["ryu.app.example_switch_13", "ryu.app.simple_switch"] {
        let topology = "links = [['s1:2', 's2:2']]
            switch = [{name = 's1', dpid = 1, ports = [1, 2]}, {name = 's2', dpid = 2, ports = [1, 2]}]";
        let flows = "priority=1,in_port=1,dl_dst=02:00:00:00:00:09 actions=output:2
            priority=1,in_port=2,dl_dst=02:00:00:00:00:08 actions=output:1";
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in [
            ("topology.toml", topology),
            ("s1.flows", flows),
            ("s2.flows", flows),
        ] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut lab = Lab::up(
            folder.path(),
            &["--no-links", "--app", application, "--app", LOGGER],
        );
        lab.go_direct();
        for _ in 0..10 {
            let report = lab.sweep(&[]);
            report.assert_blames(Vec::new());
            assert_eq!(report.count("verified"), 4);
        }
        let mut seen = frames_seen(&lab);
        seen.retain(|line| !line.starts_with("logged frame 020000000002"));
        assert_eq!(seen, [""; 0], "{application}");

        let rule = "in_port=1,dl_dst=02:00:00:00:00:09";
        lab.fault(&["remove", "s1", rule]);
        lab.sweep(&[])
            .assert_blames(vec![blame("missing-rule", "s1", rule)]);
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_probe_that_misses_a_later_table_reaches_no_controller_of_openflow_10() {
    let flows = "priority=1,ip,nw_dst=10.0.0.0/8 actions=goto_table:1";
    let folder = tempfile::tempdir().unwrap();
    let topology = "switch = [{name = 's1', dpid = 1, ports = [1, 2]}]";
    std::fs::write(folder.path().join("topology.toml"), topology).unwrap();
    let flags = [
        "--no-links",
        "--app",
        "ryu.app.simple_switch",
        "--app",
        LOGGER,
    ];
    let mut lab = Lab::up(folder.path(), &flags);
    lab.ofctl(&["add-flow", "s1", flows]);
    lab.go_by_ovs();
    lab.sweep(&[]).assert_all_verified();
    let mut seen = frames_seen(&lab);
    seen.retain(|line| !line.starts_with("logged frame 020000000002"));
    assert_eq!(seen, [""; 0]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_standalone_bridge_learns_no_address_from_a_sweep() {
    let lab = Lab::direct(TRIANGLE);
    lab.ofctl(&["del-flows", "s3"]);
    lab.ofctl(&["add-flow", "s3", "priority=0,actions=normal"]);
    for _ in 0..10 {
        lab.sweep(&[]).assert_blames(Vec::new());
    }
    let addresses = lab.ovs("ovs-appctl", &["fdb/show", "s3"]);
    assert_eq!(addresses.lines().count(), 1, "{addresses}");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn no_cached_flow_overlaps_those_of_probes_when_the_catch_rules_come() {
    let lab = Lab::direct(TRIANGLE);
    // At this rate, finding and testing the links takes seconds.
    let sweep = lab.start_sweep(&["--rate", "10"]);
    eventually("the rule that splits the cache", || {
        lab.tables()
            .iter()
            .filter(|rule| rule.contains("nw_proto=255"))
            .count()
            == 6
    });
    let traced = lab.ovs(
        "ovs-appctl",
        &["ofproto/trace", "s2", "in_port=2,udp,nw_dst=10.0.2.1"],
    );
    let cached = traced
        .lines()
        .find(|line| line.starts_with("Megaflow:"))
        .unwrap();
    assert!(cached.contains("nw_tos=0"), "{cached}");
    signal(&sweep, Signal::SIGINT);
    sweep.wait_with_output().unwrap();
}
