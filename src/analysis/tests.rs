//! Tests of the comparison of two versions of a switch.

use rand::prelude::*;

use super::*;
use crate::formats::folder;
use crate::formats::ofctl::Selector;
use crate::header::{Field, shape};
use crate::model::{Action, Dpid, PortNo, RuleId, Switch};

fn switch(flows: &str) -> Switch {
    let files = [
        (
            "topology.toml",
            "switch = [{name = 'a', dpid = 1, ports = [1, 2, 3, 4]}]",
        ),
        ("a.flows", flows),
    ];
    folder::from_files("net", &files)
        .unwrap()
        .switches
        .remove(&Dpid(1))
        .unwrap()
}

fn changes(old: &str, new: &str) -> Vec<Change> {
    Comparison::of(&switch(old), &switch(new), &[]).changes
}

fn altered(is_certain: bool) -> [Change; 1] {
    [Change::Altered {
        old: RuleId(0),
        new: RuleId(0),
        is_certain,
    }]
}

#[test]
fn two_spellings_of_one_rule_are_the_same_rule() {
    let pairs = [
        (
            "cookie=1,idle_timeout=5,tcp,nw_dst=10.0.0.9/24 actions=1,2",
            "dl_type=0x800,ip_proto=6,ip_dst=10.0.0.0/255.255.255.0 actions=2,1",
        ),
        (
            "ip actions=mod_nw_src:1.2.3.4,mod_nw_tos:8,1",
            "ip actions=set_field:2->ip_dscp,load:0x01020304->NXM_OF_IP_SRC[],1",
        ),
        (
            "dl_vlan=1 actions=mod_vlan_vid:5,1",
            "vlan_tci=0x1001/0x1fff actions=load:5->NXM_OF_VLAN_TCI[0..11],1",
        ),
        (
            "actions=write_metadata:1/0xff,goto_table:2",
            "actions=load:1->OXM_OF_METADATA[0..7],resubmit(,2)",
        ),
        (
            "actions=set_field:1->reg0,set_field:2->reg1",
            "actions=set_field:0x100000002->xreg0",
        ),
        (
            "actions=write_actions(output:1,mod_dl_src:0:0:0:0:0:1)",
            "actions=write_actions(mod_dl_src:0:0:0:0:0:1,output:1)",
        ),
        (
            "ip actions=ct(zone=reg6[0..15],commit,exec(set_field:1->ct_mark))",
            "ip actions=ct(commit,zone=NXM_NX_REG6[0..15],exec(load:0x1->NXM_NX_CT_MARK[]))",
        ),
        (
            "ip,ct_nw_src=10.0.0.0/8,ct_tp_dst=0x50 actions=1",
            "ip,ct_tp_dst=80,ct_nw_src=10.0.0.0/255.0.0.0 actions=1",
        ),
    ];
    for (a, b) in pairs {
        assert_eq!(changes(a, b), [], "{a}");
    }
}

#[test]
fn a_difference_that_matters_is_a_change() {
    assert_eq!(
        changes(
            "ip actions=mod_nw_src:1.2.3.4,1,2",
            "ip actions=1,mod_nw_src:1.2.3.4,2"
        ),
        altered(true)
    );
    assert_eq!(changes("ip actions=1", "ip actions=1,1"), altered(true));
    assert_eq!(
        changes("ip actions=ct(table=1)", "ip actions=ct(table=2)"),
        altered(false)
    );
    assert_eq!(
        changes("priority=1 actions=1", "priority=2 actions=1"),
        [Change::Removed(RuleId(0)), Change::Added(RuleId(0))]
    );
    assert_eq!(
        changes(
            "group_id=1,type=all,bucket=1",
            "group_id=1,type=all,bucket=2"
        ),
        [Change::Group(1)]
    );
}

#[test]
fn lldp_and_ignored_rules_are_no_change() {
    let new = switch(
        "dl_type=0x88cc actions=controller\ncookie=0x1f,udp actions=1\n\
         tcp,nw_dst=10.1.0.0/16 actions=1\ntcp actions=2",
    );
    let ignored = ["cookie=0x10/0xf0", "ip,nw_dst=10.0.0.0/8"]
        .map(|text| Selector::parse(text, &mut Default::default()).unwrap());
    let [Change::Added(id)] = Comparison::of(&switch(""), &new, &ignored).changes[..] else {
        panic!()
    };
    assert_eq!(new.rule(id).instructions.apply, [Action::Output(PortNo(2))]);
}

/// A rule that matches on the last byte of the destination address.
#[derive(Clone, Copy)]
struct ByteRule {
    table: u8,
    value: u8,
    mask: u8,
    /// An output port, `DROP` or `GO_ON`.
    action: u8,
}

const DROP: u8 = 0;
/// Sets the lowest bit of the address, and goes on to table 1.
const GO_ON: u8 = 9;

/// Draws the rule for one position of a list, which may stay empty.
fn random_rule(position: usize, random: &mut StdRng) -> Option<ByteRule> {
    let table = position as u8 % 2;
    let mask = random.random::<u8>() & random.random::<u8>() | 1;
    if !random.random_bool(0.8) {
        return None;
    }
    let last_action = if table == 0 { GO_ON } else { DROP };
    Some(ByteRule {
        table,
        value: random.random(),
        mask,
        action: *[DROP, 1, 2, last_action].choose(random).unwrap(),
    })
}

fn switch_of(rules: &[Option<ByteRule>]) -> Switch {
    let mut flows = String::new();
    for (position, rule) in rules.iter().enumerate() {
        let Some(ByteRule {
            table,
            value,
            mask,
            action,
        }) = *rule
        else {
            continue;
        };
        let action = match action {
            DROP => "drop".into(),
            GO_ON => "load:1->ip_dst[0],goto_table:1".into(),
            port => port.to_string(),
        };
        let priority = 100 - position;
        let matches = format!("ip,nw_dst=0.0.0.{value}/0.0.0.{mask}");
        flows += &format!("table={table},priority={priority},{matches} actions={action}\n");
    }
    switch(&flows)
}

fn action_for(rules: &[Option<ByteRule>], table: u8, byte: u8) -> u8 {
    let mut rules = rules.iter().flatten();
    let winner = rules.find(|rule| rule.table == table && (rule.value ^ byte) & rule.mask == 0);
    winner.map_or(DROP, |rule| rule.action)
}

/// Returns the port by which a packet leaves, and its last byte then.
fn output_for(rules: &[Option<ByteRule>], mut byte: u8) -> Option<(u8, u8)> {
    let mut action = action_for(rules, 0, byte);
    if action == GO_ON {
        byte |= 1;
        action = action_for(rules, 1, byte);
    }
    (action != DROP).then_some((action, byte))
}

#[test]
fn behaviour_changes_agree_with_brute_force() {
    let mut changed_packets = 0;
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let old: Vec<_> = (0..12)
            .map(|position| random_rule(position, random))
            .collect();
        let mut new = old.clone();
        for position in (seed as usize % 5..old.len()).step_by(5) {
            new[position] = random_rule(position, random);
        }
        let comparison = Comparison::of(&switch_of(&old), &switch_of(&new), &[]);
        assert!(comparison.is_complete);
        for byte in 0..=255 {
            let packet = shape::ORDINARY.clone().with(Field::Ipv4Dst, byte.into());
            let changes = comparison.behaviour_changes.iter();
            let found = changes
                .filter(|change| change.region.contains(&packet))
                .count();
            let is_changed = output_for(&old, byte) != output_for(&new, byte);
            let expected = if is_changed { 1 } else { 0 };
            assert_eq!(found, expected, "seed {seed}, byte {byte}");
            changed_packets += expected;
        }
    }
    assert_eq!(changed_packets, 6024);
}
