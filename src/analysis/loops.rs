//! The forwarding loops that the tables themselves contain.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use rayon::prelude::*;

use super::classes::{Traffic, each_class};
use crate::forward::{Arrival, NetworkTrace, Trace};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId, Switch};

/// Rules among which some packet circulates.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub rules: BTreeSet<(Dpid, RuleId)>,
    /// The packet at each hop of the loop.
    pub arrivals: Vec<Arrival>,
    /// The ports at which it enters on one round.
    pub cycle: Vec<Endpoint>,
}

impl Loop {
    pub fn all_on(network_trace: &NetworkTrace) -> Vec<Loop> {
        let one = |set: Vec<usize>| {
            let hops = || set.iter().map(|&at| &network_trace.hops[at]);
            let rules = hops().flat_map(|hop| {
                hop.alternatives
                    .iter()
                    .flat_map(Trace::rules)
                    .map(|id| (hop.arrival.entry.dpid, id))
            });
            Loop {
                rules: rules.collect(),
                arrivals: hops().map(|hop| hop.arrival.clone()).collect(),
                cycle: network_trace.cycle(&set),
            }
        };
        network_trace.loops().into_iter().map(one).collect()
    }
}

/// Every loop of these packets once, and whether the search was complete.
///
/// Switches are taken out one by one, best connected first. All traffic is followed from each
/// through those that remain, so a loop is found from the first of its switches to go.
pub(crate) fn find_loops(network: &Network, packets: &Cube) -> (Vec<Loop>, bool) {
    let mut remaining: BTreeSet<Dpid> = network.switches.keys().copied().collect();
    let mut order: Vec<&Switch> = network.switches.values().collect();
    order.sort_by_cached_key(|switch| std::cmp::Reverse(network.links_of(switch.dpid).count()));
    let (mut starts, mut ranks) = (Vec::new(), BTreeMap::new());
    for (rank, switch) in order.into_iter().enumerate() {
        let links: Vec<PortNo> = network
            .links_of(switch.dpid)
            .filter(|(_, far)| remaining.contains(&far.dpid))
            .map(|(port, _)| port)
            .collect();
        if switch.usage().turns_back {
            starts.extend(links.into_iter().map(|port| (switch.dpid, vec![port])));
        } else if links.len() > 1 {
            // From the controller's port, no output is suppressed.
            starts.push((
                switch.dpid,
                [PortNo::CONTROLLER].into_iter().chain(links).collect(),
            ));
        }
        ranks.insert(switch.dpid, rank);
        remaining.remove(&switch.dpid);
    }
    let search = |(dpid, ports): (Dpid, Vec<PortNo>)| {
        let (traffic, mut found) = (
            Traffic {
                dpid,
                ports: &ports,
                packets,
            },
            Vec::new(),
        );
        let is_complete = each_class(
            network,
            &traffic,
            |other| ranks.get(&other) >= ranks.get(&dpid),
            |network_trace, _| {
                if !network_trace.loops().is_empty() {
                    // Through the switches that were left out, the loop may be larger.
                    found.extend(Loop::all_on(&NetworkTrace::of(
                        network,
                        network_trace.hops[0].arrival.clone(),
                        |_| true,
                    )));
                }
                ControlFlow::Continue(())
            },
        );
        (found, is_complete)
    };
    let (found, complete): (Vec<Vec<Loop>>, Vec<bool>) =
        starts.into_par_iter().with_max_len(1).map(search).unzip();
    let mut seen = BTreeSet::new();
    (
        found
            .into_iter()
            .flatten()
            .filter(|found| seen.insert(found.rules.clone()))
            .collect(),
        !complete.contains(&false),
    )
}
