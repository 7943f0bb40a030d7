//! Places where Open vSwitch or Ryu do not do the obvious thing. None may give a finding, or do
//! harm.

use crate::harness::{Lab, TRIANGLE, has_probes, network_like, ofprobe, text};

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn actions_that_do_less_than_they_say_are_no_fault() {
    let flows = "priority=9,ip,nw_proto=0 actions=dec_ttl,mod_nw_src:1.2.3.4,2
        priority=9,rarp actions=set_field:1.1.1.1->arp_spa,2
        priority=9,tcp,nw_src=10.0.0.255 actions=move:NXM_OF_IP_SRC[0..7]->NXM_OF_IP_TOS[],2
        priority=9,arp,arp_op=7 actions=load:0x102->NXM_OF_ARP_OP[],2
        priority=9,udp,tp_dst=010 actions=group:3
        priority=9,udp,tp_dst=2,dl_vlan=10 actions=goto_table:1
        priority=9,sctp actions=output:2,write_metadata:0x5/0";
    let groups = "group_id=3,type=select,bucket=weight:0,output:2,bucket=weight:0,output:3";
    let lab = Lab::up(
        network_like(TRIANGLE, &[("s1.flows", flows), ("s1.groups", groups)]).path(),
        &[],
    );
    lab.ovs(
        "ovs-ofctl",
        &[
            "-O",
            "OpenFlow10",
            "add-flow",
            "s1",
            "table=1,ip,actions=mod_vlan_vid:5,2",
        ],
    );
    assert!(lab.tables().concat().contains("tp_dst=8 "));
    let report = lab.sweep(&["--switch", "s1"]);
    report.assert_blames(Vec::new());
    assert!(
        report.count("unverified") >= 5 && !report.reasons().contains(&"changed"),
        "{:#}",
        report.0
    );

    lab.ofctl(&["del-flows", "s2"]);
    lab.ofctl(&[
        "add-flow",
        "s2",
        "sctp,actions=output:2,write_metadata:0x5/0",
    ]);
    assert!(lab.sweep(&["--switch", "s2"]).reasons().is_empty());
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn blocked_ports_give_no_finding_and_get_no_probe() {
    let flows = "priority=9,tcp actions=group:9
        priority=9,udp actions=flood
        priority=9,icmp actions=output:3";
    let groups = "group_id=9,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2";
    let lab = Lab::up(
        network_like(TRIANGLE, &[("s1.flows", flows), ("s1.groups", groups)]).path(),
        &[],
    );
    let capture = lab.capture("s1-eth1");
    for (port, block, unblock) in [
        ("1", "no-receive", "receive"),
        ("3", "no-forward", "forward"),
        ("3", "no-receive", "receive"),
    ] {
        lab.ofctl(&["mod-port", "s1", port, block]);
        lab.sweep(&["--no-edge"]).assert_blames(Vec::new());
        assert!(!has_probes(&capture), "{port} {block}");
        lab.ofctl(&["mod-port", "s1", port, unblock]);
    }
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn ryu_is_not_asked_to_print_a_large_table() {
    let flows: String = (0..1600)
        .map(|port| format!("udp,tp_dst={port} actions=output:2\n"))
        .collect();
    let lab = Lab::up(network_like(TRIANGLE, &[("s1.flows", &flows)]).path(), &[]);
    lab.sweep(&["--switch", "s1"]).assert_all_verified();
    let output = ofprobe()
        .args(["plan", &lab.url])
        .env("OFPROBE_LOG", "debug")
        .output()
        .unwrap();
    let log = text(&output.stderr);
    let fallbacks = Vec::from_iter(log.lines().filter(|line| line.contains("over OpenFlow")));
    assert!(
        matches!(fallbacks[..], [line]
            if line.contains("s1: ") && line.contains("printing 1601 flows")),
        "{log}"
    );
}
