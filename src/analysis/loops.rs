//! Finds the forwarding loops that the tables contain.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use rayon::prelude::*;

use super::classes::{Traffic, each_class};
use crate::forward::{Arrival, NetworkTrace, Trace};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleRef, Switch};

/// Rules among which some packet circulates.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub rules: BTreeSet<RuleRef>,
    /// The packet at each hop of the loop.
    pub arrivals: Vec<Arrival>,
    /// The ports by which the packet enters on one round.
    pub cycle: Vec<Endpoint>,
}

impl Loop {
    /// Returns the loops of one network trace.
    pub fn all_on(trace: &NetworkTrace) -> Vec<Loop> {
        trace
            .loops()
            .iter()
            .map(|hops| Loop::of(trace, hops))
            .collect()
    }

    fn of(trace: &NetworkTrace, hops: &[usize]) -> Loop {
        let mut rules = BTreeSet::new();
        let mut arrivals = Vec::new();
        for &index in hops {
            let hop = &trace.hops[index];
            for id in hop.alternatives.iter().flat_map(Trace::rules) {
                rules.insert((hop.arrival.entry.dpid, id));
            }
            arrivals.push(hop.arrival.clone());
        }
        Loop {
            rules,
            arrivals,
            cycle: trace.cycle(hops),
        }
    }
}

/// Returns every loop of these packets once, and whether the search was complete.
///
/// The switches are ranked, best connected first. From each switch, traffic is followed only
/// through that switch and those after it. So a loop is found from the first of its switches.
pub(crate) fn find_loops(network: &Network, packets: &Cube) -> (Vec<Loop>, bool) {
    let mut switches: Vec<&Switch> = network.switches.values().collect();
    switches.sort_by_cached_key(|switch| Reverse(network.links_of(switch.dpid).count()));
    let search = LoopSearch {
        network,
        packets,
        ranks: switches.iter().map(|switch| switch.dpid).zip(0..).collect(),
    };
    let starts: Vec<Start> = switches
        .iter()
        .flat_map(|switch| search.starts(switch))
        .collect();
    let results: Vec<FoundLoops> = starts
        .par_iter()
        .with_max_len(1)
        .map(|start| search.run(start))
        .collect();

    let is_complete = results.iter().all(|result| result.is_complete);
    let mut loops: Vec<Loop> = results
        .into_iter()
        .flat_map(|result| result.loops)
        .collect();
    let mut seen = BTreeSet::new();
    loops.retain(|found| seen.insert(found.rules.clone()));
    (loops, is_complete)
}

struct LoopSearch<'a> {
    network: &'a Network,
    packets: &'a Cube,
    ranks: BTreeMap<Dpid, usize>,
}

/// Ports of one switch from which traffic is followed.
struct Start {
    dpid: Dpid,
    ports: Vec<PortNo>,
}

struct FoundLoops {
    loops: Vec<Loop>,
    is_complete: bool,
}

impl LoopSearch<'_> {
    /// Whether traffic that starts at one switch is followed into another.
    fn is_followed(&self, start: Dpid, other: Dpid) -> bool {
        self.ranks.get(&other) >= self.ranks.get(&start)
    }

    fn starts(&self, switch: &Switch) -> Vec<Start> {
        let dpid = switch.dpid;
        let links = self.network.links_of(dpid);
        let mut ports: Vec<PortNo> = links
            .filter(|(_, far)| self.is_followed(dpid, far.dpid))
            .map(|(port, _)| port)
            .collect();
        if switch.usage().turns_back {
            return ports
                .into_iter()
                .map(|port| Start {
                    dpid,
                    ports: vec![port],
                })
                .collect();
        }
        // A loop must leave this switch by another link than it came in by.
        if ports.len() < 2 {
            return Vec::new();
        }
        // No output is suppressed for a packet that enters by the controller's port.
        ports.insert(0, PortNo::CONTROLLER);
        vec![Start { dpid, ports }]
    }

    fn run(&self, start: &Start) -> FoundLoops {
        let traffic = Traffic {
            dpid: start.dpid,
            ports: &start.ports,
            packets: self.packets,
        };
        let mut loops = Vec::new();
        let search = each_class(
            self.network,
            &traffic,
            |other| self.is_followed(start.dpid, other),
            |trace, _| {
                if !trace.loops().is_empty() {
                    // The loop may also run through the switches that were left out.
                    let packet = trace.hops[0].arrival.clone();
                    let whole = NetworkTrace::of(self.network, packet, |_| true);
                    loops.extend(Loop::all_on(&whole));
                }
                ControlFlow::Continue(())
            },
        );
        FoundLoops {
            loops,
            is_complete: search.is_ok(),
        }
    }
}
