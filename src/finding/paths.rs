//! The way that a packet should take and the way that it does, in the form that is drawn.

use serde::{Deserialize, Serialize};

use crate::diagnose::{Exit, FaultyRule, onward};
use crate::forward::{Arrival, Hop, NetworkTrace};
use crate::model::{Endpoint, Network, PortNo};

/// A flood has more hops than a drawing can show.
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
    /// False with no outputs if its fate is not known.
    dropped: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Output {
    port: u32,
    /// The far end of the port's link.
    to: Option<String>,
}

impl Step {
    fn of(
        network: &Network,
        entry: Endpoint,
        ports: impl Iterator<Item = PortNo>,
        is_known: bool,
    ) -> Step {
        let output = |port: PortNo| {
            let far = network
                .destination(Endpoint {
                    dpid: entry.dpid,
                    port,
                })
                .next_switch();
            Output {
                port: port.0,
                to: far.map(|far| network.label(far)),
            }
        };
        let outputs: Vec<Output> = ports.map(output).collect();
        Step {
            switch: network.name(entry.dpid),
            in_port: entry.port.0,
            dropped: outputs.is_empty() && is_known,
            outputs,
        }
    }

    pub fn along(network: &Network, network_trace: &NetworkTrace) -> Vec<Step> {
        let step = |hop: &Hop| {
            let ports = hop
                .alternatives
                .iter()
                .flat_map(|way| &way.emissions)
                .map(|copy| copy.port);
            Step::of(
                network,
                hop.arrival.entry,
                ports,
                hop.alternatives.iter().all(|way| way.unmodelled.is_none()),
            )
        };
        network_trace
            .hops
            .iter()
            .take(MAX_STEPS)
            .map(step)
            .collect()
    }

    pub fn by_tables(network: &Network, start: Arrival) -> Vec<Step> {
        let entered = std::cell::Cell::new(0);
        Step::along(
            network,
            &NetworkTrace::of(network, start, |_| {
                entered.replace(entered.get() + 1) < MAX_STEPS
            }),
        )
    }

    /// The copies that leave the first switch, and then where the tables beyond take them.
    pub fn from_exits(
        network: &Network,
        entry: Endpoint,
        exits: &[Exit],
        faulty_rule: Option<FaultyRule>,
    ) -> Vec<Step> {
        let first = Step::of(network, entry, exits.iter().map(|exit| exit.port), true);
        [
            vec![first],
            Step::along(network, &onward(network, entry.dpid, exits, faulty_rule)),
        ]
        .concat()
    }
}
