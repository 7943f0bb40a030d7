//! Plans for small tables, compared with brute force and with the documented reasons.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use super::{
    Context, DEFAULT_DSCP, MarkerField, Markers, Options, Probe, Reason, SwitchPlan, plan,
};
use crate::formats::folder;
use crate::formats::ofctl::Printer;
use crate::header::Field;
use crate::model::{Dpid, Network, PortNo, RuleId};

const TOPOLOGY: &str = "links = [['a:1', 'b:1']]
    switch = [{name = 'a', dpid = 1, ports = [1, 2, 3]}, {name = 'b', dpid = 2}]";
const A: Dpid = Dpid(1);

/// Plans switch `a` with these flows.
fn plan_for(flows: &str, options: &Options) -> (Network, SwitchPlan) {
    let files = [("topology.toml", TOPOLOGY), ("a.flows", flows)];
    let network = folder::from_files("net", &files).unwrap();
    let switches = BTreeSet::from([A]);
    let markers = Markers::new(&network, &switches, &DEFAULT_DSCP, &[], 1);
    let context = Context {
        network: &network,
        markers: &markers,
        options,
        closed: &BTreeMap::new(),
        reads_two_tags: &BTreeSet::new(),
    };
    let plan = plan(context, &switches).remove(&A).unwrap();
    (network, plan)
}

fn probes_of(plan: &SwitchPlan, id: RuleId) -> impl Iterator<Item = &Probe> {
    plan.probes
        .iter()
        .filter(move |probe| probe.rules.contains(&id))
}

/// A match on the last byte of the IPv4 destination.
struct ByteMatch {
    value: u8,
    mask: u8,
}

impl ByteMatch {
    fn matches(&self, byte: u8) -> bool {
        (byte ^ self.value) & self.mask == 0
    }

    fn matches_any(&self, bytes: &[u8]) -> bool {
        bytes.iter().any(|&byte| self.matches(byte))
    }
}

/// Random masks over one byte of the destination, compared with a walk over all 256 values.
#[test]
fn probes_and_shadows_agree_with_brute_force() {
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut rules = Vec::new();
        let mut flows = String::new();
        for index in 0..14 {
            let value = random.random();
            let mask = random.random::<u8>() & random.random::<u8>();
            let priority = 100 - index;
            let port = index % 2 + 1;
            flows += &format!(
                "priority={priority},ip,nw_dst=10.0.0.{value}/255.255.255.{mask} actions={port}\n"
            );
            rules.push(ByteMatch { value, mask });
        }
        let options = Options {
            seed,
            thorough: true,
            ..Options::default()
        };
        let (_, plan) = plan_for(&flows, &options);
        for index in 0..rules.len() {
            check_rule(&plan, &rules, index, seed);
        }
    }
}

fn check_rule(plan: &SwitchPlan, rules: &[ByteMatch], index: usize, seed: u64) {
    let id = RuleId(index);
    let taken: Vec<u8> = (0..=255)
        .filter(|&byte| rules.iter().position(|rule| rule.matches(byte)) == Some(index))
        .collect();
    let probed: Vec<u8> = probes_of(plan, id)
        .map(|probe| probe.header.get(Field::Ipv4Dst) as u8)
        .collect();
    let case = format!("seed {seed}, rule {index}");

    let reason = plan.untested.get(&id).map(|untested| untested.reason);
    assert_eq!(
        reason,
        taken.is_empty().then_some(Reason::Shadowed),
        "{case}"
    );
    assert!(probed.iter().all(|byte| taken.contains(byte)), "{case}");
    assert_eq!(probed.iter().min(), taken.first(), "{case}");
    assert_eq!(probed.iter().max(), taken.last(), "{case}");
    // Every second rule below this one outputs to the other port.
    for (lower, rule) in rules.iter().enumerate().skip(index + 1).step_by(2) {
        assert_eq!(
            rule.matches_any(&probed),
            rule.matches_any(&taken),
            "{case}, overlap with rule {lower}"
        );
    }
}

#[test]
fn a_rule_without_a_probe_has_its_reason() {
    let cases = [
        (
            "priority=9,tcp actions=1\npriority=9,ip actions=2",
            "tcp",
            Reason::EqualPriority,
        ),
        ("ip actions=normal", "ip", Reason::Stateful),
        ("ip actions=ct(commit),1", "ip", Reason::Stateful),
        (
            "ip actions=multipath(eth_src,0,hrw,2,0,reg0[0..1])",
            "ip",
            Reason::UnsupportedAction,
        ),
        (
            "ip,ct_state=+trk actions=1",
            "ip,ct_state=+trk",
            Reason::UnsupportedMatch,
        ),
        (
            "ip,tun_gbp_id=3 actions=1",
            "ip,tun_gbp_id=0x3",
            Reason::UnsupportedMatch,
        ),
        ("ip actions=controller", "ip", Reason::ToController),
        ("ip actions=9", "ip", Reason::PortDown),
        ("table=4,ip actions=1", "ip", Reason::Unreachable),
        (
            "in_port=3,dl_type=0x88f7,dl_dst=01:1b:19:00:00:00 actions=2",
            "in_port=3,dl_dst=01:1b:19:00:00:00,dl_type=0x88f7",
            Reason::EdgePort,
        ),
    ];
    for (flows, matches, reason) in cases {
        let (network, plan) = plan_for(flows, &Options::default());
        let mut untested = Vec::new();
        for (&id, skip_reason) in &plan.untested {
            let key = &network.switches[&A].rule(id).key;
            untested.push((Printer::default().matches(&key.matches), skip_reason.reason));
        }
        assert_eq!(untested, [(matches.to_owned(), reason)], "{flows}");
    }
}

#[test]
fn no_probe_goes_where_open_vswitch_would_crash() {
    let flows = "group_id=1,type=select,bucket=1
        sctp actions=write_actions(mod_nw_src:1.1.1.1),goto_table:1
        table=1 actions=group:1";
    let (_, plan) = plan_for(flows, &Options::default());
    assert!(plan.probes.iter().all(|probe| probe.rules.is_empty()));
    assert_eq!(plan.untested.len(), 2);
    for skip_reason in plan.untested.values() {
        assert!(skip_reason.detail.contains("can crash Open vSwitch"));
    }
}

#[test]
fn no_edge_injects_on_the_output_port_or_gives_up() {
    let options = Options {
        no_edge: true,
        ..Options::default()
    };
    let flows = "priority=2,tcp actions=2\npriority=1,udp actions=2,3";
    let (_, plan) = plan_for(flows, &options);
    for probe in &plan.probes {
        assert_eq!(probe.trace().emissions, []);
    }
    let in_ports: BTreeSet<PortNo> = probes_of(&plan, RuleId(0)).map(Probe::in_port).collect();
    assert_eq!(in_ports, [PortNo(2)].into());
    assert_eq!(plan.untested[&RuleId(1)].reason, Reason::EdgePort);
}

#[test]
fn markers_avoid_the_values_that_rules_use() {
    let flows = "priority=3,ip,ip_dscp=3 actions=1
        priority=2,tcp actions=mod_nw_tos:28,1
        priority=1,ip actions=1";
    let (network, plan) = plan_for(flows, &Options::default());
    let mut markers = Vec::new();
    for id in network.switches[&A].rule_ids() {
        let probe = probes_of(&plan, id).next().unwrap();
        markers.push((probe.marker_field, probe.header.get(Field::IpDscp)));
    }
    let expected = [
        (MarkerField::SourceMac, 3),
        (MarkerField::SourceMac, 0),
        (MarkerField::Dscp4, 11),
    ];
    assert_eq!(markers, expected);
}
