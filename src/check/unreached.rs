//! The anomalies between switches: why no traffic gets to a rule that its own table leaves alive.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::ControlFlow;

use rayon::prelude::*;

use super::reachability::{Reachability, follow_until, frame_part};
use super::scribe::{Scribe, example};
use super::{CheckResult, RuleRef};
use crate::analysis::{AssertionResult, Chain, check_flow};
use crate::diagnose::Effect;
use crate::finding::{Finding, Kind, Severity};
use crate::forward::{NetworkTrace, Region};
use crate::header::{Cube, Field};
use crate::model::{Action, Dpid, Network, Rule, SuiteFlow};
use crate::report::count;

/// A wide rule has all traffic to choose its example from. This many classes from each switch are enough.
const CLASSES_COMPARED: usize = 32;

/// `explained` are rules that have a finding within their table.
pub(super) fn check(
    scribe: Scribe,
    reachability: &Reachability,
    explained: &BTreeSet<RuleRef>,
    flows: &[SuiteFlow],
) -> CheckResult {
    let network = scribe.network;
    let all = network.rules();
    // Traffic is followed with one TTL where any rule lowers it.
    let by_ttl = network.switches.values().filter(|switch| {
        [Field::IpTtl, Field::MplsTtl]
            .iter()
            .any(|&field| switch.matched().constrains(field))
    });
    let is_lowered = network
        .switches
        .values()
        .any(|switch| switch.usage().decrements_ttl);
    let failing_over = network
        .switches
        .values()
        .filter(|switch| !switch.groups.is_empty())
        .filter(|switch| {
            let mut rules = switch.rules_with_ids();
            rules.any(|(id, rule)| {
                reachability.reached.contains(&(switch.dpid, id)) && switch.fails_over(rule)
            })
        });
    // Beyond what is not modelled, or once a port fails, any packet may get anywhere.
    let suspect_links = distances(
        network,
        reachability.doubts.keys().copied().chain(
            failing_over
                .chain(by_ttl.filter(|_| is_lowered))
                .map(|switch| switch.dpid),
        ),
    );
    let is_open = |rule: &RuleRef| {
        reachability.is_complete
            && !reachability.reached.contains(rule)
            && !explained.contains(rule)
            && scribe.rule(*rule).takes_all_it_matches()
    };
    let (unsure, unreached): (Vec<RuleRef>, Vec<RuleRef>) = all
        .filter(is_open)
        .partition(|(dpid, _)| suspect_links.contains_key(dpid));
    let holding: Vec<(&Cube, bool)> = flows
        .iter()
        .map(|flow| {
            (
                &flow.packets,
                matches!(check_flow(network, flow).0, AssertionResult::Holds),
            )
        })
        .collect();
    let remark = format!(
        "whether traffic gets to {} depends on what is not modelled, or on a failover",
        count(unsure.len(), "rule")
    );
    CheckResult {
        findings: unreached
            .into_par_iter()
            .map(|rule| explain(scribe, rule, &holding))
            .collect(),
        remarks: Vec::from_iter((!unsure.is_empty()).then_some(remark)),
        ..CheckResult::default()
    }
}

/// The number of links from these switches to each that is connected to them.
fn distances(network: &Network, from: impl IntoIterator<Item = Dpid>) -> BTreeMap<Dpid, usize> {
    let (mut distances, mut pending) = (
        BTreeMap::new(),
        VecDeque::from_iter(from.into_iter().map(|dpid| (dpid, 0))),
    );
    while let Some((dpid, distance)) = pending.pop_front() {
        if *distances.entry(dpid).or_insert(distance) == distance {
            let mut next = network.with_neighbours(&[dpid].into());
            next.retain(|other| {
                !distances.contains_key(other) && pending.iter().all(|(queued, _)| queued != other)
            });
            pending.extend(next.into_iter().map(|other| (other, distance + 1)));
        }
    }
    distances
}

/// A rule for what nothing else matches, which is no sign that such traffic exists.
fn is_fallback(rule: &Rule) -> bool {
    *rule.cube() == Cube::default()
        && (rule.drops() || matches!(rule.instructions.apply[..], [Action::Controller { .. }]))
}

/// `flows` are the packets that have an expected path, and whether they take it.
fn explain(scribe: Scribe, placed: RuleRef, flows: &[(&Cube, bool)]) -> Finding {
    let (network, rule) = (scribe.network, scribe.rule(placed));
    let (packets, nearness) = (frame_part(rule.cube()), distances(network, [placed.0]));
    let severity = if *rule.cube() == Cube::default() {
        Severity::Note
    } else {
        Severity::Warning
    };
    let about = |kind, related: Option<RuleRef>, why: &str| {
        scribe.about(
            (kind, severity, Effect::None),
            placed,
            related,
            format!("no traffic gets to this rule: {why}"),
        )
    };
    let expected: Vec<Cow<Cube>> = flows
        .iter()
        .filter(|(_, holds)| *holds)
        .map(|&(cube, _)| Cow::Borrowed(cube))
        .collect();
    let mut is_all_expected = flows
        .iter()
        .all(|(cube, holds)| *holds || !cube.overlaps(&packets));
    // The upstream rule is the nearest that the traffic meets, and a real one before a fallback.
    let mut best: Option<((bool, usize), RuleRef, Finding)> = None;
    let is_upstream =
        |&other: &RuleRef| (other.0, scribe.rule(other).key.table) != (placed.0, rule.key.table);
    let mut visit = |network_trace: &NetworkTrace, region: &Region, chains: &[Chain]| {
        for chain in chains.iter().filter(|chain| {
            chain
                .rules()
                .next()
                .is_some_and(|first| !is_fallback(scribe.rule(first)))
        }) {
            is_all_expected &= example(&Region {
                inside: region.inside.clone(),
                outside: [&region.outside[..], &expected].concat(),
            })
            .is_none();
            let rank = |upstream: &RuleRef| {
                (
                    is_fallback(scribe.rule(*upstream)),
                    nearness.get(&upstream.0).copied().unwrap_or(usize::MAX),
                )
            };
            let Some(upstream) = chain.rules().rev().filter(is_upstream).min_by_key(rank) else {
                continue;
            };
            if best
                .as_ref()
                .is_none_or(|(known, other, _)| (rank(&upstream), upstream) < (*known, *other))
            {
                let theirs = frame_part(scribe.rule(upstream).cube());
                let (kind, which) = match (theirs.covers(&packets), packets.covers(&theirs)) {
                    (true, _) => (Kind::Subset, "that covers it"),
                    (_, true) => (Kind::Superset, "that lies inside it"),
                    _ => (Kind::Partial, "that overlaps it"),
                };
                let finding = about(
                    kind,
                    Some(upstream),
                    &format!("a rule upstream {which} takes its packets elsewhere"),
                );
                best = Some((
                    rank(&upstream),
                    upstream,
                    scribe.on_network_trace(finding, network_trace, region),
                ));
            }
        }
        best.is_some() && !is_all_expected
    };
    for switch in network.switches.values() {
        let mut classes = 0;
        follow_until(
            network,
            switch,
            &packets,
            0,
            |network_trace, region, chains| {
                classes += 1;
                let is_explained = visit(network_trace, region, chains);
                if is_explained && classes >= CLASSES_COMPARED {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            },
        );
    }
    match best {
        Some((_, upstream, found)) if is_all_expected => {
            let Finding { kind, message, .. } = about(
                Kind::Irrelevant,
                Some(upstream),
                "its packets take their expected paths without it",
            );
            Finding {
                kind,
                message,
                ..found
            }
        }
        Some((.., found)) => found,
        None => {
            let region = Region {
                inside: rule.cube().clone(),
                outside: Vec::new(),
            };
            scribe.at_table(
                about(
                    Kind::Invalid,
                    None,
                    "no rule lets such packets into the network",
                ),
                &network.switches[&placed.0],
                rule.key.table,
                &region,
            )
        }
    }
}
