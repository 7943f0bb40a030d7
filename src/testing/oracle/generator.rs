//! Random pipelines in ovs-ofctl syntax, in as many spellings as Open vSwitch takes.

use rand::prelude::*;

const TABLES: usize = 4;

/// A protocol, the conditions that it allows, and the actions that it allows.
type Protocol = (
    &'static str,
    &'static [&'static str],
    &'static [&'static str],
);

const ANY_CONDITIONS: &[&str] = &[
    "in_port=1",
    "in_port=2",
    "dl_src=02:00:00:00:00:01",
    "eth_dst=02:00:00:00:00:00/ff:00:00:00:00:01",
    "dl_vlan=5",
    "vlan_tci=0x1000/0x1000",
    "dl_vlan=0xffff",
    "dl_vlan_pcp=3",
];
const LATER_CONDITIONS: &[&str] = &[
    "metadata=1/1",
    "metadata=0/3",
    "reg0=1/1",
    "reg1=0x20/0xf0",
    "xreg0=0/0x100000000",
];
const ANY_ACTIONS: &[&str] = &[
    "output:1",
    "2",
    "output:3",
    "in_port",
    "mod_dl_src:02:00:00:00:00:01",
    "set_field:02:00:00:00:00:07->eth_dst",
    "load:1->NXM_NX_REG0[0]",
    "set_field:0x20/0xf0->reg1",
    "move:NXM_OF_ETH_SRC[0..7]->NXM_NX_REG1[0..7]",
    "move:NXM_OF_ETH_SRC[]->NXM_OF_ETH_DST[]",
    "set_queue:1",
    "group:1",
    "group:2",
    "group:3",
    "group:4",
    "flood",
    "load:0->NXM_OF_IN_PORT[]",
];
const IP_ACTIONS: &[&str] = &[
    "mod_nw_dst:10.0.0.9",
    "set_field:10.1.0.1->ip_src",
    "mod_nw_tos:16",
    "dec_ttl",
    "mod_nw_ttl:1",
    "mod_nw_ecn:1",
];
const IP_CONDITIONS: &[&str] = &[
    "nw_dst=10.0.0.0/24",
    "nw_dst=10.0.0.9",
    "nw_src=10.1.0.0/255.255.0.1",
    "ip_dscp=4",
    "nw_ecn=1",
    "nw_ttl=1",
];
const PROTOCOLS: &[Protocol] = &[
    ("", &[], &[]),
    ("", &[], &[]),
    ("ip", IP_CONDITIONS, IP_ACTIONS),
    ("ip", IP_CONDITIONS, IP_ACTIONS),
    (
        "tcp",
        &["tp_dst=80", "tcp_src=0x400/0xfc00", "tcp_flags=+syn-ack"],
        &["mod_tp_dst:80", "set_field:1025->tcp_src"],
    ),
    ("udp", &["tp_dst=53", "udp_src=7"], &["mod_tp_dst:53"]),
    ("sctp", &["tp_dst=9"], &["set_field:9->sctp_dst"]),
    (
        "icmp",
        &["icmp_type=8", "icmp_code=1"],
        &["set_field:0->icmp_type"],
    ),
    (
        "ipv6",
        &[
            "ipv6_dst=2001:db8::/32",
            "ipv6_src=::1/::ff",
            "ipv6_label=7",
        ],
        &["set_field:2001:db8::1->ipv6_dst", "dec_ttl", "mod_nw_tos:8"],
    ),
    ("udp6", &["tp_dst=547"], &["mod_tp_src:546"]),
    (
        "icmp6,icmp_type=135,icmp_code=0",
        &["nd_target=fe80::/10", "nd_sll=02:00:00:00:00:03"],
        &["set_field:fe80::1->nd_target"],
    ),
    (
        "arp",
        &[
            "arp_op=1",
            "arp_tpa=10.0.0.0/8",
            "arp_sha=02:00:00:00:00:04",
        ],
        &["set_field:2->arp_op", "move:arp_spa->arp_tpa"],
    ),
    (
        "mpls",
        &["mpls_label=5", "mpls_tc=2", "mpls_bos=1"],
        &[
            "set_mpls_label(6)",
            "dec_mpls_ttl",
            "set_mpls_ttl(9)",
            "set_mpls_tc(1)",
        ],
    ),
];
const SETS: &[&str] = &[
    "output:4",
    "output:1,mod_dl_dst:02:00:00:00:00:08",
    "group:1",
    "mod_dl_src:02:00:00:00:00:09",
    "group:2,output:3",
];

const GROUPS: &str = "\
group_id=1,type=indirect,bucket=output:2,mod_dl_src:02:00:00:00:00:0a
group_id=2,type=all,bucket=mod_dl_dst:02:00:00:00:00:0b,output:1,bucket=group:1,bucket=output:4
group_id=3,type=ff,bucket=watch_port:9,output:1,bucket=watch_port:3,output:3,bucket=watch_port:4,output:4
group_id=4,type=select,selection_method=hash,bucket=weight:2,output:1,bucket=output:2
";

/// The field that a condition or an action is about, for those of which a rule may have only one.
fn subject(item: &str) -> Option<&'static str> {
    let subjects = ["vlan", "reg0", "in_port=", "nw_dst=", "metadata="];
    subjects.into_iter().find(|word| item.contains(word))
}

/// Picks up to `most` items from the lists, no two of which have the same subject.
fn some<'a>(random: &mut StdRng, lists: &[&[&'a str]], most: usize) -> Vec<&'a str> {
    let count = random.random_range(0..=most);
    let mut chosen: Vec<&str> = lists
        .concat()
        .choose_multiple(random, count)
        .copied()
        .collect();
    let mut seen = std::collections::HashSet::new();
    chosen.retain(|item| subject(item).is_none_or(|word| seen.insert(word)));
    chosen
}

fn rule(random: &mut StdRng, table: usize, number: usize) -> String {
    let &(protocol, conditions, actions) = PROTOCOLS.choose(random).unwrap();
    let mut conditions = some(
        random,
        &[
            conditions,
            conditions,
            ANY_CONDITIONS,
            if table > 0 { LATER_CONDITIONS } else { &[] },
        ],
        2,
    );
    conditions.dedup();
    let mut actions: Vec<String> = some(random, &[actions, actions, ANY_ACTIONS], 3)
        .into_iter()
        .map(Into::into)
        .collect();
    let is_tagged = conditions
        .iter()
        .any(|condition| condition.contains("vlan") && !condition.contains("0xffff"));
    let tags: &[&str] = match protocol {
        _ if is_tagged => &[
            "strip_vlan",
            "mod_vlan_vid:5",
            "mod_vlan_pcp:3",
            "push_vlan:0x88a8,set_field:4103->vlan_vid",
        ],
        "mpls" => &[
            "pop_mpls:0x0800",
            "push_mpls:0x8847,set_field:5->mpls_label",
        ],
        "ip" | "ipv6" => &["push_mpls:0x8847", "mod_vlan_vid:5"],
        // On a tagged packet, a push with a write straight after it could stand for mod_vlan_vid.
        _ => &["push_vlan:0x8100,set_queue:1,set_field:4101->vlan_vid"],
    };
    if random.random_bool(0.3) {
        actions.push(tags.choose(random).unwrap().to_string());
    }
    let later = (table + 1 < TABLES).then(|| random.random_range(table + 1..TABLES));
    if let Some(next) = later {
        let port = ["", "", "2"].choose(random).unwrap();
        if random.random_bool(0.15) {
            actions.push(format!("resubmit({port},{next})"));
        }
    }
    if random.random_bool(0.5) {
        actions.push(format!("output:{}", random.random_range(1..=4)));
    }
    if random.random_bool(0.1) {
        actions.push("clear_actions".into());
    }
    if random.random_bool(0.25) {
        actions.push(format!("write_actions({})", SETS.choose(random).unwrap()));
    }
    if random.random_bool(0.25) {
        actions.push(format!("write_metadata:{}/3", random.random_range(0..4)));
    }
    if let Some(next) = later
        && random.random_bool(0.6)
    {
        actions.push(format!("goto_table:{next}"));
    }
    let conditions: String = [protocol]
        .iter()
        .chain(&conditions)
        .filter(|part| !part.is_empty())
        .map(|part| format!(",{part}"))
        .collect();
    // Rules that ask for more come first, so that few are shadowed.
    let priority = 100 * conditions.matches(',').count() + number;
    format!(
        "cookie={number},table={table},priority={priority}{conditions} actions={}\n",
        actions.join(",")
    )
}

/// Groups and flows. Each flow has its own cookie and its own priority.
pub(super) fn pipeline(seed: u64) -> String {
    let random = &mut StdRng::seed_from_u64(seed);
    let flows: String = (1..=32)
        .map(|number| rule(random, number % TABLES, number))
        .collect();
    format!("{GROUPS}{flows}")
}
