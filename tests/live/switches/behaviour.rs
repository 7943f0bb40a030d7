//! Switches that do more, or less, than their tables say, whatever the rule.

use serde_json::json;

use crate::harness::{Lab, TRIANGLE, blame, eventually, network_like, printed_json, text};

/// The triangle with these further rules on s1, which also gets a second edge port, 4.
fn triangle_with(flows: &str, groups: &str) -> Lab {
    let read = |name: &str| std::fs::read_to_string(format!("{TRIANGLE}/{name}")).unwrap();
    let topology = read("topology.toml").replacen("[1, 2, 3]", "[1, 2, 3, 4]", 1);
    let flows = read("s1.flows") + flows;
    let files = [
        ("topology.toml", &*topology),
        ("s1.flows", &flows),
        ("s1.groups", groups),
    ];
    Lab::direct(network_like(TRIANGLE, &files).path())
}

fn await_not_live(lab: &Lab, switch: &str, port: &str) {
    eventually("the port not to be live", || {
        let ports = lab.ofctl(&["dump-ports-desc", switch]);
        let (_, from_port) = ports.split_once(&format!("{switch}-eth{port}")).unwrap();
        let state = from_port.lines().find(|line| line.contains("state:"));
        !state.unwrap().contains("LIVE")
    });
}

#[test]
#[ignore = "needs Open vSwitch"]
fn failover_follows_the_liveness_of_a_port() {
    let groups = "group_id=1,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3";
    let lab = triangle_with("priority=300,sctp actions=group:1", groups);
    // The far end does not speak BFD, so the session never comes up.
    lab.vsctl("set Interface s1-eth2 bfd:enable=true");
    await_not_live(&lab, "s1", "2");
    lab.sweep(&[]).assert_all_verified();
    lab.assert_names_planted_faults(&[]);

    // A link that is not live because it is dead is still a fault.
    lab.fault(&["clear"]);
    let snapshot = tempfile::tempdir().unwrap();
    let intent = snapshot.path().to_str().unwrap();
    assert!(lab.run("snapshot", &[intent]).status.success());
    lab.fault(&["cut", "s1:2"]);
    lab.sweep(&["--intent", intent])
        .assert_blames(vec![blame("link-down", "s1", "")]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_port_that_rstp_blocks_is_said_to_be_blocked() {
    let lab = Lab::direct(TRIANGLE);
    for switch in ["s1", "s2", "s3"] {
        // Port 1 is left out of the tree, so that it forwards at once.
        let priority = 4096 * switch[1..].parse::<u32>().unwrap();
        lab.vsctl(&format!(
            "set Port {switch}-eth1 other_config:rstp-enable=false -- \
             set Bridge {switch} rstp_enable=true other_config:rstp-priority={priority}"
        ));
    }
    eventually("the tree", || {
        let states = lab.ovs("ovs-appctl", &["rstp/show"]);
        states.matches("Forwarding").count() >= 4 && states.contains("Alternate")
    });
    let report = lab.sweep(&[]);
    report.assert_blames(Vec::new());
    assert_ne!(report.count("unverified"), 0);
    for entry in report.list("unverified") {
        assert_eq!(
            entry["detail"], "it outputs to port 3, which is down or blocked",
            "{:#}",
            report.0
        );
    }
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_mirror_is_one_finding_and_none_if_ovsdb_tells_of_it() {
    let mut lab = triangle_with("", "");
    lab.vsctl(
        "-- --id=@p get Port s1-eth4 -- --id=@m create Mirror name=m select_all=true \
               output_port=@p -- set Bridge s1 mirrors=@m",
    );
    for method in ["rule", "hedge"] {
        let report = lab.sweep(&["--method", method]);
        assert_eq!(
            report.messages(),
            ["warning: s1 copies frames to port 4 without a rule for it, as a mirror does"]
        );
        assert_eq!(report.count("verified"), report.count("rules"));
    }
    let traced = lab.run(
        "trace",
        &["--from", "s1:1", "--packet", "ip,nw_dst=10.0.2.1"],
    );
    assert!(
        text(&traced.stdout).contains("it gets to s2:1, as the tables say"),
        "{traced:?}"
    );

    lab.go_by_ovs();
    lab.sweep(&[]).assert_all_verified();
    lab.go_direct();
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn ports_that_do_not_flood_are_a_note() {
    let lab = triangle_with(
        "priority=300,sctp actions=flood\npriority=300,icmp actions=all",
        "",
    );
    for port in ["3", "4"] {
        lab.ovs("ovs-ofctl", &["mod-port", "s1", port, "no-flood"]);
    }
    let report = lab.sweep(&[]);
    assert_eq!(
        report.messages(),
        ["note: s1 leaves port 3 and port 4 out of FLOOD"]
    );
    assert_eq!(report.count("verified"), report.count("rules"));

    // OpenFlow 1.0 tells of such ports.
    lab.fault(&["imitate", "s1", "only-1.0"]);
    lab.sweep(&[]).assert_all_verified();
    lab.fault(&["clear"]);
    lab.fault(&["change", "s1", "sctp", "drop"]);
    assert!(
        lab.sweep(&[])
            .blamed()
            .contains(&blame("wrong-action", "s1", "sctp"))
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn other_first_values_of_tags_and_labels_are_a_note() {
    let flows = "priority=300,dl_vlan=10 actions=push_vlan:0x88a8,output:2
        priority=300,dl_vlan=11 actions=push_vlan:0x88a8,output:3
        priority=300,vlan_tci=0,sctp,ip_dscp=5 actions=push_mpls:0x8847,set_field:7->mpls_label,output:2";
    let lab = triangle_with(flows, "");
    lab.vsctl("set Open_vSwitch . other_config:vlan-limit=2");
    lab.sweep(&[]).assert_all_verified();
    lab.fault(&[
        "change",
        "s1",
        "dl_vlan=11",
        "push_vlan:0x88a8,set_field:4097->vlan_vid,output:3",
    ]);
    lab.fault(&["imitate", "s1", "other-push"]);
    let report = lab.sweep(&[]);
    assert_eq!(
        report.messages(),
        [
            "error: this rule on s1 does not do what its actions say",
            "note: s1 starts a pushed MPLS label with value and class zero",
            "note: s1 starts a pushed VLAN tag as a copy of the outer one",
        ]
    );
    assert_eq!(
        report.blamed().last(),
        Some(&blame("wrong-action", "s1", "dl_vlan=11"))
    );
    assert_eq!(report.count("verified") + 1, report.count("rules"));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_switch_that_ignores_every_set_field_is_one_finding() {
    let flows = "priority=300,sctp,tp_dst=1 actions=set_field:10.9.9.9->ip_src,output:2
        priority=300,sctp,tp_dst=2 actions=set_field:10.9.9.8->ip_src,set_field:9->sctp_dst,output:3";
    let lab = triangle_with(flows, "");
    lab.fault(&["imitate", "s1", "no-set-field"]);
    for method in ["rule", "hedge", "open"] {
        let report = lab.sweep(&["--method", method]);
        assert_eq!(
            report.messages(),
            ["warning: s1 ignores every action that sets nw_src and nw_dst and sctp_dst"]
        );
        assert_eq!(report.reasons(), ["switch-behaviour"; 3], "{method}");
    }
    lab.assert_names_planted_faults(&[]);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_rewrite_towards_an_edge_port_is_not_shown_as_observed() {
    let lab = triangle_with(
        "priority=300,sctp actions=set_field:10.9.9.9->ip_dst,output:4",
        "",
    );
    lab.fault(&["change", "s1", "sctp", "output:4"]);
    let trace = printed_json(&lab.run("trace", &["--json", "--from", "s1:1", "--packet", "sctp"]));
    assert_eq!(
        trace["expected"][0]["outputs"][0]["rewrite"],
        json!(["nw_dst=10.9.9.9"])
    );
    assert_eq!(
        trace["observed"][0]["outputs"],
        json!([{"port": 4, "to": null, "rewrite": [], "only_counted": true}])
    );
    assert_eq!(
        trace["observed"][0]["outcome"],
        "out of edge port 4 (only counted, so the rewrite was not seen)"
    );
}
