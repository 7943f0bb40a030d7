use rand::prelude::*;

use super::*;
use crate::formats::folder;

const PAIR: &str = "links = [['a:1', 'b:1']]\nswitch = [{name = 'a', dpid = 1, ports = [1, 2, 3]}, {name = 'b', dpid = 2}]";

fn plan_for(flows: &str, options: &Options) -> (Network, SwitchPlan) {
    let files = [("topology.toml", PAIR), ("a.flows", flows)];
    let network = folder::from_files("net", &files).unwrap();
    let switches = BTreeSet::from([Dpid(1)]);
    let markers = Markers::new(&network, &switches, &DEFAULT_DSCP, &[], 1);
    let context = Context {
        network: &network,
        markers: &markers,
        options,
        closed: &BTreeMap::new(),
        reads_two_tags: &BTreeSet::new(),
    };
    let plan = plan(context, &switches).remove(&Dpid(1)).unwrap();
    (network, plan)
}

fn probes_of(plan: &SwitchPlan, id: RuleId) -> impl Iterator<Item = &Probe> {
    plan.probes
        .iter()
        .filter(move |probe| probe.rules.contains(&id))
}

/// Random masks over one byte of the destination, against a walk over all 256 values.
#[test]
fn probes_and_shadows_agree_with_brute_force() {
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let rules: Vec<(u8, u8)> = (0..14)
            .map(|_| {
                (
                    random.random(),
                    random.random::<u8>() & random.random::<u8>(),
                )
            })
            .collect();
        let line = |(at, (value, mask)): (usize, &(u8, u8))| {
            format!(
                "priority={},ip,nw_dst=10.0.0.{value}/255.255.255.{mask} actions={}\n",
                100 - at,
                at % 2 + 1
            )
        };
        let options = Options {
            seed,
            thorough: true,
            ..Options::default()
        };
        let (_, plan) = plan_for(
            &rules.iter().enumerate().map(line).collect::<String>(),
            &options,
        );
        let winner = |byte: u8| {
            rules
                .iter()
                .position(|(value, mask)| (byte ^ value) & mask == 0)
        };
        for id in 0..rules.len() {
            let remainder: Vec<u8> = (0..=255).filter(|&byte| winner(byte) == Some(id)).collect();
            let probed: Vec<u8> = probes_of(&plan, RuleId(id))
                .map(|probe| probe.header.get(Field::Ipv4Dst) as u8)
                .collect();
            assert_eq!(
                plan.untested
                    .get(&RuleId(id))
                    .map(|skip_reason| skip_reason.reason),
                remainder.is_empty().then_some(Reason::Shadowed)
            );
            assert!(
                probed.iter().all(|byte| remainder.contains(byte)),
                "seed {seed}, rule {id}"
            );
            assert_eq!(
                (probed.iter().min(), probed.iter().max()),
                (remainder.first(), remainder.last()),
                "corners, seed {seed}"
            );
            for (lower, (value, mask)) in rules
                .iter()
                .enumerate()
                .filter(|&(lower, _)| lower > id && lower % 2 != id % 2)
            {
                let overlaps = |bytes: &[u8]| bytes.iter().any(|byte| (byte ^ value) & mask == 0);
                assert_eq!(
                    overlaps(&probed),
                    overlaps(&remainder),
                    "seed {seed}: rule {id} over rule {lower}"
                );
            }
        }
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
        let printed = |id| {
            crate::formats::ofctl::Printer::default()
                .matches(&network.switches[&Dpid(1)].rule(id).key.matches)
        };
        let untested: Vec<_> = plan
            .untested
            .iter()
            .map(|(&id, skip_reason)| (printed(id), skip_reason.reason))
            .collect();
        assert_eq!(untested, [(matches.to_owned(), reason)], "{flows}");
    }
}

#[test]
fn no_probe_goes_where_open_vswitch_would_crash() {
    let flows = "group_id=1,type=select,bucket=1\nsctp actions=write_actions(mod_nw_src:1.1.1.1),goto_table:1\ntable=1 actions=group:1";
    let (_, plan) = plan_for(flows, &Options::default());
    assert!(plan.probes.iter().all(|probe| probe.rules.is_empty()));
    assert!(
        plan.untested
            .values()
            .all(|skip_reason| skip_reason.detail.contains("can crash Open vSwitch"))
            && plan.untested.len() == 2
    );
}

#[test]
fn no_edge_injects_on_the_output_port_or_gives_up() {
    let (_, plan) = plan_for(
        "priority=2,tcp actions=2\npriority=1,udp actions=2,3",
        &Options {
            no_edge: true,
            ..Options::default()
        },
    );
    assert!(
        plan.probes
            .iter()
            .all(|probe| probe.trace().emissions.is_empty())
    );
    assert_eq!(
        probes_of(&plan, RuleId(0))
            .map(Probe::in_port)
            .collect::<BTreeSet<_>>(),
        [PortNo(2)].into()
    );
    assert_eq!(plan.untested[&RuleId(1)].reason, Reason::EdgePort);
}

#[test]
fn markers_pass_over_values_that_rules_use() {
    let (_, plan) = plan_for(
        "priority=3,ip,ip_dscp=3 actions=1\npriority=2,tcp actions=mod_nw_tos:28,1\npriority=1,ip actions=1",
        &Options::default(),
    );
    let marks = |id| {
        probes_of(&plan, RuleId(id))
            .map(|probe| (probe.marker_field, probe.header.get(Field::IpDscp)))
            .next()
    };
    assert_eq!(marks(0), Some((MarkerField::SourceMac, 3)));
    assert_eq!(marks(1), Some((MarkerField::SourceMac, 0)));
    assert_eq!(marks(2), Some((MarkerField::Dscp4, 11)));
}
