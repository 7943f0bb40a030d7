//! Chooses a small set of paths that covers the rules.
//!
//! Each rule's own probe is a seed: it is traced back to the switches that would send it that way,
//! and forward from each. Then the path with the most rules not yet covered is taken, over and over.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use rayon::prelude::*;

use super::{Context, MarkerField, Markers, Path, Probe, Segment, SegmentEnd, SwitchPlan, rounds};
use crate::forward::{Arrival, traces};
use crate::header::Header;
use crate::model::{Dpid, Endpoint, Rule, RuleRef};

/// How many switches upstream of a rule are looked at.
const MAX_UPSTREAM: usize = 64;

#[derive(Clone, Debug, Default)]
pub(crate) struct PathCover {
    pub paths: Vec<Path>,
    /// For rules on no path: their switch, and the place of one of their probes in its plan.
    pub singles: Vec<(Dpid, usize)>,
}

struct Candidate<'a> {
    entry: Endpoint,
    seed: &'a Probe,
    rules: Vec<RuleRef>,
}

impl Path {
    pub fn rules(&self) -> impl Iterator<Item = RuleRef> {
        self.hops
            .iter()
            .flat_map(|node| node.rules.iter().map(|&id| (node.dpid(), id)))
    }
}

impl PathCover {
    /// The catch rules that a sweep of these paths starts with.
    pub fn first_round(&self, context: Context) -> Vec<(Dpid, Rule)> {
        let Context {
            network,
            markers,
            options,
            ..
        } = context;
        if options.method.is_open() {
            let nodes = self.paths.iter().flat_map(|path| {
                path.hops[1..]
                    .iter()
                    .map(|node| (node.dpid(), path.marker_field))
            });
            let wanted: BTreeSet<(Dpid, MarkerField)> = nodes.collect();
            let switches = Vec::from_iter(
                wanted
                    .iter()
                    .map(|&(dpid, _)| dpid)
                    .collect::<BTreeSet<_>>(),
            );
            let own = |(dpid, marker_field)| {
                Some((
                    dpid,
                    Markers::catch_rule(
                        markers.path_marker(switches.binary_search(&dpid).ok()?, marker_field)?,
                    ),
                ))
            };
            return wanted.into_iter().filter_map(own).collect();
        }
        let segments: Vec<Segment> = (0..self.paths.len())
            .map(|path| Segment {
                path,
                root: 0,
                end: SegmentEnd::Depth(usize::MAX),
            })
            .collect();
        let first = rounds(network, markers, &self.paths, &segments)
            .into_iter()
            .take(1)
            .flatten()
            .zip(0..);
        first
            .filter_map(|(hedge, number)| {
                Some(hedge.catch_rules(network, &markers.path_marker(number, hedge.marker_field)?))
            })
            .flatten()
            .collect()
    }
}

/// Covers every rule that `plans` has a probe for.
pub(crate) fn cover(context: Context, plans: &BTreeMap<Dpid, SwitchPlan>) -> PathCover {
    let mut seeds: BTreeMap<RuleRef, usize> = BTreeMap::new();
    for (&dpid, plan) in plans {
        plan.probes
            .iter()
            .enumerate()
            .rev()
            .for_each(|(at, probe)| seeds.extend(probe.rules.iter().map(|&id| ((dpid, id), at))));
    }
    let grow = |entry, seed: &Probe| {
        let marker_fields = [seed.marker_field, MarkerField::SourceMac];
        let mut path = marker_fields.into_iter().find_map(|marker_field| {
            Path::follow(context, entry, &seed.header, marker_field, |dpid| {
                plans.contains_key(&dpid)
            })
        })?;
        for node in &mut path.hops {
            let dpid = node.dpid();
            node.rules.retain(|&id| seeds.contains_key(&(dpid, id)));
        }
        Some(path)
    };
    let distinct: BTreeSet<(Dpid, usize)> =
        seeds.iter().map(|(&(dpid, _), &at)| (dpid, at)).collect();
    let from_seed = |&(dpid, at): &(Dpid, usize)| -> Vec<Candidate> {
        let seed = &plans[&dpid].probes[at];
        let entries = sources(
            context,
            plans,
            Endpoint {
                dpid,
                port: seed.in_port(),
            },
            &seed.header,
        );
        entries
            .into_iter()
            .filter_map(|entry| {
                Some(Candidate {
                    entry,
                    seed,
                    rules: Vec::from_iter(grow(entry, seed)?.rules().collect::<BTreeSet<_>>()),
                })
            })
            .collect()
    };
    let candidates: Vec<Candidate> = distinct.par_iter().flat_map_iter(from_seed).collect();

    let mut uncovered: BTreeSet<RuleRef> = seeds.keys().copied().collect();
    let mut cover = PathCover::default();
    cover.paths.extend(
        choose(&candidates, &mut uncovered)
            .into_iter()
            .filter_map(|candidate| grow(candidate.entry, candidate.seed)),
    );
    while let Some(rule @ (dpid, _)) = uncovered.pop_first() {
        cover.singles.push((dpid, seeds[&rule]));
        for &id in &plans[&dpid].probes[seeds[&rule]].rules {
            uncovered.remove(&(dpid, id));
        }
    }
    cover
}

/// Greedy set cover. A rule that few candidates have weighs more, so that it is not left to last.
fn choose<'c, 'a>(
    candidates: &'c [Candidate<'a>],
    uncovered: &mut BTreeSet<RuleRef>,
) -> Vec<&'c Candidate<'a>> {
    let chances = count_rules(candidates.iter());
    let worth = |at: usize, uncovered: &BTreeSet<RuleRef>| -> usize {
        candidates[at]
            .rules
            .iter()
            .filter(|rule| uncovered.contains(rule))
            .map(|rule| 1000 + 1000 / chances[rule])
            .sum()
    };
    let mut queue: BinaryHeap<_> = (0..candidates.len())
        .map(|at| (worth(at, uncovered), Reverse(at)))
        .collect();
    let mut chosen = Vec::new();
    // A candidate's worth only falls, so one that is still at the top when brought up to date is the best.
    while let Some((stated, Reverse(at))) = queue.pop() {
        match worth(at, uncovered) {
            0 => {}
            now if now < stated => queue.push((now, Reverse(at))),
            _ => {
                for rule in &candidates[at].rules {
                    uncovered.remove(rule);
                }
                chosen.push(&candidates[at]);
            }
        }
    }
    without_spares(chosen)
}

/// Later choices can between them cover all that an earlier one was taken for.
fn without_spares<'c, 'a>(mut chosen: Vec<&'c Candidate<'a>>) -> Vec<&'c Candidate<'a>> {
    let mut covers = count_rules(chosen.iter().copied());
    chosen.reverse();
    chosen.retain(|candidate| {
        let is_needed = candidate.rules.iter().any(|rule| covers[rule] == 1);
        for rule in candidate.rules.iter().filter(|_| !is_needed) {
            covers.entry(*rule).and_modify(|count| *count -= 1);
        }
        is_needed
    });
    chosen.reverse();
    chosen
}

fn count_rules<'c, 'a: 'c>(
    candidates: impl Iterator<Item = &'c Candidate<'a>>,
) -> BTreeMap<RuleRef, usize> {
    let mut counts = BTreeMap::new();
    candidates
        .flat_map(|candidate| &candidate.rules)
        .for_each(|&rule| *counts.entry(rule).or_default() += 1);
    counts
}

/// The ports at which a packet can start so that it comes to this switch: the seed's own, and the
/// furthest upstream.
fn sources(
    context: Context,
    plans: &BTreeMap<Dpid, SwitchPlan>,
    own: Endpoint,
    header: &Header,
) -> Vec<Endpoint> {
    let network = context.network;
    // From an edge port, the probe is not taken for one that has strayed over a link.
    let feeds = |exit: Endpoint| {
        let switch = network
            .switches
            .get(&exit.dpid)
            .filter(|_| plans.contains_key(&exit.dpid))?;
        let mut ports: Vec<Endpoint> = switch
            .ports
            .keys()
            .filter(|&&port| switch.is_up(port))
            .map(|&port| Endpoint {
                dpid: exit.dpid,
                port,
            })
            .collect();
        ports.sort_by_key(|&end| network.has_link(end));
        let leaves =
            |entry| traces(switch, &Arrival::new(entry, header.clone()).header).swap_remove(0);
        let tried = if switch.matches_in_port() {
            ports.len()
        } else {
            1
        };
        let entry = ports.iter().copied().take(tried).find(|&entry| {
            leaves(entry)
                .emissions
                .iter()
                .any(|copy| copy.port == exit.port)
        })?;
        // Another port may leave none of its outputs suppressed.
        let is_whole = |&entry: &Endpoint| {
            Some(leaves(entry)).is_some_and(|trace| {
                !trace.suppressed && trace.emissions.iter().any(|copy| copy.port == exit.port)
            })
        };
        Some(ports.into_iter().find(is_whole).unwrap_or(entry))
    };
    let (mut entries, mut seen, mut pending) = (vec![own], BTreeSet::from([own.dpid]), vec![own]);
    while let Some(entry) = pending.pop() {
        let upstream = network
            .links_of(entry.dpid)
            .map(|(_, far)| far)
            .filter(|far| !seen.contains(&far.dpid));
        let feeders: Vec<Endpoint> = upstream
            .filter_map(feeds)
            .take(MAX_UPSTREAM.saturating_sub(seen.len()))
            .collect();
        entries.extend((feeders.is_empty() && entry != own).then_some(entry));
        pending.extend(
            feeders
                .into_iter()
                .filter(|feeder| seen.insert(feeder.dpid)),
        );
    }
    entries
}
