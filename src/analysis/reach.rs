//! Which traffic takes which path from one port.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::chains::{Chain, Ending, chains};
use super::classes::{Traffic, each_class};
use super::sampler::Sampler;
use crate::forward::{NetworkTrace, Region};
use crate::header::{Cube, Header};
use crate::model::{Dpid, Egress, Endpoint, Network, PortNo};

pub(crate) struct ReachQuery {
    pub from: Endpoint,
    pub to: Option<Egress>,
    pub via: Vec<Dpid>,
    pub packets: Cube,
}

/// The ports by which a copy enters each switch, and where it ends.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub entries: Vec<Endpoint>,
    /// The port by which it leaves the last, or what the model cannot follow there.
    pub exit: Result<PortNo, String>,
}

pub(crate) struct ReachedRoute {
    pub route: Route,
    /// As it enters. The parts may overlap.
    pub traffic: Vec<Region<'static>>,
    pub sample: Header,
}

impl ReachQuery {
    fn route(&self, chain: &Chain) -> Option<Route> {
        let entries: Vec<Endpoint> = chain.links.iter().map(|link| link.entry).collect();
        let is_wanted = |port| {
            let end = Endpoint {
                dpid: chain.last_switch(),
                port,
            };
            self.to
                .is_none_or(|to| to == Egress::Switch(end.dpid) || to == Egress::Port(end))
                && self
                    .via
                    .iter()
                    .all(|&dpid| entries.iter().any(|entry| entry.dpid == dpid))
        };
        let exit = match &chain.ending {
            Ending::Delivered(port) if is_wanted(*port) => Ok(*port),
            Ending::Unknown(doubt) => Err(doubt.to_string()),
            _ => return None,
        };
        Some(Route { entries, exit })
    }
}

/// Every route that answers the question or may, and whether they are all.
pub(crate) fn reach(network: &Network, question: &ReachQuery) -> (Vec<ReachedRoute>, bool) {
    let (mut classes, mut samples, mut all_chains) = (Vec::new(), BTreeMap::new(), true);
    let visit = |network_trace: &NetworkTrace, region: &Region| {
        let (chains, is_complete) = chains(network, network_trace);
        all_chains &= is_complete;
        let routes: BTreeSet<Route> = chains
            .iter()
            .filter_map(|chain| question.route(chain))
            .collect();
        for route in &routes {
            samples
                .entry(route.clone())
                .or_insert_with(|| network_trace.hops[0].arrival.header.clone());
        }
        classes.push((region.clone().into_owned(), routes));
        ControlFlow::Continue(())
    };
    let ports = [question.from.port];
    let traffic = Traffic {
        dpid: question.from.dpid,
        ports: &ports,
        packets: &question.packets,
    };
    let all_classes = each_class(network, &traffic, |_| true, visit);
    let reached = |(route, sample): (Route, Header)| {
        let (ours, others): (Vec<_>, Vec<_>) = classes
            .iter()
            .partition(|(_, routes)| routes.contains(&route));
        let mut sampler = Sampler::new(ports.into());
        let is_all_ours = |cube: &Cube| {
            let mut parts = others.iter().filter_map(|(region, _)| region.within(cube));
            all_classes && parts.all(|part| sampler.sample(&part).is_none()) && sampler.is_complete
        };
        ReachedRoute {
            traffic: simplified(ours.into_iter().map(|(region, _)| region), is_all_ours),
            route,
            sample,
        }
    };
    (
        samples.into_iter().map(reached).collect(),
        all_classes && all_chains,
    )
}

/// The same packets in fewer words: without exceptions that other parts fill, and those parts.
fn simplified<'r>(
    parts: impl Iterator<Item = &'r Region<'static>>,
    mut is_all_ours: impl FnMut(&Cube) -> bool,
) -> Vec<Region<'static>> {
    let mut kept: Vec<Region> = Vec::new();
    let holds = |whole: &Region, part: &Region| {
        let mut holes = whole
            .excluded()
            .filter_map(|hole| hole.intersection(&part.inside));
        whole.inside.covers(&part.inside)
            && holes.all(|hole| part.excluded().any(|other| other.covers(&hole)))
    };
    for part in parts {
        let holes = part
            .exceptions()
            .into_iter()
            .filter(|hole| !is_all_ours(hole));
        let mut part = Region {
            inside: part.inside.clone(),
            outside: holes.map(Cow::Owned).collect(),
        };
        if kept.iter().any(|other| holds(other, &part)) {
            continue;
        }
        while let Some((at, inside)) = kept
            .iter()
            .enumerate()
            .find_map(|(at, other)| Some((at, other.inside.merged(&part.inside)?)))
        {
            part = Region {
                inside,
                outside: [kept.remove(at).outside, part.outside].concat(),
            };
        }
        kept.retain(|other| !holds(&part, other));
        kept.push(part);
    }
    kept
}
