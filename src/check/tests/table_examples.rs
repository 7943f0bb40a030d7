//! Examples of single tables that the toy rules cannot express.

use std::net::Ipv6Addr;

use super::helpers::{findings, kinds_of, network};
use crate::check::{FindingFilter, table};
use crate::finding::Kind::{self, *};
use crate::finding::{Commands, FindingBuilder, Severity};
use crate::model::Dpid;

const TOPOLOGY: &str = "switch = [{name = 's1', dpid = 1, ports = [1, 2, 3]}]";

/// Asserts the kinds of the errors and warnings of one switch.
#[track_caller]
fn assert_kinds(flows: &[&str], expected: &[Kind]) {
    let mut found = findings(&network(TOPOLOGY, &[flows.join("\n")]));
    found.retain(|finding| finding.severity != Severity::Note);
    assert_eq!(kinds_of(&found), expected, "{flows:?}");
}

#[test]
fn actions_are_compared_by_what_they_do() {
    let all_group = "group:1\ngroup_id=1,type=all,bucket=output:2,bucket=output:1";
    let failover_group =
        "group:1\ngroup_id=1,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2";
    for (high, low, kind) in [
        ("mod_nw_src:1.1.1.1,1", "1,mod_nw_src:1.1.1.1", Shadowing),
        (
            "1,mod_nw_src:1.1.1.1",
            "write_actions(output:1)",
            Redundancy,
        ),
        (all_group, "1,2", Redundancy),
        (
            "mod_nw_src:1.1.1.1,2,1",
            "mod_nw_src:2.2.2.2,mod_nw_src:1.1.1.1,1,2",
            Redundancy,
        ),
        ("dec_ttl,1", "mod_nw_ttl:63,1", Shadowing),
        ("set_queue:1,1", "1", Shadowing),
        ("push_vlan:0x8100,pop_vlan,1", "1", Redundancy),
        ("pop_vlan,1", "1", Shadowing),
        (failover_group, "1", Shadowing),
        ("ct(commit),1", "ct(commit),1", Redundancy),
    ] {
        let high = format!("priority=2,ip actions={high}");
        let low = format!("priority=1,tcp actions={low}");
        assert_kinds(&[&high, &low], &[kind]);
    }
}

#[test]
fn what_is_unmodelled_makes_no_rule_dead_or_unreached() {
    let tcp = "priority=1,tcp actions=1";
    assert_kinds(&["priority=2,ip,tun_gbp_id=5 actions=drop", tcp], &[]);
    assert_kinds(&["priority=2,ip actions=conjunction(1,1/2)", tcp], &[]);

    let conntrack = "ip actions=ct(table=1)";
    let tracked = "table=1,ip,ct_state=+trk actions=1";
    let invalid = "table=1,ct_state=+inv actions=drop";
    let established = "table=1,ct_state=+est actions=1";
    assert_kinds(&[conntrack, tracked], &[]);
    assert_kinds(&[conntrack, invalid, established], &[]);
    assert_kinds(&["ip actions=1", tracked], &[Subset]);
}

#[test]
fn references_to_what_is_absent_are_found() {
    assert_kinds(&["ip actions=7"], &[BlackHole]);
    assert_kinds(
        &["priority=2,ip actions=1", "priority=1,tcp actions=7"],
        &[Shadowing, AbsentPort],
    );
    assert_kinds(&["ip actions=goto_table:5"], &[AbsentTable]);
    assert_kinds(
        &["ip actions=learn(table=5,NXM_OF_ETH_DST[]),goto_table:5"],
        &[],
    );
    assert_kinds(&["ip actions=group:5"], &[AbsentGroup]);
}

#[test]
fn every_packet_is_tagged_or_untagged() {
    let flows = [
        "priority=9,vlan_tci=0x1000/0x1000 actions=1",
        "priority=8,vlan_tci=0 actions=2",
        "priority=1,ip actions=3",
    ];
    assert_kinds(&flows, &[TotalShadowing]);
}

#[test]
fn tables_and_groups_can_loop_within_a_switch() {
    assert_kinds(&["ip actions=resubmit(,0)"], &[Loop]);
    let groups = [
        "ip actions=group:1",
        "group_id=1,type=all,bucket=group:2",
        "group_id=2,type=all,bucket=group:1",
    ];
    assert_kinds(&groups, &[Loop]);
}

#[test]
fn a_sample_enters_by_a_port_that_its_rules_do_not_output_to() {
    let topology = "switch = [{name = 's1', dpid = 1, ports = [1, 2, 10, 11]}]";
    let flows = "priority=2,ip actions=10\npriority=1,tcp actions=11";
    let found = findings(&network(topology, &[flows]));
    assert!(found[0].reproduce.contains("--from s1:1 "), "{found:?}");
}

/// Returns rules that together match every IPv6 packet, which no search can show in time.
///
/// Each bit of the address says that one of 11 pigeons is in one of 10 holes. The rules match the
/// addresses in which a pigeon has no hole, or two pigeons share one.
fn pigeonhole_rules() -> String {
    let mut flows = String::new();
    for pigeon in 0..11 {
        flows += &ipv6_rule(0, 0x3ff << (10 * pigeon));
        for other in 0..pigeon {
            for hole in 0..10 {
                let both = (1 << (10 * pigeon + hole)) | (1 << (10 * other + hole));
                flows += &ipv6_rule(both, both);
            }
        }
    }
    flows
}

fn ipv6_rule(value: u128, mask: u128) -> String {
    let value = Ipv6Addr::from_bits(value);
    let mask = Ipv6Addr::from_bits(mask);
    format!("priority=1,ipv6,ipv6_dst={value}/{mask} actions=1\n")
}

#[test]
fn a_search_for_redundancy_that_stops_at_its_limit_is_reported() {
    let network = network(
        TOPOLOGY,
        &[pigeonhole_rules() + "priority=2,ipv6 actions=1"],
    );
    let commands = Commands::default();
    let builder = FindingBuilder::new(&network, &commands);
    let switch = &network.switches[&Dpid(1)];
    let result = table::check(builder, switch, &FindingFilter::default()).result;
    assert!(result.is_cut_short);
    assert!(!result.may_lack_errors);
    assert_eq!(
        result.remarks,
        ["the search for redundancy of 1 rule on s1 stopped at its limit"]
    );
}
