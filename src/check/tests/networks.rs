//! The classes between switches, and `reach`.

use super::*;
use crate::analysis::{ReachQuery, reach};
use crate::header::{Cube, Field, shape};
use crate::model::{Endpoint, PortNo};
use Kind::*;

/// Three switches in a ring. Port N leads to sN, and port 7 is absent. Only s1 and s2 have edge ports.
const TOPOLOGY: &str = "links = [['s1:2', 's2:1'], ['s1:3', 's3:1'], ['s2:3', 's3:2']]
    switch = [{name = 's1', dpid = 1, ports = [8, 9]}, {name = 's2', dpid = 2, ports = [8, 9]}, {name = 's3', dpid = 3, ports = []}]";
const ABSENT: u8 = 7;
const EDGE: u8 = 9;

/// A switch, the port by which a packet enters it, and the packet's address.
type State = (u8, u8, u8);

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Delivered,
    Dropped,
    TurnedBack,
    Missed,
    Absent,
    /// Back to the hop with this number.
    Looped(usize),
}

struct Walk<'t> {
    states: Vec<State>,
    rules: Vec<&'t Toy>,
    end: End,
}

struct Toys([Vec<Toy>; 3]);

impl Toys {
    fn random(random: &mut StdRng) -> Toys {
        Toys([1, 2, 3].map(|switch: u8| {
            let rule = |at: usize| {
                let ports = [0, 1, 1, 1, 2, 2, 2, 3, 3, 3, EDGE, EDGE, ABSENT].into_iter();
                let port = ports
                    .filter(|&port| port != switch && (port, switch) != (EDGE, 3))
                    .choose(random);
                Toy::random(
                    usize::from(switch) * 10 + at,
                    9 - at as u16,
                    Vec::from_iter(port.filter(|&port| port != 0)),
                    random,
                )
            };
            (0..3).map(rule).collect()
        }))
    }

    fn flows(&self) -> Vec<String> {
        self.0
            .iter()
            .map(|table| table.iter().map(Toy::text).collect())
            .collect()
    }

    fn at(&self, switch: u8, address: u8) -> Option<&Toy> {
        self.0[usize::from(switch) - 1]
            .iter()
            .find(|rule| rule.has(address))
    }

    fn walk(&self, mut state: State) -> Walk<'_> {
        let (mut states, mut rules) = (Vec::new(), Vec::new());
        let end = loop {
            if let Some(at) = states.iter().position(|&other| other == state) {
                break End::Looped(at);
            }
            states.push(state);
            let Some(rule) = self.at(state.0, state.2) else {
                break End::Missed;
            };
            rules.push(rule);
            state = match rule.outputs.first() {
                None => break End::Dropped,
                Some(&port) if port == state.1 => break End::TurnedBack,
                Some(&EDGE) => break End::Delivered,
                Some(&ABSENT) => break End::Absent,
                Some(&next) => (next, state.0, rule.write.unwrap_or(state.2)),
            };
        };
        Walk { states, rules, end }
    }

    fn entering(&self) -> impl Iterator<Item = Walk<'_>> {
        [1, 2]
            .into_iter()
            .flat_map(move |switch| ADDRESSES.map(move |address| self.walk((switch, 8, address))))
    }
}

fn blamed(found: &[Finding], kinds: &[Kind]) -> BTreeSet<usize> {
    found
        .iter()
        .filter(|finding| kinds.contains(&finding.kind))
        .map(|finding| number(finding.rule.as_ref().unwrap()))
        .collect()
}

#[test]
fn loops_black_holes_and_unreached_rules_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..400 {
        let toys = Toys::random(&mut StdRng::seed_from_u64(seed));
        let (flows, found) = (
            toys.flows().join("\n"),
            findings(&network(TOPOLOGY, &toys.flows()), ""),
        );
        let everywhere = (1..=3)
            .flat_map(|switch| ADDRESSES.map(move |address| (switch, 0, address)))
            .map(|state| toys.walk(state));
        let cycle = |walk: Walk| {
            if let End::Looped(at) = walk.end {
                Some(walk.rules[at..].iter().map(|rule| rule.number).collect())
            } else {
                None
            }
        };
        let mut loops: Vec<BTreeSet<usize>> = found
            .iter()
            .filter(|finding| finding.kind == Loop)
            .map(|finding| finding.related.iter().map(number).collect())
            .collect();
        loops.sort();
        assert_eq!(
            loops,
            Vec::from_iter(everywhere.filter_map(cycle).collect::<BTreeSet<_>>()),
            "{flows}"
        );

        let lost = toys
            .entering()
            .filter(|walk| matches!(walk.end, End::Missed | End::Absent));
        assert_eq!(
            blamed(&found, &[BlackHole]),
            lost.filter_map(|walk| Some(walk.rules.last()?.number))
                .collect(),
            "{flows}"
        );

        let explained = blamed(
            &found,
            &[Shadowing, TotalShadowing, Redundancy, TotalRedundancy],
        );
        for rule in toys.0.iter().flatten() {
            let is_reached = toys
                .entering()
                .any(|walk| walk.rules.iter().any(|met| met.number == rule.number));
            let is_about = |finding: &&Finding| {
                [Subset, Superset, Partial, Invalid].contains(&finding.kind)
                    && number(finding.rule.as_ref().unwrap()) == rule.number
            };
            let finding = found.iter().find(is_about);
            assert_eq!(
                finding.is_some(),
                !is_reached && !explained.contains(&rule.number),
                "{flows}{rule:?}"
            );
            let Some(finding) = finding else { continue };
            let upstream: Vec<&Toy> = toys
                .entering()
                .filter(|walk| rule.has(walk.states[0].2))
                .flat_map(|walk| walk.rules)
                .collect();
            let inside = |a: &Toy, b: &Toy| {
                ADDRESSES
                    .into_iter()
                    .all(|address| !a.has(address) || b.has(address))
            };
            let kind = match upstream
                .iter()
                .find(|other| finding.related.iter().map(number).eq([other.number]))
            {
                None => upstream.is_empty().then_some(Invalid),
                Some(other) if inside(rule, other) => Some(Subset),
                Some(other) if inside(other, rule) => Some(Superset),
                Some(_) => Some(Partial),
            };
            assert_eq!(Some(finding.kind), kind, "{flows}{rule:?}");
        }
        seen.extend(found.iter().map(|finding| finding.kind));
    }
    assert_each_occurs(
        &seen,
        &[Loop, BlackHole, Subset, Superset, Partial, Invalid],
    );
}

/// A full check is compared with brute force above, so here it is the reference.
#[test]
fn rechecking_a_change_finds_the_errors_that_a_full_check_adds() {
    let (commands, mut seen) = (
        Commands {
            sweep: String::new(),
            trace: String::new(),
        },
        Vec::new(),
    );
    for seed in 0..600 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut toys = Toys::random(random);
        let (before, at, rule) = (
            network(TOPOLOGY, &toys.flows()),
            random.random_range(0..3),
            random.random_range(0..3),
        );
        match Toys::random(random).0[at].swap_remove(rule) {
            _ if seed % 4 == 0 => drop(toys.0[at].remove(rule)),
            other if seed % 4 == 1 => toys.0[at].push(Toy {
                number: 99,
                ..other
            }),
            other => toys.0[at][rule] = other,
        }
        let (after, mut known) = (network(TOPOLOGY, &toys.flows()), Baseline::default());
        let mut expected = check_changes(
            before.clone(),
            &after,
            CheckContext::default(),
            &FindingFilter::default(),
            &mut known,
            &commands,
        )
        .findings;
        expected.retain(|finding| finding.severity == Severity::Error && !known.contains(finding));
        let subjects = |findings: &[Finding]| {
            let rules = |finding: &Finding| {
                if finding.kind == Loop {
                    blamed(std::slice::from_ref(finding), &[Loop])
                } else {
                    finding.rule.iter().map(number).collect()
                }
            };
            BTreeSet::from_iter(
                findings
                    .iter()
                    .map(|finding| (finding.kind, rules(finding))),
            )
        };
        assert_eq!(
            subjects(&new_errors(&after, &before.switches, &commands).findings),
            subjects(&expected),
            "seed {seed}"
        );
        seen.extend(expected.iter().map(|finding| finding.kind));
    }
    assert_each_occurs(&seen, &[Loop, BlackHole, Shadowing, Correlation]);
}

#[test]
fn a_rule_off_the_expected_path_is_irrelevant() {
    let network = network(
        TOPOLOGY,
        &[
            "ip,nw_dst=10.0.0.0/24 actions=2",
            "ip,nw_dst=10.0.0.0/24 actions=9",
            "tcp,nw_dst=10.0.0.1 actions=2",
        ]
        .map(String::from),
    );
    for (packet, path, kind) in [
        ("ip", "'s2'", Irrelevant),
        ("ip", "'s3', 's2'", Subset),
        ("tcp,tp_dst=80", "'s2'", Subset),
    ] {
        let suite = format!(
            "flow = [{{from = 's1:9', packet = '{packet},nw_dst=10.0.0.0/24', path = ['s1', {path}]}}]"
        );
        let context = CheckContext {
            flows: crate::formats::suite::parse(&suite, &network).unwrap(),
            ..CheckContext::default()
        };
        assert_eq!(
            Vec::from_iter(
                findings_with(&network, context)
                    .iter()
                    .map(|finding| finding.kind)
            ),
            [kind]
        );
    }
}

/// The conflicts of one packet in which application 1 is the victim. It works on `target` alone.
fn conflicts(toys: &Toys, walk: &Walk, target: u8, interest: &Toy) -> Vec<Kind> {
    let (address, mut kinds) = (walk.states[0].2, Vec::new());
    let (rules, is_foreign) = (&walk.rules, |rule: &Toy| rule.owner == 2);
    let (is_loop, is_drop) = (
        matches!(walk.end, End::Looped(_)),
        matches!(walk.end, End::Dropped | End::Absent),
    );
    let ends_foreign = rules.last().is_some_and(|rule| is_foreign(rule));
    kinds.extend(
        (is_loop && rules.iter().any(|rule| rule.owner != rules[0].owner))
            .then_some(DownstreamLoop),
    );
    kinds.extend(
        (is_drop && ends_foreign && rules.iter().any(|rule| !is_foreign(rule)))
            .then_some(DownstreamDrop),
    );
    for at in (0..rules.len()).filter(|&at| is_foreign(rules[at]) && rules[at].write.is_some()) {
        let mut own = rules[..at]
            .iter()
            .filter(|rule| !is_foreign(rule))
            .peekable();
        kinds.extend(
            (own.peek().is_some() && !is_loop && !is_drop && at + 1 < rules.len())
                .then_some(DownstreamModification),
        );
        kinds.extend(
            own.any(|rule| rule.write.is_some())
                .then_some(MultiTransform),
        );
    }
    if !interest.has(address) {
        return kinds;
    }
    let has_rule = toys.0[usize::from(target) - 1]
        .iter()
        .any(|rule| !is_foreign(rule) && rule.has(address));
    let is_awaited = toys.at(target, address).is_none();
    let either = |with_rule, awaited| {
        Some(if has_rule { with_rule } else { awaited }).filter(|_| has_rule || is_awaited)
    };
    kinds.extend(
        match (
            walk.states.iter().position(|state| state.0 == target),
            walk.end,
        ) {
            (None, _) if is_drop && ends_foreign => either(UpstreamDrop, SuppressionByDrop),
            (None, End::Delivered) if ends_foreign => either(PathChange, SuppressionByPathChange),
            (Some(at), _)
                if !interest.has(walk.states[at].2)
                    && rules[..at]
                        .iter()
                        .any(|rule| is_foreign(rule) && rule.write.is_some()) =>
            {
                let is_misread = if has_rule {
                    rules.get(at).is_some_and(|rule| is_foreign(rule))
                } else {
                    rules.get(at).is_none()
                };
                either(UpstreamModification, SuppressionByModification).filter(|_| is_misread)
            }
            _ => None,
        },
    );
    kinds.extend(
        toys.at(target, address)
            .filter(|rule| is_foreign(rule))
            .map(|_| SuppressionByLocalHandling),
    );
    kinds
}

/// A loop in a ring of three passes every switch, so DC2 and HC2 are left to the examples.
#[test]
fn distributed_and_hidden_conflicts_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..800 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (mut toys, interest, target) = (
            Toys::random(random),
            Toy::random(0, 0, Vec::new(), random),
            random.random_range(1..=3),
        );
        // Room for traffic that gets to the target and meets no rule.
        toys.0[usize::from(target) - 1].truncate(random.random_range(0..6));
        let apps = format!(
            "app = [{{name = '1', cookies = '0x100/0xf00', targets = 's{target}', interest = '{}', packet_in = true}}, {{name = '2', cookies = '0x200/0xf00'}}]",
            interest.packets()
        );
        let found = findings(&network(TOPOLOGY, &toys.flows()), &apps);
        let is_ours = |finding: &&Finding| {
            finding.kind == DownstreamLoop
                || finding.kind > DownstreamLoop && finding.applications[0] == "1"
        };
        let said: BTreeSet<Kind> = found
            .iter()
            .filter(is_ours)
            .map(|finding| finding.kind)
            .collect();
        let expected = toys
            .entering()
            .flat_map(|walk| conflicts(&toys, &walk, target, &interest))
            .collect();
        assert_eq!(said, expected, "{}{apps}", toys.flows().join("\n"));
        seen.extend(said);
    }
    assert_each_occurs(
        &seen,
        &[
            DownstreamLoop,
            DownstreamDrop,
            UpstreamDrop,
            DownstreamModification,
            UpstreamModification,
            PathChange,
            MultiTransform,
        ],
    );
    assert_each_occurs(
        &seen,
        &[
            SuppressionByLocalHandling,
            SuppressionByDrop,
            SuppressionByPathChange,
            SuppressionByModification,
        ],
    );
}

#[test]
fn reach_agrees_with_brute_force() {
    for seed in 0..300 {
        let toys = Toys::random(&mut StdRng::seed_from_u64(seed));
        let question = ReachQuery {
            from: Endpoint {
                dpid: Dpid(1),
                port: PortNo(8),
            },
            to: None,
            via: Vec::new(),
            packets: Cube::default(),
        };
        let reached = reach(&network(TOPOLOGY, &toys.flows()), &question).routes;
        for address in ADDRESSES {
            let header = shape::ORDINARY
                .clone()
                .with(Field::InPort, 8)
                .with(Field::Ipv4Dst, 0x0a00_0000 | u128::from(address));
            let taken = reached
                .iter()
                .filter(|found| found.traffic.iter().any(|region| region.contains(&header)));
            let said: Vec<Vec<u8>> = taken
                .map(|found| {
                    found
                        .route
                        .entries
                        .iter()
                        .map(|entry| entry.dpid.0 as u8)
                        .collect()
                })
                .collect();
            let walk = Some(toys.walk((1, 8, address))).filter(|walk| walk.end == End::Delivered);
            assert_eq!(
                said,
                Vec::from_iter(
                    walk.map(|walk| Vec::from_iter(walk.states.iter().map(|state| state.0)))
                ),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn later_tables_and_standby_paths_are_followed() {
    let kinds = |flows: [&str; 3], before: Option<[&str; 3]>| {
        let [after, before] = [Some(flows), before]
            .map(|flows| flows.map(|flows| network(TOPOLOGY, &flows.map(String::from))));
        let found = findings_with(
            &after.unwrap(),
            CheckContext {
                before,
                ..CheckContext::default()
            },
        );
        Vec::from_iter(found.iter().map(|finding| finding.kind))
    };
    for onwards in ["ip actions=goto_table:1", "ip actions=resubmit(,1)"] {
        assert_eq!(
            kinds(
                [
                    "ip actions=2",
                    &format!("{onwards}\ntable=1,tcp actions=9"),
                    ""
                ],
                None
            ),
            [BlackHole]
        );
    }
    let standby = "ip actions=group:1\ngroup_id=1,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3";
    assert_eq!(kinds([standby, "ip actions=9", "ip actions=2"], None), []);

    // An old black hole is not news, and does not hide a new one behind the same rule.
    let old = ["actions=2", "tcp actions=9", ""];
    assert_eq!(
        kinds(["actions=2", "tcp actions=9\nudp actions=9", ""], Some(old)),
        []
    );
    assert_eq!(kinds(["actions=2", "", ""], Some(old)), [BlackHole]);
}
