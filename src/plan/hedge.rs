//! Hedge's catch rules: a marker may cross a path's own links, and is caught on any other.

use std::collections::{BTreeMap, BTreeSet};

use super::{MarkerField, Markers, Path};
use crate::header::{Cube, Field};
use crate::model::{Dpid, Endpoint, Network, PortNo, Rule};

/// Hedges are merged only while no switch needs more rules than this for one.
const RULES_PER_SWITCH: usize = 2;
/// Hedges in place at a time, each with a marker of its own.
const HEDGES_PER_ROUND: usize = 3;
/// The most rules that the hedges of one round put on a switch.
const RULES_PER_ROUND: usize = 6;

/// One probe along part of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub path: usize,
    /// The node at which it is injected.
    pub root: usize,
    pub end: SegmentEnd,
}

/// Where a leg's probe is caught.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SegmentEnd {
    /// Hedge: at this depth, and at last hops before it.
    Depth(usize),
    /// Open: at this switch.
    Switch(Dpid),
}

impl Segment {
    /// The nodes whose switches forward the probe, and those that catch it.
    pub fn hops(self, network: &Network, path: &Path) -> (Vec<usize>, Vec<usize>) {
        let is_caught = |at: usize| {
            let node = &path.hops[at];
            at != self.root
                && match self.end {
                    SegmentEnd::Depth(depth) => node.is_last() || node.depth >= depth,
                    SegmentEnd::Switch(dpid) => node.dpid() == dpid || network.is_tap(node.dpid()),
                }
        };
        path.below(self.root, is_caught)
            .into_iter()
            .partition(|&at| !is_caught(at))
    }
}

/// Legs that can share a marker.
#[derive(Clone, Debug)]
pub(crate) struct Hedge {
    pub marker_field: MarkerField,
    /// For each switch that forwards the probes, the ports beyond which they are not caught.
    open: BTreeMap<Dpid, BTreeSet<PortNo>>,
    /// Link ports at which probes are injected, and so must not be caught either.
    entrances: BTreeSet<Endpoint>,
    /// Places in the list of legs.
    pub segments: Vec<usize>,
}

impl Hedge {
    fn around(network: &Network, path: &Path, segment: Segment) -> Hedge {
        let (passed, _) = segment.hops(network, path);
        let mut open: BTreeMap<Dpid, BTreeSet<PortNo>> = passed
            .iter()
            .map(|&at| (path.hops[at].dpid(), BTreeSet::new()))
            .collect();
        for exit in passed
            .iter()
            .filter(|&&at| at != segment.root)
            .filter_map(|&at| network.origin(path.hops[at].arrival.entry))
        {
            open.entry(exit.dpid).or_default().insert(exit.port);
        }
        let entrances =
            Some(path.hops[segment.root].arrival.entry).filter(|&entry| network.has_link(entry));
        Hedge {
            marker_field: path.marker_field,
            open,
            entrances: entrances.into_iter().collect(),
            segments: Vec::new(),
        }
    }

    /// The ports by which a probe is caught as soon as it leaves, each with the port where.
    pub fn exits<'a>(
        &'a self,
        network: &'a Network,
    ) -> impl Iterator<Item = (Endpoint, Endpoint)> + 'a {
        self.links(network)
            .filter(|(near, _)| !self.open[&near.dpid].contains(&near.port))
    }

    /// Every link out of a switch that forwards the probes.
    pub fn links<'a>(
        &'a self,
        network: &'a Network,
    ) -> impl Iterator<Item = (Endpoint, Endpoint)> + 'a {
        self.open.keys().flat_map(|&dpid| {
            network
                .links_of(dpid)
                .map(move |(port, far)| (Endpoint { dpid, port }, far))
        })
    }

    /// A switch off the paths gets one rule. One on them gets one for each port that a stray can come in by.
    pub fn catch_rules(&self, network: &Network, marker: &Cube) -> Vec<(Dpid, Rule)> {
        let place = |(_, far): (Endpoint, Endpoint)| {
            (
                far.dpid,
                if self.open.contains_key(&far.dpid) {
                    marker.clone().with(Field::InPort, far.port.into())
                } else {
                    marker.clone()
                },
            )
        };
        let places: BTreeSet<(Dpid, Cube)> = self.exits(network).map(place).collect();
        places
            .into_iter()
            .map(|(dpid, cube)| (dpid, Markers::catch_rule(cube)))
            .collect()
    }

    /// Both as one, if every switch that they share opens the same ports: a stray is then still
    /// caught after one link.
    fn merged(&self, other: &Hedge, network: &Network) -> Option<Hedge> {
        if self.marker_field != other.marker_field
            || other
                .open
                .iter()
                .any(|(dpid, ports)| self.open.get(dpid).is_some_and(|own| own != ports))
        {
            return None;
        }
        let mut both = self.clone();
        both.open.extend(other.open.clone());
        both.entrances.extend(&other.entrances);
        let mut rules: BTreeMap<Dpid, usize> = BTreeMap::new();
        for (_, far) in both
            .exits(network)
            .filter(|(_, far)| both.open.contains_key(&far.dpid))
        {
            let count = rules.entry(far.dpid).or_default();
            *count += 1;
            if *count > RULES_PER_SWITCH || both.entrances.contains(&far) {
                return None;
            }
        }
        both.segments.extend(&other.segments);
        Some(both)
    }
}

/// The hedges for these legs, in groups that can be in place together.
pub(crate) fn rounds(
    network: &Network,
    markers: &Markers,
    paths: &[Path],
    segments: &[Segment],
) -> Vec<Vec<Hedge>> {
    let mut rounds: Vec<(Vec<Hedge>, Vec<Dpid>)> = Vec::new();
    let hedges = hedges(network, paths, segments);
    let size = hedges
        .iter()
        .map(|hedge| markers.path_markers(hedge.marker_field))
        .fold(HEDGES_PER_ROUND, usize::min);
    for hedge in hedges {
        let needs: Vec<Dpid> = hedge
            .catch_rules(network, &Cube::default())
            .into_iter()
            .map(|(dpid, _)| dpid)
            .collect();
        let has_room = |(round, load): &&mut (Vec<Hedge>, Vec<Dpid>)| {
            round.len() < size
                && needs.iter().all(|dpid| {
                    load.iter()
                        .chain(&needs)
                        .filter(|other| *other == dpid)
                        .count()
                        <= RULES_PER_ROUND
                })
        };
        match rounds.iter_mut().find(has_room) {
            Some((round, load)) => {
                round.push(hedge);
                load.extend(needs);
            }
            None => rounds.push((vec![hedge], needs)),
        }
    }
    rounds.into_iter().map(|(round, _)| round).collect()
}

/// As few hedges as first fit gives.
fn hedges(network: &Network, paths: &[Path], segments: &[Segment]) -> Vec<Hedge> {
    let mut alike = BTreeMap::new();
    for (at, &segment) in segments.iter().enumerate() {
        let hedge = Hedge::around(network, &paths[segment.path], segment);
        alike
            .entry((
                std::cmp::Reverse(hedge.open.len()),
                hedge.marker_field,
                hedge.open.clone(),
                hedge.entrances.clone(),
            ))
            .or_insert(hedge)
            .segments
            .push(at);
    }
    let mut hedges: Vec<Hedge> = Vec::new();
    for hedge in alike.into_values() {
        match hedges
            .iter()
            .enumerate()
            .find_map(|(at, other)| Some((at, other.merged(&hedge, network)?)))
        {
            Some((at, both)) => hedges[at] = both,
            None => hedges.push(hedge),
        }
    }
    hedges
}
