//! One packet through the whole network: a graph of hops, in which a cycle is a forwarding loop.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use petgraph::graphmap::DiGraphMap;

use super::{Emission, Rewrite, Trace, traces};
use crate::header::{Field, Header, frame};
use crate::model::{Dpid, Endpoint, Network, PortNo, Switch};

/// More hops than any sound network has, counting every copy.
const MAX_HOPS: usize = 10_000;

/// A packet as it enters a switch.
#[derive(Clone, Debug)]
pub(crate) struct Arrival {
    pub entry: Endpoint,
    pub header: Header,
    /// From the packet as it started its journey.
    pub rewrite: Rewrite,
}

impl Arrival {
    pub fn new(entry: Endpoint, header: Header) -> Arrival {
        let header = header
            .with(Field::InPort, entry.port.into())
            .with(Field::InPhyPort, entry.port.into());
        Arrival {
            entry,
            header,
            rewrite: Rewrite::default(),
        }
    }

    /// Where a copy goes next, if it leaves by a link.
    pub fn next(&self, network: &Network, copy: &Emission) -> Option<Arrival> {
        let entry = network
            .destination(Endpoint {
                dpid: self.entry.dpid,
                port: copy.port,
            })
            .far_end()?;
        let crossing = Rewrite::crossing_to(entry.port);
        Some(Arrival {
            entry,
            header: crossing.apply(&copy.header),
            rewrite: self.rewrite.then(&copy.rewrite).then(&crossing),
        })
    }

    /// Equal for two arrivals that a switch treats alike. A loop is one even if its TTL ends it.
    pub fn identity(&self) -> (Endpoint, Vec<u8>) {
        (
            self.entry,
            frame::build(
                &self
                    .header
                    .clone()
                    .with(Field::IpTtl, 0)
                    .with(Field::MplsTtl, 0),
                &[],
            ),
        )
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Hop {
    pub arrival: Arrival,
    /// Any one of these may happen.
    pub alternatives: Vec<Trace>,
    /// For each way and each of its copies, the hop that it makes next.
    pub next: Vec<Vec<Option<usize>>>,
}

impl Hop {
    pub fn successors(&self) -> impl Iterator<Item = usize> {
        self.next.iter().flatten().flatten().copied()
    }

    /// The ports by which copies leave the journey on this way.
    pub fn deliveries(&self, way: usize) -> impl Iterator<Item = Endpoint> {
        let last = self.alternatives[way]
            .emissions
            .iter()
            .zip(&self.next[way])
            .filter(|(_, next)| next.is_none());
        last.map(|(copy, _)| Endpoint {
            dpid: self.arrival.entry.dpid,
            port: copy.port,
        })
    }
}

/// Hops in the order they are first reached.
#[derive(Clone, Debug, Default)]
pub(crate) struct NetworkTrace {
    pub hops: Vec<Hop>,
    /// Whether hops were left out at the limit.
    pub is_cut_short: bool,
    /// For each port, the first hop to enter by it. Only when a second does need their packets be compared.
    first: BTreeMap<Endpoint, usize>,
    known: HashMap<(Endpoint, Vec<u8>), usize>,
}

impl NetworkTrace {
    /// What the tables do with a packet. Copies to a switch that fails `enters` are not followed.
    pub fn of(network: &Network, start: Arrival, enters: impl Fn(Dpid) -> bool) -> NetworkTrace {
        NetworkTrace::with(network, [start], enters, |switch, arrival| {
            traces(switch, &arrival.header)
        })
    }

    /// The same for several packets, with `alternatives` in place of the tables.
    pub fn with(
        network: &Network,
        starts: impl IntoIterator<Item = Arrival>,
        enters: impl Fn(Dpid) -> bool,
        alternatives: impl Fn(&Switch, &Arrival) -> Vec<Trace>,
    ) -> NetworkTrace {
        let mut network_trace = NetworkTrace::default();
        for start in starts {
            network_trace.add_hop(start);
        }
        for at in 0.. {
            let Some(Hop { arrival, .. }) = network_trace.hops.get(at) else {
                break;
            };
            let alternatives = network
                .switches
                .get(&arrival.entry.dpid)
                .map(|switch| alternatives(switch, arrival))
                .unwrap_or_default();
            network_trace.set_alternatives(network, at, alternatives, |next| {
                enters(next.entry.dpid).then_some(next)
            });
        }
        network_trace
    }

    /// The hop that an arrival makes. A new one has no ways until it is settled.
    pub fn add_hop(&mut self, arrival: Arrival) -> Option<usize> {
        let count = self.hops.len();
        let mut at = *self.first.entry(arrival.entry).or_insert(count);
        if at < count {
            self.known.insert(self.hops[at].arrival.identity(), at);
            at = *self.known.entry(arrival.identity()).or_insert(count);
        }
        if at == MAX_HOPS {
            self.is_cut_short = true;
            return None;
        }
        self.hops.extend((at == count).then(|| Hop {
            arrival,
            alternatives: Vec::new(),
            next: Vec::new(),
        }));
        Some(at)
    }

    /// Gives a hop its ways, and reaches the hops that they lead to, as `admit` leaves them.
    pub fn set_alternatives(
        &mut self,
        network: &Network,
        at: usize,
        alternatives: Vec<Trace>,
        admit: impl Fn(Arrival) -> Option<Arrival>,
    ) {
        let from = self.hops[at].arrival.clone();
        let mut follow = |copy: &Emission| {
            self.add_hop(
                from.next(network, copy)
                    .filter(|next| !network.is_tap(next.entry.dpid))
                    .and_then(&admit)?,
            )
        };
        let next = alternatives
            .iter()
            .map(|way| way.emissions.iter().map(&mut follow).collect())
            .collect();
        (self.hops[at].alternatives, self.hops[at].next) = (alternatives, next);
    }

    /// Edge ports and controllers that may get a copy.
    pub fn deliveries(&self) -> BTreeSet<Endpoint> {
        self.hops
            .iter()
            .flat_map(|hop| (0..hop.alternatives.len()).flat_map(|way| hop.deliveries(way)))
            .collect()
    }

    /// Whether some copy met something that the model cannot follow.
    pub fn is_uncertain(&self) -> bool {
        self.is_cut_short
            || self
                .hops
                .iter()
                .flat_map(|hop| &hop.alternatives)
                .any(|way| way.unmodelled.is_some())
    }

    /// Each set of hops among which a copy circulates.
    pub fn loops(&self) -> Vec<Vec<usize>> {
        let steps = || {
            self.hops
                .iter()
                .enumerate()
                .flat_map(|(at, hop)| hop.successors().map(move |next| (at, next)))
        };
        if steps().all(|(at, next)| at < next) {
            return Vec::new();
        }
        let graph = DiGraphMap::<usize, ()>::from_edges(steps());
        let mut sets = petgraph::algo::kosaraju_scc(&graph);
        sets.retain(|set| set.len() > 1 || graph.contains_edge(set[0], set[0]));
        sets.iter_mut().for_each(|set| set.sort_unstable());
        sets
    }

    /// The ports at which a copy enters on one round of a loop.
    pub fn cycle(&self, set: &[usize]) -> Vec<Endpoint> {
        let mut round = Vec::from_iter(set.first().copied());
        while let Some(next) = round
            .last()
            .and_then(|&at| self.hops[at].successors().find(|next| set.contains(next)))
        {
            if let Some(start) = round.iter().position(|&at| at == next) {
                round.drain(..start);
                break;
            }
            round.push(next);
        }
        round
            .into_iter()
            .map(|at| self.hops[at].arrival.entry)
            .collect()
    }
}

impl Emission {
    /// A copy that was seen, and not derived from the tables.
    pub fn seen(port: PortNo, header: Header) -> Emission {
        Emission {
            port,
            header,
            rewrite: Rewrite::default(),
            max_len: u16::MAX,
            controller_id: 0,
        }
    }
}
