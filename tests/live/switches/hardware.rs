//! Switches that lack what Open vSwitch has, imitated by the lab's proxy.

use crate::harness::{
    Lab, Report, TRIANGLE, assert_cannot_finish, blame, eventually, network_like, printed_json,
    text,
};

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn packet_ins_without_cookies_are_known_by_their_payload() {
    let mut lab = Lab::up(TRIANGLE, &[]);
    lab.imitate(&["other-maker", "no-cookies"]);
    for method in ["rule", "hedge", "open"] {
        lab.sweep(&["--method", method]).assert_all_verified();
    }

    // Real traffic that carries the marker is noticed too.
    let sweep = lab.start_sweep(&["--rate", "25", "--switch", "s1", "--dscp", "7,11"]);
    lab.await_catch_rules_on("s2");
    let marked = "eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0800),\
                  ipv4(src=10.0.2.77,dst=10.0.2.78,proto=17,tos=28,ttl=64,frag=no),udp(src=1,dst=2)";
    lab.ovs("ovs-appctl", &["netdev-dummy/receive", "s2-eth2", marked]);
    assert!(Report::of(sweep.wait_with_output().unwrap()).notes("real traffic carries DSCP 7"));

    // Naming this fault takes test rules.
    lab.go_direct();
    lab.fault(&[
        "add",
        "s3",
        "priority=150,ip,nw_dst=10.0.1.0/24,actions=drop",
    ]);
    let report = lab.sweep(&[]);
    assert_eq!(
        report.messages(),
        ["error: a rule that s3 does not report, at priority 150, takes packets from this one"]
    );
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_packet_in_from_a_table_miss_rule_may_look_like_a_miss() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "priority=0,actions=write_actions(controller)",
    ]);
    lab.imitate(&["other-maker", "packet-ins-as-misses"]);
    lab.sweep(&[]).assert_all_verified();
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn without_ofpp_table_probes_come_from_neighbours() {
    let lab = Lab::direct(TRIANGLE);
    lab.imitate(&["other-maker", "no-table-port"]);
    for flags in [&[][..], &["--inject", "neighbour"]] {
        let report = lab.sweep(flags);
        report.assert_blames(Vec::new());
        assert!(report.notes(
            "s1, s2, s3 rejected a packet-out: it cannot output to that port \
                              (OFPET_BAD_ACTION, OFPBAC_BAD_OUT_PORT)"
        ));
        // The one rule that is left matches only packets from an edge port.
        assert_eq!(report.reasons(), ["edge-port"], "{:#}", report.0);
    }
    lab.assert_names_planted_faults(&["--inject", "neighbour"]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_old_open_vswitch_is_sent_a_set_config_all_the_same() {
    let lab = Lab::direct(TRIANGLE);
    lab.imitate(&["no-clone"]);
    let output = lab.run("sweep", &["--json"]);
    assert!(text(&output.stderr).contains("OFPBAC_BAD_EXP_TYPE"));
    Report::of(output).assert_all_verified();
    lab.assert_names_planted_faults(&[]);
}

/// The triangle without one of its links, and with s2 in fail-open mode.
fn fail_open_bridge_in_triangle_without(link: &str) -> Lab {
    let topology = std::fs::read_to_string(format!("{TRIANGLE}/topology.toml")).unwrap();
    assert!(topology.contains(link));
    let topology = topology.replace(link, "");
    let lab = Lab::direct(network_like(TRIANGLE, &[("topology.toml", &topology)]).path());
    let nowhere = lab.dir.join("no-controller");
    lab.vsctl(&format!(
        "set-controller s2 unix:{} -- set-fail-mode s2 standalone -- set Controller s2 \
         inactivity_probe=1000",
        nowhere.display()
    ));
    eventually("fail-open mode", || {
        lab.ovs("ovs-appctl", &["bridge/dump-flows", "s2"])
            .contains("NORMAL")
    });
    lab
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_bridge_in_fail_open_mode_gets_no_probe_and_the_other_switches_are_swept() {
    let mut lab = fail_open_bridge_in_triangle_without(r#"["s3:2", "s1:3"],"#);
    let sweep_and_count_learned_addresses = |lab: &Lab| {
        let output = lab.run("sweep", &["--json"]);
        assert_cannot_finish(&output, "fail-open mode");
        let report = Report(printed_json(&output));
        report.assert_blames(Vec::new());
        assert_eq!(report.count("switches"), 2);
        assert!(report.reasons().contains(&"no-marker"));
        lab.ovs("ovs-appctl", &["fdb/show", "s2"]).lines().count() - 1
    };
    lab.go_by_ovs();
    assert_eq!(sweep_and_count_learned_addresses(&lab), 0);
    lab.go_direct();
    assert_eq!(sweep_and_count_learned_addresses(&lab), 0);

    let rule = "ip,nw_dst=10.0.1.0/24";
    lab.fault(&["remove", "s1", rule]);
    let report = Report(printed_json(&lab.run("sweep", &["--json"])));
    report.assert_blames(vec![blame("missing-rule", "s1", rule)]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn no_link_is_blamed_for_a_switch_that_accepts_rules_and_ignores_them() {
    let lab = fail_open_bridge_in_triangle_without(r#"["s2:3", "s3:3"],"#);
    lab.fault(&["imitate", "s2", "other-maker"]);
    let output = lab.run("sweep", &["--json"]);
    assert_cannot_finish(&output, "does not apply the rules that it accepts");
    Report(printed_json(&output)).assert_blames(Vec::new());
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn without_ofpp_table_a_dead_link_is_still_named() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.imitate(&["other-maker", "no-table-port"]);
    lab.fault(&["cut", "s1:2"]);
    let report = lab.sweep(&["--intent", TRIANGLE]);
    let kinds = Vec::from_iter(report.blamed().into_iter().map(|(kind, ..)| kind));
    assert_eq!(kinds, ["link-down"], "{:#}", report.0);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn copies_that_the_flush_overtakes_are_waited_for() {
    let lab = Lab::direct(TRIANGLE);
    lab.fault(&["imitate", "s2", "slow-queue"]);
    lab.sweep(&[]).assert_all_verified();
    let traced = lab.run(
        "trace",
        &["--from", "s1:1", "--packet", "ip,nw_dst=10.0.2.1"],
    );
    assert!(
        text(&traced.stdout).contains("it gets to s2:1, as the tables say"),
        "{traced:?}"
    );
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn counters_that_are_read_one_after_another_still_verify() {
    let lab = Lab::direct(TRIANGLE);
    for switch in ["s1", "s2", "s3"] {
        lab.fault(&["lag", switch, "600ms", "--staggered"]);
    }
    lab.sweep(&[]).assert_all_verified();
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_dump_whose_parts_lack_the_more_flag_is_read_whole() {
    let flows: String = (0..1500)
        .map(|port| format!("udp,tp_dst={port} actions=output:2\n"))
        .collect();
    let folder = network_like(TRIANGLE, &[("s3.flows", &flows)]);
    let lab = Lab::direct(folder.path());
    lab.imitate(&["no-more-flag"]);
    let report = lab.sweep(&[
        "--switch",
        "s3",
        "--intent",
        folder.path().to_str().unwrap(),
    ]);
    report.assert_all_verified();
    assert_eq!(report.count("rules"), 1500);
    lab.fault(&["remove", "s3", "udp,tp_dst=1499"]);
    lab.sweep(&["--switch", "s3"]).assert_blames(vec![blame(
        "missing-rule",
        "s3",
        "udp,tp_dst=1499",
    )]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_match_on_the_ethernet_packet_type_is_no_condition() {
    let lab = Lab::direct(TRIANGLE);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "priority=0,packet_type=(0,0),actions=output:2",
    ]);
    lab.sweep(&[]).assert_all_verified();
    let folder = tempfile::tempdir().unwrap();
    assert!(
        lab.run("snapshot", &[folder.path().to_str().unwrap()])
            .status
            .success()
    );
    lab.assert_names_planted_faults(&[]);
}
