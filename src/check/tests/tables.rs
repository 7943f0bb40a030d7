//! The classes within a table.

use super::*;
use Kind::*;

const TOPOLOGY: &str = "switch = [{name = 's1', dpid = 1, ports = [1, 2, 3]}]";
const APPS: &str =
    "app = [{name = '1', cookies = '0x100/0xf00'}, {name = '2', cookies = '0x200/0xf00'}]";

type Packet = (u8, u8);

/// Port 3 stands for every port that no rule names.
fn space() -> impl Iterator<Item = Packet> {
    (1..=3).flat_map(|port| ADDRESSES.map(move |address| (port, address)))
}

fn random_table(random: &mut StdRng) -> Vec<Toy> {
    let mut table: Vec<Toy> = Vec::new();
    for number in 0..random.random_range(2..8) {
        let outputs = [&[][..], &[1], &[1], &[2], &[1, 2], &[2, 1]]
            .choose(random)
            .unwrap()
            .to_vec();
        let in_port = random
            .random_ratio(1, 6)
            .then(|| random.random_range(1..=2));
        let rule = Toy {
            in_port,
            ..Toy::random(number, random.random_range(1..12), outputs, random)
        };
        let key = |rule: &Toy| (rule.priority, rule.in_port, rule.value, rule.mask);
        table.extend(
            table
                .iter()
                .all(|other| key(other) != key(&rule))
                .then_some(rule),
        );
    }
    table
}

fn inside(a: &Toy, b: &Toy) -> bool {
    space().all(|packet| !a.matches(packet) || b.matches(packet))
}

fn shared<'t>(a: &'t Toy, b: &'t Toy) -> impl Iterator<Item = Packet> + 't {
    space().filter(|&packet| a.matches(packet) && b.matches(packet))
}

fn overlap(a: &Toy, b: &Toy) -> bool {
    shared(a, b).next().is_some()
}

fn differ(a: &Toy, b: &Toy) -> bool {
    shared(a, b).any(|packet| a.copies(packet) != b.copies(packet))
}

/// The rules that may take a packet.
fn winners<'t>(rules: &[&'t Toy], packet: Packet) -> Vec<&'t Toy> {
    let top = rules
        .iter()
        .filter(|rule| rule.matches(packet))
        .map(|rule| rule.priority)
        .max();
    rules
        .iter()
        .copied()
        .filter(|rule| rule.matches(packet) && Some(rule.priority) == top)
        .collect()
}

/// The class of a rule that is dead or removable. Two covers of one priority may disagree.
fn spare(rule: &Toy, others: &[&Toy]) -> Vec<Kind> {
    let (above, rest): (Vec<&Toy>, Vec<&Toy>) = others
        .iter()
        .partition(|other| other.priority > rule.priority);
    let own = || space().filter(|&packet| rule.matches(packet));
    let covers = winners(
        &Vec::from_iter(above.iter().copied().filter(|other| inside(rule, other))),
        own().next().unwrap(),
    );
    let left: Vec<Packet> = own()
        .filter(|&packet| winners(&above, packet).is_empty())
        .collect();
    let is_inherited = |&packet: &Packet| {
        Some(winners(&rest, packet))
            .is_some_and(|heirs| !heirs.is_empty() && heirs.iter().all(|heir| !differ(rule, heir)))
    };
    match () {
        _ if !covers.is_empty() => covers
            .iter()
            .map(|cover| {
                if differ(rule, cover) {
                    Shadowing
                } else {
                    Redundancy
                }
            })
            .collect(),
        _ if left.is_empty()
            && own()
                .flat_map(|packet| winners(&above, packet))
                .any(|taker| differ(rule, taker)) =>
        {
            vec![TotalShadowing]
        }
        _ if left.is_empty() => vec![TotalRedundancy],
        _ if !left.iter().all(is_inherited) => Vec::new(),
        _ if rest
            .iter()
            .any(|other| inside(rule, other) && !differ(rule, other)) =>
        {
            vec![Redundancy]
        }
        _ => vec![TotalRedundancy],
    }
}

fn leads_down(from: &Toy, to: &Toy, table: &[Toy]) -> bool {
    let mut next = table
        .iter()
        .filter(|next| next.priority < from.priority && overlap(from, next));
    next.any(|next| next.number == to.number || leads_down(next, to, table))
}

fn pair_classes(high: &Toy, low: &Toy, table: &[Toy]) -> Option<(Kind, Severity)> {
    let is_free = |packet| {
        table
            .iter()
            .all(|other| other.priority <= high.priority || !other.matches(packet))
    };
    let is_sibling = (high.in_port, high.mask) == (low.in_port, low.mask)
        && (high.value ^ low.value).count_ones() == 1;
    let is_alike = space()
        .filter(|&packet| high.matches(packet) || low.matches(packet))
        .all(|packet| high.copies(packet) == low.copies(packet));
    match () {
        _ if is_sibling && is_alike && !leads_down(high, low, table) => {
            Some((Mergeable, Severity::Note))
        }
        _ if !differ(high, low) => None,
        _ if high.priority == low.priority && shared(high, low).any(is_free) => {
            Some((Correlation, Severity::Error))
        }
        _ if high.priority == low.priority => Some((Correlation, Severity::Note)),
        _ if inside(low, high) => None,
        _ if inside(high, low) => Some((Generalization, Severity::Note)),
        _ => Some((Correlation, Severity::Note)),
    }
}

/// Each pair that a finding names, in either order.
fn pairs<'f>(
    findings: impl Iterator<Item = &'f Finding>,
) -> BTreeSet<(Kind, Severity, BTreeSet<usize>)> {
    let of = |finding: &'f Finding| {
        finding.related.iter().map(|other| {
            (
                finding.kind,
                finding.severity,
                [other, finding.rule.as_ref().unwrap()].map(number).into(),
            )
        })
    };
    findings.flat_map(of).collect()
}

fn expected_pairs(
    table: &[Toy],
    class: impl Fn(&Toy, &Toy) -> Option<(Kind, Severity)>,
) -> BTreeSet<(Kind, Severity, BTreeSet<usize>)> {
    let all = table
        .iter()
        .flat_map(|high| table.iter().map(move |low| (high, low)));
    let ordered =
        all.filter(|(high, low)| high.number != low.number && high.priority >= low.priority);
    ordered
        .filter_map(|(high, low)| {
            class(high, low)
                .map(|(kind, severity)| (kind, severity, [high.number, low.number].into()))
        })
        .collect()
}

#[test]
fn the_eight_classes_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..600 {
        let table = random_table(&mut StdRng::seed_from_u64(seed));
        let flows: String = table.iter().map(Toy::text).collect();
        let found = findings(&network(TOPOLOGY, std::slice::from_ref(&flows)), "");
        for rule in &table {
            let kinds = |wanted: &[Kind]| -> Vec<Kind> {
                let own = found
                    .iter()
                    .filter(|finding| number(finding.rule.as_ref().unwrap()) == rule.number);
                own.map(|finding| finding.kind)
                    .filter(|kind| wanted.contains(kind))
                    .collect()
            };
            let others: Vec<&Toy> = table
                .iter()
                .filter(|other| other.number != rule.number)
                .collect();
            let (allowed, said) = (
                spare(rule, &others),
                kinds(&[Shadowing, TotalShadowing, Redundancy, TotalRedundancy]),
            );
            assert!(
                said.len() == allowed.len().min(1)
                    && said.iter().all(|kind| allowed.contains(kind)),
                "{flows}{rule:?}: {said:?}, not {allowed:?}"
            );
            let below: Vec<&Toy> = others
                .into_iter()
                .filter(|other| other.priority < rule.priority)
                .collect();
            let is_covered =
                space().all(|packet| !rule.matches(packet) || !winners(&below, packet).is_empty());
            let is_exception = is_covered
                && below.iter().all(|other| !inside(rule, other))
                && below.iter().any(|other| differ(rule, other));
            assert_eq!(
                kinds(&[TotalGeneralization]).len(),
                usize::from(is_exception),
                "{flows}{rule:?}"
            );
        }
        let said =
            pairs(found.iter().filter(|finding| {
                [Generalization, Correlation, Mergeable].contains(&finding.kind)
            }));
        assert_eq!(
            said,
            expected_pairs(&table, |high, low| pair_classes(high, low, &table)),
            "{flows}"
        );
        seen.extend(found.iter().map(|finding| finding.kind));
    }
    assert_each_occurs(
        &seen,
        &[
            Shadowing,
            TotalShadowing,
            Redundancy,
            TotalRedundancy,
            Generalization,
            TotalGeneralization,
            Correlation,
            Mergeable,
        ],
    );
}

#[test]
fn the_local_conflicts_agree_with_brute_force() {
    let class = |high: &Toy, low: &Toy| match (high.priority == low.priority, differ(high, low)) {
        _ if high.owner == low.owner || !overlap(high, low) => None,
        (true, true) => Some((Correlation, Severity::Error)),
        (is_tie, false) if inside(low, high) || is_tie && inside(high, low) => {
            Some((Redundancy, Severity::Warning))
        }
        (_, false) => Some((Overlap, Severity::Warning)),
        _ if inside(low, high) => Some((Shadowing, Severity::Error)),
        _ if inside(high, low) => Some((Generalization, Severity::Warning)),
        _ => Some((Correlation, Severity::Warning)),
    };
    let mut seen = Vec::new();
    for seed in 0..200 {
        let table = random_table(&mut StdRng::seed_from_u64(seed));
        let flows: String = table.iter().map(Toy::text).collect();
        let found = findings(&network(TOPOLOGY, std::slice::from_ref(&flows)), APPS);
        let said = pairs(
            found
                .iter()
                .filter(|finding| !finding.applications.is_empty()),
        );
        assert_eq!(said, expected_pairs(&table, class), "{flows}");
        seen.extend(said.iter().map(|(kind, ..)| *kind));
    }
    assert_each_occurs(
        &seen,
        &[Shadowing, Redundancy, Generalization, Correlation, Overlap],
    );
}

/// The kinds of the errors and warnings on one table.
fn kinds(flows: &str) -> Vec<Kind> {
    findings(&network(TOPOLOGY, &[flows.into()]), "")
        .iter()
        .filter(|finding| finding.severity != Severity::Note)
        .map(|finding| finding.kind)
        .collect()
}

#[test]
fn actions_are_compared_by_what_they_do() {
    for (high, low, kind) in [
        ("mod_nw_src:1.1.1.1,1", "1,mod_nw_src:1.1.1.1", Shadowing),
        (
            "1,mod_nw_src:1.1.1.1",
            "write_actions(output:1)",
            Redundancy,
        ),
        (
            "group:1\ngroup_id=1,type=all,bucket=output:2,bucket=output:1",
            "1,2",
            Redundancy,
        ),
        (
            "mod_nw_src:1.1.1.1,2,1",
            "mod_nw_src:2.2.2.2,mod_nw_src:1.1.1.1,1,2",
            Redundancy,
        ),
        ("dec_ttl,1", "mod_nw_ttl:63,1", Shadowing),
        ("set_queue:1,1", "1", Shadowing),
        ("push_vlan:0x8100,pop_vlan,1", "1", Redundancy),
        ("pop_vlan,1", "1", Shadowing),
        (
            "group:1\ngroup_id=1,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2",
            "1",
            Shadowing,
        ),
        ("ct(commit),1", "ct(commit),1", Redundancy),
    ] {
        assert_eq!(
            kinds(&format!(
                "priority=2,ip actions={high}\npriority=1,tcp actions={low}"
            )),
            [kind],
            "{high} and {low}"
        );
    }
}

#[test]
fn what_is_not_modelled_kills_no_rule() {
    assert_eq!(
        kinds("priority=2,ip,tun_gbp_id=5 actions=drop\npriority=1,tcp actions=1"),
        []
    );
    assert_eq!(
        kinds("priority=2,ip actions=conjunction(1,1/2)\npriority=1,tcp actions=1"),
        []
    );
    assert_eq!(
        kinds("ip actions=ct(table=1)\ntable=1,ip,ct_state=+trk actions=1"),
        []
    );
    assert_eq!(
        kinds(
            "ip actions=ct(table=1)\ntable=1,ct_state=+inv actions=drop\ntable=1,ct_state=+est actions=1"
        ),
        []
    );
    assert_eq!(
        kinds("ip actions=1\ntable=1,ip,ct_state=+trk actions=1"),
        [Subset]
    );
}

#[test]
fn references_to_what_is_absent_are_found() {
    assert_eq!(kinds("ip actions=7"), [BlackHole]);
    assert_eq!(
        kinds("priority=2,ip actions=1\npriority=1,tcp actions=7"),
        [Shadowing, AbsentPort]
    );
    assert_eq!(kinds("ip actions=goto_table:5"), [AbsentTable]);
    assert_eq!(
        kinds("ip actions=learn(table=5,NXM_OF_ETH_DST[]),goto_table:5"),
        []
    );
    assert_eq!(kinds("ip actions=group:5"), [AbsentGroup]);
}

#[test]
fn tagged_and_untagged_are_everything() {
    let flows = "priority=9,vlan_tci=0x1000/0x1000 actions=1\npriority=8,vlan_tci=0 actions=2\npriority=1,ip actions=3";
    assert_eq!(kinds(flows), [TotalShadowing]);
}

#[test]
fn tables_and_groups_can_loop_within_a_switch() {
    assert_eq!(kinds("ip actions=resubmit(,0)"), [Loop]);
    assert_eq!(
        kinds(
            "ip actions=group:1\ngroup_id=1,type=all,bucket=group:2\ngroup_id=2,type=all,bucket=group:1"
        ),
        [Loop]
    );
}
