//! Snapshots, differences, and sweeps against what was deployed.

use serde_json::Value;

use crate::harness::{
    LADDER, Lab, PIPELINE, TRIANGLE, blame, data, network_like, ofprobe, printed_json, stdout, text,
};

fn diff(a: &str, b: &str) -> Value {
    let output = ofprobe().args(["diff", "--json", a, b]).output().unwrap();
    let diff: Value = printed_json(&output);
    let differs = ["added", "removed", "changed", "groups"]
        .iter()
        .any(|name| diff["summary"][name] != 0);
    assert_eq!(output.status.code(), Some(differs.into()), "{diff:#}");
    diff
}

fn read_dump(name: &str) -> String {
    std::fs::read_to_string(data("dumps").join(name)).unwrap()
}

fn snapshot(lab: &Lab, name: &str, flags: &[&str]) -> String {
    let dir = lab.dir.join(name).to_str().unwrap().to_owned();
    stdout(
        ofprobe()
            .arg("snapshot")
            .args(&lab.source)
            .args(flags)
            .arg(&dir),
    );
    dir
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_every_way_of_reading_gives_the_network_that_was_loaded() {
    let mut lab = Lab::up(PIPELINE, &[]);
    let mut snapshots = vec![
        snapshot(&lab, "rest", &[]),
        snapshot(&lab, "relay", &["--tables", "openflow"]),
    ];
    lab.go_direct();
    snapshots.push(snapshot(&lab, "direct", &[]));
    for dir in &snapshots {
        assert_eq!(
            stdout(ofprobe().args(["diff", PIPELINE, dir])),
            "no differences\n"
        );
        assert_eq!(
            lab.ofctl(&["diff-flows", "s1", &format!("{dir}/s1.flows")]),
            ""
        );
    }
    assert_eq!(diff(PIPELINE, &lab.url)["summary"]["traffic"], 0);
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn a_failed_deployment_is_named_with_its_effects() {
    let mut lab = Lab::up(LADDER, &[]);
    let intent = ["--intent", LADDER];
    lab.sweep(&intent).assert_all_verified();
    lab.ofctl(&[
        "--strict",
        "del-flows",
        "s1",
        "priority=103,tcp,nw_dst=10.2.1.0/24,tp_dst=22",
    ]);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "priority=101,ip,nw_dst=10.3.0.0/16,actions=output:1",
    ]);
    lab.ofctl(&[
        "add-flow",
        "s1",
        "cookie=0x1f,priority=500,udp,nw_dst=10.4.0.0/16,actions=drop",
    ]);
    lab.ofctl(&[
        "add-flow",
        "s2",
        "priority=5,ip,nw_dst=10.2.0.0/24,actions=output:1",
    ]);
    let expected = [
        (
            "missing-rule",
            "s1",
            "tcp,nw_dst=10.2.1.0/24,tp_dst=22",
            "leak",
        ),
        ("wrong-action", "s1", "ip,nw_dst=10.3.0.0/16", "detour"),
        ("unexpected-rule", "s1", "udp,nw_dst=10.4.0.0/16", "drop"),
        ("unexpected-rule", "s2", "ip,nw_dst=10.2.0.0/24", "none"),
    ];
    let blames = expected
        .map(|(kind, switch, matches, _)| blame(kind, switch, matches))
        .to_vec();
    lab.sweep(&[]).assert_blames(Vec::new());
    let report = lab.sweep(&intent);
    report.assert_blames(blames.clone());
    assert_eq!(
        (report.count("faulty"), report.count("rules")),
        (4, lab.tables().len() + 1)
    );
    for (finding, (_, _, matches, effect)) in report.list("findings").iter().zip(expected) {
        assert_eq!(
            (&finding["rule"]["match"], &finding["effect"]),
            (&matches.into(), &effect.into())
        );
        assert!(
            !finding["observed"]
                .as_str()
                .unwrap()
                .contains("could not be probed"),
            "{finding}"
        );
    }
    let mut not_ignored = blames.clone();
    not_ignored.remove(2);
    for ignored in ["cookie=0x1f", "udp,nw_dst=10.0.0.0/8"] {
        lab.sweep(&["--intent", LADDER, "--ignore", ignored])
            .assert_blames(not_ignored.clone());
    }
    lab.sweep(&["--switch", "s2", "--intent", &format!("{LADDER}/s2.flows")])
        .assert_blames(vec![blames[3].clone()]);

    let diff = diff(LADDER, &snapshot(&lab, "after", &[]));
    assert_eq!(
        diff["summary"],
        serde_json::json!({"added": 2, "removed": 1, "changed": 1, "groups": 0, "traffic": 3})
    );

    // Over direct OpenFlow a dead link looks like two edge ports, unless the intent has it.
    lab.go_direct();
    lab.fault(&["cut", "s2:2"]);
    lab.sweep(&intent)
        .assert_blames([blames.clone(), vec![blame("link-down", "s2", "")]].concat());
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_changed_group_is_one_finding() {
    let lab = Lab::direct(PIPELINE);
    lab.sweep(&["--intent", PIPELINE]).assert_all_verified();
    lab.ofctl(&[
        "mod-group",
        "s1",
        "group_id=2,type=all,bucket=output:1,bucket=output:4",
    ]);
    let report = lab.sweep(&["--intent", PIPELINE]);
    report.assert_blames(vec![blame("wrong-action", "s1", "ip,nw_dst=224.0.0.0/4")]);
    assert_eq!(report.list("findings")[0]["effect"], "drop");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_switch_of_the_intent_that_is_absent_is_never_a_pass() {
    let lab = Lab::direct(TRIANGLE);
    let output = ofprobe()
        .args(["sweep", "--intent", TRIANGLE])
        .args(&lab.source[..4])
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(text(&output.stderr).contains(
        "switch s3 (datapath id 0000000000000003) is in topologies/triangle, but is not connected"
    ));
}

#[test]
#[ignore = "needs Open vSwitch, Ryu and OFPROBE_DATA"]
fn data_real_dumps_give_no_false_finding() {
    let topology = (1..=4)
        .map(|n| format!("[[switch]]\nname = 's{n}'\ndpid = {n}\n"))
        .collect::<String>();
    let files = [
        (
            "topology.toml",
            format!("links = [['s1:1', 's2:1'], ['s3:1', 's4:1'], ['s1:40', 's3:40']]\n{topology}"),
        ),
        ("s1.flows", read_dump("neutron-br-int.txt")),
        ("s2.flows", read_dump("neutron-br-tun.txt")),
        ("s3.flows", read_dump("opendaylight-netvirt.txt")),
        (
            "s3.groups",
            [5000, 210003, 210004, 210005, 210006]
                .map(|id| format!("group_id={id},type=all\n"))
                .concat(),
        ),
        ("s4.flows", read_dump("ryu-apps-router3.txt")),
    ];
    let folder = network_like(
        LADDER,
        &files.each_ref().map(|(name, text)| (*name, text.as_str())),
    );
    let lab = Lab::up(folder.path(), &[]);
    // The dumps have rules with timeouts of minutes, which outlast this test.
    let report = lab.sweep(&["--intent", folder.path().to_str().unwrap()]);
    report.assert_blames(Vec::new());
    assert!(report.count("verified") > 150, "{:#}", report.0["summary"]);
    assert!(
        !report.reasons().contains(&"inconclusive"),
        "{:#}",
        report.0
    );
    assert_eq!(
        diff(
            folder.path().to_str().unwrap(),
            &snapshot(&lab, "snapshot", &[])
        )["summary"]["traffic"],
        0
    );
}
