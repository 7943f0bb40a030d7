//! Finds which traffic from one port takes which route through the network.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::chains::{Chain, Chains, Ending};
use super::classes::{Traffic, each_class};
use super::sampler::Sampler;
use crate::forward::Region;
use crate::header::{Cube, Header};
use crate::model::{Dpid, Egress, Endpoint, Network, PortNo};

/// The question that `ofprobe reach` asks.
pub(crate) struct ReachQuery {
    pub from: Endpoint,
    /// `None` stands for any edge port.
    pub to: Option<Egress>,
    /// Switches that a route must pass.
    pub via: Vec<Dpid>,
    pub packets: Cube,
}

/// The ports by which a copy enters each switch, and how it ends at the last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub entries: Vec<Endpoint>,
    pub end: RouteEnd,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RouteEnd {
    /// The copy leaves by this edge port.
    Port(PortNo),
    /// The copy meets something unmodelled, which this text describes.
    Unknown(String),
}

/// A route and the traffic that takes it.
pub(crate) struct ReachedRoute {
    pub route: Route,
    /// The traffic as it enters the network. The regions may overlap.
    pub traffic: Vec<Region<'static>>,
    pub sample: Header,
}

/// The answer to a [`ReachQuery`].
pub(crate) struct ReachResult {
    /// Every route that fits the query, or that may fit because its end is unknown.
    pub routes: Vec<ReachedRoute>,
    /// False if the search stopped at its limit.
    pub is_complete: bool,
}

impl ReachQuery {
    /// Returns the route of a chain, if it fits the query or may fit.
    fn route(&self, chain: &Chain) -> Option<Route> {
        let end = match &chain.ending {
            Ending::Delivered(port) if self.accepts(chain, *port) => RouteEnd::Port(*port),
            Ending::Unknown(unmodelled) => RouteEnd::Unknown(unmodelled.to_string()),
            _ => return None,
        };
        Some(Route {
            entries: chain.hops.iter().map(|hop| hop.entry).collect(),
            end,
        })
    }

    /// Whether a chain that leaves by `port` fits `to` and `via`.
    fn accepts(&self, chain: &Chain, port: PortNo) -> bool {
        let dpid = chain.last_switch();
        let ends_right = match self.to {
            None => true,
            Some(Egress::Switch(wanted)) => wanted == dpid,
            Some(Egress::Port(wanted)) => wanted == Endpoint { dpid, port },
        };
        ends_right
            && self
                .via
                .iter()
                .all(|&via| chain.hops.iter().any(|hop| hop.entry.dpid == via))
    }
}

/// A class of traffic, and the routes of its copies.
struct Class {
    region: Region<'static>,
    routes: BTreeSet<Route>,
}

/// Answers a query from the tables.
pub(crate) fn reach(network: &Network, query: &ReachQuery) -> ReachResult {
    let traffic = Traffic {
        dpid: query.from.dpid,
        ports: &[query.from.port],
        packets: &query.packets,
    };
    let mut classes = Vec::new();
    let mut samples: BTreeMap<Route, Header> = BTreeMap::new();
    let mut has_all_chains = true;
    let search = each_class(
        network,
        &traffic,
        |_| true,
        |trace, region| {
            let chains = Chains::of(network, trace);
            has_all_chains &= chains.is_complete;
            let routes: BTreeSet<Route> = chains
                .list
                .iter()
                .filter_map(|chain| query.route(chain))
                .collect();
            for route in &routes {
                samples
                    .entry(route.clone())
                    .or_insert_with(|| trace.hops[0].arrival.header.clone());
            }
            classes.push(Class {
                region: region.clone().into_owned(),
                routes,
            });
            ControlFlow::Continue(())
        },
    );
    let has_all_classes = search.is_ok();

    let mut routes = Vec::new();
    for (route, sample) in samples {
        routes.push(ReachedRoute {
            traffic: traffic_of(&route, &classes, has_all_classes),
            route,
            sample,
        });
    }
    ReachResult {
        routes,
        is_complete: has_all_classes && has_all_chains,
    }
}

/// Describes the traffic of a route with few regions and few exceptions.
fn traffic_of(route: &Route, classes: &[Class], has_all_classes: bool) -> Vec<Region<'static>> {
    let (on_route, off_route): (Vec<&Class>, Vec<&Class>) = classes
        .iter()
        .partition(|class| class.routes.contains(route));
    let mut sampler = Sampler::new(vec![route.entries[0].port]);
    let mut regions = Vec::new();
    for class in on_route {
        let mut exceptions = class.region.exceptions();
        if has_all_classes {
            // An exception is needless if all its packets take the route too, in other classes.
            exceptions.retain(|exception| may_share_packets(exception, &off_route, &mut sampler));
        }
        let region = Region {
            inside: class.region.inside.clone(),
            outside: exceptions.into_iter().map(Cow::Owned).collect(),
        };
        add_merging(&mut regions, region);
    }
    regions
}

fn may_share_packets(cube: &Cube, classes: &[&Class], sampler: &mut Sampler) -> bool {
    let mut parts = classes.iter().filter_map(|class| class.region.within(cube));
    parts.any(|part| sampler.sample(&part).is_some()) || !sampler.is_complete
}

/// Adds a region to a list. Regions that are two halves of one are merged, and a region that lies
/// inside another is left out.
fn add_merging(regions: &mut Vec<Region<'static>>, mut new: Region<'static>) {
    if regions.iter().any(|region| plainly_covers(region, &new)) {
        return;
    }
    while let Some((index, union)) = find_other_half(regions, &new.inside) {
        new = Region {
            inside: union,
            outside: [regions.remove(index).outside, new.outside].concat(),
        };
    }
    regions.retain(|region| !plainly_covers(&new, region));
    regions.push(new);
}

/// Finds a region whose cube can be merged with `cube`. Returns its index and the union.
fn find_other_half(regions: &[Region], cube: &Cube) -> Option<(usize, Cube)> {
    regions
        .iter()
        .enumerate()
        .find_map(|(index, region)| Some((index, region.inside.merged(cube)?)))
}

/// Whether `whole` covers `part`, as far as their cubes show without a search.
fn plainly_covers(whole: &Region, part: &Region) -> bool {
    let mut holes = whole
        .excluded()
        .filter_map(|hole| hole.intersection(&part.inside));
    whole.inside.covers(&part.inside)
        && holes.all(|hole| part.excluded().any(|other| other.covers(&hole)))
}
