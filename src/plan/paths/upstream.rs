//! Finds where to inject a packet so that it comes to a given switch from as far away as possible.

use std::collections::{BTreeMap, BTreeSet};

use crate::forward::{Arrival, Trace, traces};
use crate::header::Header;
use crate::model::{Dpid, Endpoint, Network, PortNo, Switch};
use crate::plan::SwitchPlan;

/// The most switches that are searched for one packet.
const MAX_SWITCHES: usize = 64;

/// The ports at which to inject a packet so that it comes to the switch of `entry`: that port
/// itself, and the furthest port upstream on each branch. Only switches that have a plan are used.
pub(super) fn starting_ports(
    network: &Network,
    plans: &BTreeMap<Dpid, SwitchPlan>,
    entry: Endpoint,
    header: &Header,
) -> Vec<Endpoint> {
    let mut starts = vec![entry];
    let mut seen = BTreeSet::from([entry.dpid]);
    let mut pending = vec![entry];
    while let Some(current) = pending.pop() {
        let upstream: Vec<Endpoint> = network
            .links_of(current.dpid)
            .map(|(_, exit)| exit)
            .filter(|exit| !seen.contains(&exit.dpid) && plans.contains_key(&exit.dpid))
            .filter_map(|exit| entry_that_leads_to(network, exit, header))
            .take(MAX_SWITCHES.saturating_sub(seen.len()))
            .collect();
        if upstream.is_empty() && current != entry {
            starts.push(current);
        }
        for earlier in upstream {
            if seen.insert(earlier.dpid) {
                pending.push(earlier);
            }
        }
    }
    starts
}

/// A port by which the packet can enter the switch of `exit`, such that it leaves by `exit`.
fn entry_that_leads_to(network: &Network, exit: Endpoint, header: &Header) -> Option<Endpoint> {
    let dpid = exit.dpid;
    let switch = network.switches.get(&dpid)?;
    let mut entries = Vec::new();
    for &port in switch.ports.keys() {
        if switch.admits(port) {
            entries.push(Endpoint { dpid, port });
        }
    }
    // Edge ports are best, since Hedge never has a catch rule for them.
    entries.sort_by_key(|&entry| network.has_link(entry));
    // If no rule matches on the ingress port, the first port shows what all the others would.
    let tries = if switch.matches_in_port() {
        entries.len()
    } else {
        1
    };
    let mut tried = entries.iter().copied().take(tries);
    let first = tried.find(|&entry| outputs_to(&trace_from(switch, entry, header), exit.port))?;
    // A port to which the rules also output would hide that output, so another is preferred.
    let better = entries.into_iter().find(|&entry| {
        let trace = trace_from(switch, entry, header);
        !trace.skipped_output_to_in_port && outputs_to(&trace, exit.port)
    });
    Some(better.unwrap_or(first))
}

fn trace_from(switch: &Switch, entry: Endpoint, header: &Header) -> Trace {
    let arrival = Arrival::new(entry, header.clone());
    traces(switch, &arrival.header).swap_remove(0)
}

fn outputs_to(trace: &Trace, port: PortNo) -> bool {
    trace.emissions.iter().any(|copy| copy.port == port)
}
