//! Several tables, groups, and every kind of frame.

use crate::harness::{LADDER, Lab, PIPELINE, Report, network_like, words};

/// Each rule of s1, as a fault names it, with its actions.
fn rules() -> Vec<(String, String)> {
    let flows = std::fs::read_to_string(format!("{PIPELINE}/s1.flows")).unwrap();
    flows
        .lines()
        .filter_map(|line| line.split_once(" actions="))
        .map(|(rule, actions)| (rule.into(), actions.into()))
        .collect()
}

/// How Open vSwitch prints a rule's table, priority and match.
fn spelling(lab: &Lab, rule: &str) -> String {
    let printed = lab.ofctl(&["parse-flow", &format!("{rule},actions=drop")]);
    printed.lines().last().unwrap().to_owned()
}

/// Whether the only finding is of this kind, and blames this rule of s1.
fn blames_only(lab: &Lab, report: &Report, kind: &str, rule: &str) -> bool {
    let [finding] = report.list("findings") else {
        return false;
    };
    if finding["kind"] != kind || finding["switch"] != "s1" {
        return false;
    }
    let blamed = &finding["rule"];
    let matches = blamed["match"].as_str().unwrap();
    let blamed = format!(
        "table={},priority={},{matches}",
        blamed["table"], blamed["priority"]
    );
    spelling(lab, &blamed) == spelling(lab, rule)
}

/// Plants each fault in turn, and checks that it gives one finding of the given kind.
fn run(lab: &Lab, faults: impl IntoIterator<Item = (Vec<String>, &'static str)>) {
    let mut failures = Vec::new();
    for (fault, kind) in faults {
        lab.fault(&fault);
        let report = lab.sweep(&["--switch", "s1"]);
        if !blames_only(lab, &report, kind, &fault[2]) {
            failures.push(format!(
                "{fault:?}, seed {}: {:?}, unverified {:?}",
                report.0["seed"],
                report.blamed(),
                report.reasons()
            ));
        }
        lab.fault(&["clear"]);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_every_rule_is_verified_and_a_missing_one_is_blamed_alone() {
    let lab = Lab::up(PIPELINE, &[]);
    lab.sweep(&[]).assert_all_verified();
    run(
        &lab,
        rules()
            .iter()
            .map(|(rule, _)| (words(&["remove", "s1", rule]), "missing-rule")),
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn slow_a_wrong_action_in_any_rule_is_blamed_on_it_alone() {
    let lab = Lab::direct(PIPELINE);
    lab.sweep(&[]).assert_all_verified();
    let gross = rules().into_iter().map(|(rule, actions)| {
        let wrong = if ["drop", "clear_actions"].contains(&&*actions) {
            "output:4"
        } else {
            "drop"
        };
        words(&["change", "s1", &rule, wrong])
    });
    // Each of these goes on through the pipeline, so that later rules are there to be blamed.
    let subtle = [
        ("write_metadata:2/0xff", "write_metadata:1/0xff"),
        ("set_field:46->ip_dscp", "set_field:44->ip_dscp"),
        ("set_field:12->ip_dscp", "set_field:14->ip_dscp"),
        ("set_field:10.9.9.9", "set_field:10.9.9.8"),
        ("load:1->NXM_NX_REG0[0]", "load:1->NXM_NX_REG0[1]"),
        ("set_field:201", "set_field:202"),
        ("push_vlan:0x88a8", "push_vlan:0x8100"),
        ("dec_ttl,write_actions", "write_actions"),
        ("group:4", "group:1"),
        (
            "0x0800,write_metadata:1/0xff,goto_table:1",
            "0x0800,write_metadata:1/0xff,goto_table:2",
        ),
    ];
    let subtle = subtle.map(|(right, wrong)| {
        let (rule, actions) = rules()
            .into_iter()
            .find(|(_, actions)| actions.contains(right))
            .unwrap();
        words(&["change", "s1", &rule, &actions.replace(right, wrong)])
    });
    run(
        &lab,
        gross.chain(subtle).map(|fault| (fault, "wrong-action")),
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn rules_behind_a_fault_are_probed_by_another_way() {
    let lab = Lab::direct(PIPELINE);
    lab.fault(&["remove", "s1", "table=0,ip,vlan_tci=0/0x1fff"]);
    let report = lab.sweep(&[]);
    assert_eq!(
        (report.count("faulty"), report.reasons()),
        (1, vec![]),
        "{:#}",
        report.0
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn fast_failover_follows_the_port_and_select_reaches_each_bucket() {
    let lab = Lab::direct(PIPELINE);
    lab.sweep(&[]).assert_all_verified();
    let statistics = lab.ofctl(&["dump-group-stats", "s1", "group_id=3"]);
    assert!(
        statistics.matches("bucket").count() == 2 && !statistics.contains(":packet_count=0,"),
        "{statistics}"
    );
    lab.ofctl(&["mod-port", "s1", "2", "down"]);
    let report = lab.sweep(&["--switch", "s1"]);
    assert_eq!(report.count("faulty"), 0);
    assert!(
        report
            .list("unverified")
            .iter()
            .all(|entry| entry["rule"]["actions"] != "group:4"),
        "{:#}",
        report.0
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_inner_tag_is_probed_only_where_the_switch_reads_it() {
    let flows = "table=0,dl_vlan=100 actions=pop_vlan,goto_table:1
        table=1,dl_vlan=7 actions=mod_vlan_vid:8,output:1
        table=1,priority=0 actions=output:2";
    let lab = Lab::direct(network_like(LADDER, &[("s1.flows", flows)]).path());
    let report = lab.sweep(&[]);
    assert_eq!(
        (report.blamed(), report.reasons()),
        (vec![], vec!["unreachable"])
    );
    lab.ovs(
        "ovs-vsctl",
        &["set", "Open_vSwitch", ".", "other_config:vlan-limit=2"],
    );
    lab.sweep(&[]).assert_all_verified();
    run(
        &lab,
        [(
            words(&[
                "change",
                "s1",
                "table=1,priority=32768,dl_vlan=7",
                "mod_vlan_vid:9,output:1",
            ]),
            "wrong-action",
        )],
    );
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn what_depends_on_extensions_is_unverified_and_the_rest_is_tested() {
    let flows = "priority=90,tcp,ct_state=-trk actions=ct(table=1)
        table=1,priority=9,ct_state=+trk+est,ip actions=output:1
        priority=80,udp,tp_dst=67 actions=learn(table=2,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[]),output:1
        priority=70,ip,nw_src=10.0.0.1 actions=conjunction(1,1/2)
        priority=70,ip,nw_dst=10.0.0.2 actions=conjunction(1,2/2)
        priority=70,ip,conj_id=1 actions=output:2
        priority=60,tun_id=5 actions=output:2
        priority=50,arp actions=NORMAL
        priority=40,ip,nw_dst=10.0.0.0/30 actions=output:1
        priority=30,dl_type=0x88f7,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02 actions=output:2
        priority=20,ipv6 actions=LOCAL,CONTROLLER";
    let lab = Lab::up(network_like(LADDER, &[("s1.flows", flows)]).path(), &[]);
    let before = lab.tables();
    let report = lab.sweep(&["--switch", "s1"]);
    report.assert_blames(Vec::new());
    let mut reasons = Vec::new();
    for entry in report.list("unverified") {
        let priority = entry["rule"]["priority"].as_u64().unwrap();
        reasons.push((priority, entry["reason"].as_str().unwrap()));
    }
    reasons.sort();
    let action = "unsupported-action";
    let field = "unsupported-match";
    let expected = [
        (9, field),
        (50, "stateful"),
        (60, field),
        (70, action),
        (70, action),
        (70, field),
        (80, "stateful"),
        (90, action),
    ];
    assert_eq!(reasons, expected);
    assert_eq!(lab.tables(), before);
    assert_eq!(
        lab.ovs("ovs-appctl", &["fdb/show", "s1"]).lines().count(),
        1
    );
    run(
        &lab,
        [(
            words(&["remove", "s1", "priority=40,ip,nw_dst=10.0.0.0/30"]),
            "missing-rule",
        )],
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_meter_that_drops_probes_is_no_fault() {
    let lab =
        Lab::direct(network_like(LADDER, &[("s1.flows", "ip actions=meter:1,output:4")]).path());
    lab.ofctl(&[
        "mod-meter",
        "s1",
        "meter=1,kbps,burst,band=type=drop,rate=1,burst_size=1",
    ]);
    let report = lab.sweep(&["--switch", "s1"]);
    assert_eq!(
        (report.blamed(), report.reasons()),
        (vec![], vec!["metered"])
    );
}
