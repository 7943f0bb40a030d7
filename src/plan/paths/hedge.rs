//! Makes the catch rules for Hedge.
//!
//! A hedge is a set of catch rules for one marker. It lets the marker cross the links of some
//! segments, and catches it on every other link out of their switches. So a misrouted probe is
//! caught after one link.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::{Path, Segment};
use crate::header::{Cube, Field};
use crate::model::{Dpid, Endpoint, Network, PortNo, Rule};
use crate::plan::{MarkerField, Markers};

/// Two hedges are merged only if no switch then needs more catch rules than this.
const MAX_RULES_PER_MERGED_HEDGE: usize = 2;
/// The most hedges that are installed at a time. Each has a marker of its own.
const MAX_HEDGES_PER_ROUND: usize = 3;
/// The most rules that the hedges of one round put on a switch.
const MAX_RULES_PER_ROUND: usize = 6;

#[derive(Clone, Debug)]
pub(crate) struct Hedge {
    pub marker_field: MarkerField,
    /// For each switch that forwards the probes, the ports that they may leave by uncaught.
    allowed_exits: BTreeMap<Dpid, BTreeSet<PortNo>>,
    /// The link ports at which probes are injected. No catch rule may match those ports.
    injection_ports: BTreeSet<Endpoint>,
    /// The segments that use this hedge, as indices into the list of segments.
    pub segments: Vec<usize>,
}

impl Hedge {
    /// The hedge around one segment. Its list of segments is still empty.
    fn around(network: &Network, path: &Path, segment: Segment) -> Hedge {
        let mut allowed_exits: BTreeMap<Dpid, BTreeSet<PortNo>> = BTreeMap::new();
        for index in segment.hops(network, path).passing {
            let entry = path.hops[index].arrival.entry;
            allowed_exits.entry(entry.dpid).or_default();
            if index != segment.start
                && let Some(exit) = network.origin(entry)
            {
                let ports = allowed_exits.entry(exit.dpid).or_default();
                ports.insert(exit.port);
            }
        }
        let mut injection_ports = BTreeSet::new();
        let start = path.hops[segment.start].arrival.entry;
        if network.has_link(start) {
            injection_ports.insert(start);
        }
        Hedge {
            marker_field: path.marker_field,
            allowed_exits,
            injection_ports,
            segments: Vec::new(),
        }
    }

    fn passes_through(&self, dpid: Dpid) -> bool {
        self.allowed_exits.contains_key(&dpid)
    }

    /// Every link out of a switch that forwards the probes, as its exit and its entry.
    pub fn links(&self, network: &Network) -> impl Iterator<Item = (Endpoint, Endpoint)> {
        let switches = self.allowed_exits.keys();
        switches.flat_map(|&dpid| network.links_from(dpid))
    }

    /// Those of the links at whose entry a probe is caught.
    pub fn catching_links(&self, network: &Network) -> impl Iterator<Item = (Endpoint, Endpoint)> {
        self.links(network)
            .filter(|(exit, _)| !self.allowed_exits[&exit.dpid].contains(&exit.port))
    }

    /// The hedge's rules for this marker, each with the switch on which to install it.
    pub fn catch_rules(&self, network: &Network, marker: &Cube) -> Vec<(Dpid, Rule)> {
        let mut matches = BTreeSet::new();
        for (_, entry) in self.catching_links(network) {
            let mut cube = marker.clone();
            // A switch on the path must let the probe in by the path's own port.
            if self.passes_through(entry.dpid) {
                cube = cube.with(Field::InPort, entry.port.into());
            }
            matches.insert((entry.dpid, cube));
        }
        Markers::catch_rules_for(matches)
    }

    /// One hedge that serves for both. That is possible only if the two allow the same exits on
    /// every switch that they share, so that a misrouted probe is still caught after one link.
    fn merged(&self, other: &Hedge, network: &Network) -> Option<Hedge> {
        let exits_differ = other.allowed_exits.iter().any(|(dpid, ports)| {
            let own = self.allowed_exits.get(dpid);
            own.is_some_and(|own| own != ports)
        });
        if self.marker_field != other.marker_field || exits_differ {
            return None;
        }
        let mut both = self.clone();
        both.allowed_exits.extend(other.allowed_exits.clone());
        both.injection_ports.extend(&other.injection_ports);
        let mut rule_counts: BTreeMap<Dpid, usize> = BTreeMap::new();
        for (_, entry) in both.catching_links(network) {
            if !both.passes_through(entry.dpid) {
                continue;
            }
            let count = rule_counts.entry(entry.dpid).or_default();
            *count += 1;
            if *count > MAX_RULES_PER_MERGED_HEDGE || both.injection_ports.contains(&entry) {
                return None;
            }
        }
        both.segments.extend(&other.segments);
        Some(both)
    }
}

/// Hedges that are installed together.
#[derive(Default)]
struct Round {
    hedges: Vec<Hedge>,
    rule_counts: BTreeMap<Dpid, usize>,
}

impl Round {
    fn has_room_for(&self, needed: &BTreeMap<Dpid, usize>) -> bool {
        needed.iter().all(|(dpid, count)| {
            self.rule_counts.get(dpid).unwrap_or(&0) + count <= MAX_RULES_PER_ROUND
        })
    }
}

/// Makes the hedges for these segments, and groups them into rounds that can be installed together.
pub(crate) fn rounds(
    network: &Network,
    markers: &Markers,
    paths: &[Path],
    segments: &[Segment],
) -> Vec<Vec<Hedge>> {
    let hedges = hedges(network, paths, segments);
    let mut max_hedges = MAX_HEDGES_PER_ROUND;
    for hedge in &hedges {
        max_hedges = max_hedges.min(markers.path_marker_count(hedge.marker_field));
    }
    let mut rounds: Vec<Round> = Vec::new();
    for hedge in hedges {
        let mut needed: BTreeMap<Dpid, usize> = BTreeMap::new();
        for (dpid, _) in hedge.catch_rules(network, &Cube::default()) {
            *needed.entry(dpid).or_default() += 1;
        }
        let with_room = rounds
            .iter_mut()
            .find(|round| round.hedges.len() < max_hedges && round.has_room_for(&needed));
        let Some(round) = with_room else {
            rounds.push(Round {
                hedges: vec![hedge],
                rule_counts: needed,
            });
            continue;
        };
        round.hedges.push(hedge);
        for (dpid, count) in needed {
            *round.rule_counts.entry(dpid).or_default() += count;
        }
    }
    rounds.into_iter().map(|round| round.hedges).collect()
}

/// Makes a hedge for each segment, and merges each into the first earlier one that it fits.
fn hedges(network: &Network, paths: &[Path], segments: &[Segment]) -> Vec<Hedge> {
    // Equal hedges are joined at once. The key also puts the longest first, which merges best.
    let mut distinct = BTreeMap::new();
    for (index, &segment) in segments.iter().enumerate() {
        let hedge = Hedge::around(network, &paths[segment.path], segment);
        let key = (
            Reverse(hedge.allowed_exits.len()),
            hedge.marker_field,
            hedge.allowed_exits.clone(),
            hedge.injection_ports.clone(),
        );
        distinct.entry(key).or_insert(hedge).segments.push(index);
    }
    let mut hedges = Vec::new();
    for hedge in distinct.into_values() {
        merge_into(&mut hedges, hedge, network);
    }
    hedges
}

fn merge_into(hedges: &mut Vec<Hedge>, new: Hedge, network: &Network) {
    for hedge in hedges.iter_mut() {
        if let Some(both) = hedge.merged(&new, network) {
            *hedge = both;
            return;
        }
    }
    hedges.push(new);
}
