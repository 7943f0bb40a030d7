//! The path that a packet should take and the path that it takes, as the web page draws them.

use std::cell::Cell;

use serde::{Deserialize, Serialize};

use crate::diagnose::{FaultyRule, OutputCopy, onward};
use crate::forward::{Arrival, Hop, NetworkTrace};
use crate::model::{Endpoint, Network, PortNo};

/// The most steps in one path. A flood has more hops than a drawing can show.
const MAX_STEPS: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Paths {
    pub expected: Vec<Step>,
    pub observed: Vec<Step>,
}

/// A packet at one switch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    switch: String,
    in_port: u32,
    outputs: Vec<Output>,
    /// If this is false and there are no outputs, nobody knows what happens to the packet.
    dropped: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Output {
    port: u32,
    /// The far end of the port's link.
    to: Option<String>,
}

impl Step {
    fn new(network: &Network, entry: Endpoint, ports: impl Iterator<Item = PortNo>) -> Step {
        let mut outputs = Vec::new();
        for port in ports {
            let far_end = network
                .destination(Endpoint { port, ..entry })
                .next_switch();
            outputs.push(Output {
                port: port.0,
                to: far_end.map(|end| network.label(end)),
            });
        }
        Step {
            switch: network.name(entry.dpid),
            in_port: entry.port.0,
            dropped: outputs.is_empty(),
            outputs,
        }
    }

    fn of_hop(network: &Network, hop: &Hop) -> Step {
        let copies = hop.alternatives.iter().flat_map(|trace| &trace.emissions);
        let mut step = Step::new(network, hop.arrival.entry, copies.map(|copy| copy.port));
        if hop
            .alternatives
            .iter()
            .any(|trace| trace.unmodelled.is_some())
        {
            step.dropped = false;
        }
        step
    }

    /// Returns the steps of a network trace.
    pub fn along(network: &Network, trace: &NetworkTrace) -> Vec<Step> {
        let hops = trace.hops.iter().take(MAX_STEPS);
        hops.map(|hop| Step::of_hop(network, hop)).collect()
    }

    /// Returns the steps that the tables predict for a packet.
    pub fn by_tables(network: &Network, start: Arrival) -> Vec<Step> {
        let links_crossed = Cell::new(0);
        let trace = NetworkTrace::of(network, start, |_| {
            links_crossed.set(links_crossed.get() + 1);
            links_crossed.get() <= MAX_STEPS
        });
        Step::along(network, &trace)
    }

    /// Returns the steps of a packet whose copies leave the first switch by `exits`. The tables
    /// predict the rest.
    pub fn from_copies(
        network: &Network,
        entry: Endpoint,
        exits: &[OutputCopy],
        faulty_rule: Option<FaultyRule>,
    ) -> Vec<Step> {
        let mut steps = vec![Step::new(
            network,
            entry,
            exits.iter().map(|exit| exit.port),
        )];
        let rest = onward(network, entry.dpid, exits, faulty_rule);
        steps.extend(Step::along(network, &rest));
        steps
    }
}
