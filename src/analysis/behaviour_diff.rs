//! The traffic that two versions of a switch treat differently.
//!
//! Each chain of rules that passes a change is a region of header space. That region is run
//! through the other version, and each part of it in which the two emit different copies is a shift.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::Change;
use super::action_compare::{self, Similarity};
use super::sampler::Sampler;
use crate::forward::{LookupPoint, Region, Trace, traces};
use crate::header::{Field, Header, frame, shape};
use crate::model::{PortNo, RuleId, Switch};

/// A copy to the ingress port is suppressed, so one port may hide a difference.
const PORTS_TRIED: usize = 4;

/// Packets that meet one chain of rules in each version, and come out differently.
#[derive(Clone, Debug)]
pub(crate) struct BehaviourChange {
    /// The packets, as they enter the switch.
    pub region: Region<'static>,
    pub sample: Header,
    pub before: Vec<Trace>,
    pub after: Vec<Trace>,
    /// The changes on either chain, by their place in the list.
    pub causes: BTreeSet<usize>,
}

/// The shifts, and whether they are all.
pub(super) fn find(old: &Switch, new: &Switch, changes: &[Change]) -> (Vec<BehaviourChange>, bool) {
    let mut causes: [BTreeMap<RuleId, Vec<usize>>; 2] = Default::default();
    for (at, change) in changes.iter().enumerate() {
        for (side, rules) in causes.iter_mut().zip(change.rules(old, new)) {
            rules
                .into_iter()
                .for_each(|id| side.entry(id).or_default().push(at));
        }
    }
    let ports = new
        .ports
        .keys()
        .copied()
        .chain([PortNo::CONTROLLER])
        .collect();
    let mut walker = Sampler::new(ports);
    let (mut behaviour_changes, mut seen) = (Vec::new(), HashSet::new());
    for (changed, switch, other) in [(&causes[0], old, new), (&causes[1], new, old)] {
        let passes_a_change = |site: &LookupPoint, rule: Option<RuleId>| {
            site.path
                .iter()
                .flatten()
                .chain(&rule)
                .any(|id| changed.contains_key(id))
        };
        let chains = if changed.is_empty() {
            Vec::new()
        } else {
            walker.chains(LookupPoint::entrance(switch), passes_a_change)
        };
        for chain in chains {
            for region in walker.chains(LookupPoint::entered_by(other, chain), |_, _| true) {
                let Some((sample, before, after)) = walker.difference(&region, old, new) else {
                    continue;
                };
                let met = [&before, &after]
                    .map(|traces| traces.iter().flat_map(Trace::rules).collect::<Vec<_>>());
                let found = met
                    .iter()
                    .zip(&causes)
                    .flat_map(|(met, causes)| met.iter().filter_map(|id| causes.get(id)).flatten());
                let causes = found.copied().collect();
                if seen.insert(met) {
                    behaviour_changes.push(BehaviourChange {
                        region: region.into_owned(),
                        sample,
                        before,
                        after,
                        causes,
                    });
                }
            }
        }
    }
    (behaviour_changes, walker.is_complete)
}

impl Sampler {
    /// For each whole chain from a site on whose last rule `wanted` holds, the packets that take it.
    fn chains<'a>(
        &mut self,
        start: LookupPoint<'a>,
        wanted: impl Fn(&LookupPoint, Option<RuleId>) -> bool,
    ) -> Vec<Region<'a>> {
        let (mut sites, mut chains) = (vec![start], Vec::new());
        while let Some(site) = sites.pop() {
            for rule in site
                .candidates()
                .into_iter()
                .filter(|&rule| site.may_go_on(rule) || wanted(&site, rule))
            {
                if !self.afford_chain(&site.arriving) {
                    return chains;
                }
                let Some(region) = site.meeting(rule) else {
                    continue;
                };
                let Some(sample) = self.sample(&region) else {
                    continue;
                };
                let ways = traces(site.switch, &sample);
                match ways.iter().find(|trace| site.is_on(trace, rule)) {
                    Some(trace) if trace.lookups.len() > site.path.len() + 1 => {
                        sites.extend(site.after(region, trace))
                    }
                    Some(_) if wanted(&site, rule) => chains.push(region),
                    _ => {}
                }
            }
        }
        chains
    }

    /// The packet of a region that best shows the two switches differ, and its ways through each.
    fn difference(
        &mut self,
        region: &Region,
        old: &Switch,
        new: &Switch,
    ) -> Option<(Header, Vec<Trace>, Vec<Trace>)> {
        // A write of the value that a packet has anyway does not show.
        let unusual = [
            Field::IpDscp,
            Field::IpEcn,
            Field::IpTtl,
            Field::MplsTc,
            Field::MplsTtl,
            Field::VlanPcp,
        ];
        let unusual = unusual
            .into_iter()
            .fold(shape::ORDINARY.clone(), |header, field| {
                header.with(field, 35)
            });
        [&*shape::ORDINARY, &unusual]
            .into_iter()
            .find_map(|preferred| {
                let runs = self
                    .samples(region, preferred, PORTS_TRIED)
                    .into_iter()
                    .map(|sample| (traces(old, &sample), traces(new, &sample), sample));
                let differing = runs.filter(|(before, after, _)| {
                    !(is_among((old, before), (new, after))
                        && is_among((new, after), (old, before)))
                });
                let copies = |traces: &[Trace]| {
                    traces
                        .iter()
                        .map(|trace| trace.emissions.len())
                        .sum::<usize>()
                };
                let fullest = differing.min_by_key(|(before, after, _)| {
                    std::cmp::Reverse(copies(before) + copies(after))
                });
                fullest.map(|(before, after, sample)| (sample, before, after))
            })
    }
}

/// Whether each of some ways through one switch ends as one of the ways through another does.
fn is_among((switch, ways): (&Switch, &[Trace]), (other, other_ways): (&Switch, &[Trace])) -> bool {
    let copies = |trace: &Trace| {
        let mut frames: Vec<_> = trace
            .emissions
            .iter()
            .map(|copy| (copy.port, frame::build(&copy.header, &[])))
            .collect();
        frames.sort();
        frames
    };
    let end_alike = |a: &Trace, b: &Trace| match (
        &a.unmodelled,
        &b.unmodelled,
        a.rules().last().zip(b.rules().last()),
    ) {
        (None, None, _) => true,
        // Beyond an action that is not modelled, only the same action is known to do the same.
        (Some(_), Some(_), Some((a, b))) => {
            action_compare::of_instructions(
                &switch.rule(a).instructions,
                &other.rule(b).instructions,
            ) == Similarity::Same
        }
        _ => false,
    };
    ways.iter().all(|way| {
        other_ways
            .iter()
            .any(|other_way| copies(way) == copies(other_way) && end_alike(way, other_way))
    })
}
