use rand::prelude::*;

use super::*;
use crate::formats::folder;
use crate::formats::ofctl::Selector;
use crate::header::{Field, shape};
use crate::model::RuleId;
use crate::model::{Dpid, Switch};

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
    let altered = |is_certain| {
        [Change::Altered {
            old: RuleId(0),
            new: RuleId(0),
            is_certain,
        }]
    };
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
        "dl_type=0x88cc actions=controller\ncookie=0x1f,udp actions=1\ntcp,nw_dst=10.1.0.0/16 actions=1\ntcp actions=2",
    );
    let ignored = ["cookie=0x10/0xf0", "ip,nw_dst=10.0.0.0/8"]
        .map(|text| Selector::parse(text, &mut Default::default()).unwrap());
    let [Change::Added(id)] = Comparison::of(&switch(""), &new, &ignored).changes[..] else {
        panic!()
    };
    assert_eq!(
        new.rule(id).instructions.apply,
        [crate::model::Action::Output(crate::model::PortNo(2))]
    );
}

/// Two tables over one byte of the destination, against a walk over all 256 values.
#[test]
fn shifts_agree_with_brute_force() {
    /// Table, value, mask, and an output port, with 0 for drop and 9 for "set the low bit, and go on".
    type Entry = (u8, u8, u8, u8);
    let text = |rules: &[Option<Entry>]| -> String {
        let line = |(at, (table, value, mask, action)): (usize, Entry)| {
            let action = match action {
                0 => "drop".into(),
                9 => "load:1->ip_dst[0],goto_table:1".into(),
                port => port.to_string(),
            };
            format!(
                "table={table},priority={},ip,nw_dst=0.0.0.{value}/0.0.0.{mask} actions={action}\n",
                100 - at
            )
        };
        rules
            .iter()
            .enumerate()
            .filter_map(|(at, rule)| Some(line((at, (*rule)?))))
            .collect()
    };
    let fate = |rules: &[Option<Entry>], byte: u8| {
        let action = |table, byte| {
            rules
                .iter()
                .flatten()
                .find(|rule| rule.0 == table && (rule.1 ^ byte) & rule.2 == 0)
                .map_or(0, |rule| rule.3)
        };
        let (port, byte) = if action(0, byte) == 9 {
            (action(1, byte | 1), byte | 1)
        } else {
            (action(0, byte), byte)
        };
        (port != 0).then_some((port, byte))
    };
    let mut shifted = 0;
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut entry = |at: usize| {
            let (table, mask) = (
                at as u8 % 2,
                random.random::<u8>() & random.random::<u8>() | 1,
            );
            random.random_bool(0.8).then(|| {
                (
                    table,
                    random.random(),
                    mask,
                    *[0, 1, 2, 9 * (1 - table)].choose(random).unwrap(),
                )
            })
        };
        let old: Vec<Option<Entry>> = (0..12).map(&mut entry).collect();
        let new: Vec<Option<Entry>> = (0..12)
            .map(|at| {
                if at % 5 == seed as usize % 5 {
                    entry(at)
                } else {
                    old[at]
                }
            })
            .collect();
        let comparison = Comparison::of(&switch(&text(&old)), &switch(&text(&new)), &[]);
        assert!(comparison.is_complete);
        for byte in 0..=255 {
            let packet = shape::ORDINARY.clone().with(Field::Ipv4Dst, byte.into());
            let holds = |shift: &&BehaviourChange| shift.region.contains(&packet);
            let expected = usize::from(fate(&old, byte) != fate(&new, byte));
            assert_eq!(
                comparison.behaviour_changes.iter().filter(holds).count(),
                expected,
                "seed {seed}, byte {byte}"
            );
            shifted += expected;
        }
    }
    assert!(shifted > 1000);
}
