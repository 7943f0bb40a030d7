//! Follows one packet through the whole network. The result is a graph of hops, in which a cycle
//! is a forwarding loop.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use petgraph::graphmap::DiGraphMap;

use super::arrival::ArrivalKey;
use super::tunnel::TunnelState;
use super::{Arrival, Trace, Unmodelled, traces};
use crate::model::{Dpid, Endpoint, Network, Switch};

/// The most hops of one trace, counting every copy. No working network needs as many.
const MAX_HOPS: usize = 10_000;

/// One packet at one switch.
#[derive(Clone, Debug)]
pub(crate) struct Hop {
    pub arrival: Arrival,
    /// The switch does any one of these.
    pub alternatives: Vec<Trace>,
    /// For each alternative and each of its copies, the index of the hop that the copy makes next.
    /// `None` if the copy is not followed to another switch.
    pub next: Vec<Vec<Option<usize>>>,
}

impl Hop {
    /// Returns the indices of the hops that copies can make next.
    pub fn successors(&self) -> impl Iterator<Item = usize> {
        self.next.iter().flatten().flatten().copied()
    }

    /// Returns the ports of those copies of one alternative that make no further hop.
    pub fn deliveries(&self, alternative: usize) -> impl Iterator<Item = Endpoint> {
        let dpid = self.arrival.entry.dpid;
        let copies = self.alternatives[alternative].emissions.iter();
        copies
            .zip(&self.next[alternative])
            .filter(|(_, next)| next.is_none())
            .map(move |(copy, _)| Endpoint {
                dpid,
                port: copy.port,
            })
    }
}

/// The hops of one packet and its copies.
#[derive(Clone, Debug, Default)]
pub(crate) struct NetworkTrace {
    /// The hops, in the order in which they are first reached.
    pub hops: Vec<Hop>,
    /// Whether hops were left out at the limit.
    pub is_cut_short: bool,
    /// For each port, the first hop that enters by it.
    first_by_port: BTreeMap<Endpoint, usize>,
    /// The hops at ports that were entered more than once. Only there is it worth building keys.
    by_key: HashMap<ArrivalKey, usize>,
}

impl NetworkTrace {
    /// Predicts what the tables do with a packet. Copies are followed only into the switches for
    /// which `enters` holds.
    pub fn of(network: &Network, start: Arrival, enters: impl Fn(Dpid) -> bool) -> NetworkTrace {
        NetworkTrace::with(network, [start], enters, |switch, arrival| {
            traces(switch, &arrival.header)
        })
    }

    /// Does the same for several packets, and asks `forward` in place of the tables.
    pub fn with(
        network: &Network,
        starts: impl IntoIterator<Item = Arrival>,
        enters: impl Fn(Dpid) -> bool,
        forward: impl Fn(&Switch, &Arrival) -> Vec<Trace>,
    ) -> NetworkTrace {
        let mut trace = NetworkTrace::default();
        for start in starts {
            trace.add_hop(start);
        }
        let mut index = 0;
        while let Some(Hop { arrival, .. }) = trace.hops.get(index) {
            let alternatives = match network.switches.get(&arrival.entry.dpid) {
                Some(switch) => forward(switch, arrival),
                None => Vec::new(),
            };
            trace.set_alternatives(network, index, alternatives, |next| {
                enters(next.entry.dpid).then_some(next)
            });
            index += 1;
        }
        trace
    }

    /// Returns the index of the hop for an arrival, or `None` at the limit. If the hop is new, it
    /// has no alternatives until [`NetworkTrace::set_alternatives`] is called for it.
    pub fn add_hop(&mut self, arrival: Arrival) -> Option<usize> {
        let new_index = self.hops.len();
        let mut index = *self.first_by_port.entry(arrival.entry).or_insert(new_index);
        if index < new_index {
            self.by_key.insert(self.hops[index].arrival.key(), index);
            index = *self.by_key.entry(arrival.key()).or_insert(new_index);
        }
        if index == MAX_HOPS {
            self.is_cut_short = true;
            return None;
        }
        if index == new_index {
            self.hops.push(Hop {
                arrival,
                alternatives: Vec::new(),
                next: Vec::new(),
            });
        }
        Some(index)
    }

    /// Records what the switch does at a hop, and adds the hops that its copies make next. `admit`
    /// may change each of those arrivals, or return `None` so that it is not followed.
    ///
    /// If a tunnel may change what the switch does, the hop is recorded as unmodelled instead.
    pub fn set_alternatives(
        &mut self,
        network: &Network,
        index: usize,
        mut alternatives: Vec<Trace>,
        admit: impl Fn(Arrival) -> Option<Arrival>,
    ) {
        let arrival = self.hops[index].arrival.clone();
        if arrival.tunnel != TunnelState::Unused
            && network
                .switches
                .get(&arrival.entry.dpid)
                .is_some_and(|switch| arrival.tunnel.affects(switch))
        {
            alternatives = vec![Trace {
                unmodelled: Some(Unmodelled::Tunnel),
                ..Trace::default()
            }];
        }
        let mut next = Vec::with_capacity(alternatives.len());
        for alternative in &alternatives {
            let mut next_hops = Vec::with_capacity(alternative.emissions.len());
            for copy in &alternative.emissions {
                let followed = match arrival.next(network, copy) {
                    Some(far) if !network.is_tap(far.entry.dpid) => admit(far),
                    _ => None,
                };
                next_hops.push(followed.and_then(|far| self.add_hop(far)));
            }
            next.push(next_hops);
        }
        self.hops[index].alternatives = alternatives;
        self.hops[index].next = next;
    }

    /// Returns the edge ports and controller ports that may get a copy.
    pub fn deliveries(&self) -> BTreeSet<Endpoint> {
        let mut ends = BTreeSet::new();
        for hop in &self.hops {
            for alternative in 0..hop.alternatives.len() {
                ends.extend(hop.deliveries(alternative));
            }
        }
        ends
    }

    /// Whether some copy could not be followed to its end.
    pub fn is_uncertain(&self) -> bool {
        let mut traces = self.hops.iter().flat_map(|hop| &hop.alternatives);
        self.is_cut_short || traces.any(|trace| trace.unmodelled.is_some())
    }

    /// Returns each set of hops among which a copy circulates, as sorted indices.
    pub fn loops(&self) -> Vec<Vec<usize>> {
        // A cycle needs an edge that leads back. Most traces have none.
        if self.edges().all(|(from, to)| from < to) {
            return Vec::new();
        }
        let graph = DiGraphMap::<usize, ()>::from_edges(self.edges());
        let mut sets = petgraph::algo::kosaraju_scc(&graph);
        sets.retain(|set| set.len() > 1 || graph.contains_edge(set[0], set[0]));
        for set in &mut sets {
            set.sort_unstable();
        }
        sets
    }

    fn edges(&self) -> impl Iterator<Item = (usize, usize)> {
        let hops = self.hops.iter().enumerate();
        hops.flat_map(|(from, hop)| hop.successors().map(move |to| (from, to)))
    }

    /// Returns the ports by which a copy enters on one round of a loop. `set` is one of the sets
    /// that [`NetworkTrace::loops`] returns.
    pub fn cycle(&self, set: &[usize]) -> Vec<Endpoint> {
        let mut round = Vec::new();
        let mut next = set.first().copied();
        while let Some(index) = next {
            if let Some(start) = round.iter().position(|&earlier| earlier == index) {
                round.drain(..start);
                break;
            }
            round.push(index);
            next = self.hops[index]
                .successors()
                .find(|successor| set.contains(successor));
        }
        round
            .into_iter()
            .map(|index| self.hops[index].arrival.entry)
            .collect()
    }
}
