//! Works out what a fault does to traffic, by following the copies through the other switches.

use std::collections::BTreeSet;

use super::output_copy::{OutputCopy, is_part_of, same_copies};
use crate::forward::{Arrival, Emission, NetworkTrace, Trace, traces};
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId, Switch};

/// What a fault does to the traffic that meets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Effect {
    /// The traffic does not arrive.
    Drop,
    /// The traffic goes round a loop.
    Loop,
    /// The traffic arrives by another path.
    Detour,
    /// The traffic reaches a port that it should not.
    Leak,
    /// The traffic arrives with another header.
    Rewrite,
    /// The traffic happens to be forwarded as it should be.
    None,
}

/// The rule at which a probe went wrong. A copy that comes back to it will go wrong the same way.
#[derive(Clone, Copy)]
pub(crate) struct FaultyRule {
    /// `None` for the table miss.
    pub rule: Option<RuleId>,
    /// The port by which the probe entered the switch.
    pub in_port: PortNo,
}

impl FaultyRule {
    /// What the rule does with another packet, given that `exits` are what it did with the probe.
    fn repeat(self, exits: &[OutputCopy], arrival: &Arrival) -> Trace {
        let mut trace = Trace::default();
        for exit in exits {
            let port = if exit.port == self.in_port {
                // The rule sent the probe back out of its ingress port, and will do so again.
                arrival.entry.port
            } else if exit.port == arrival.entry.port {
                // An ordinary output to the ingress port sends nothing.
                continue;
            } else {
                exit.port
            };
            let header = exit.header.as_ref().unwrap_or(&arrival.header);
            trace.emissions.push(Emission::seen(port, header.clone()));
        }
        trace
    }
}

fn next_switch(network: &Network, dpid: Dpid, port: PortNo) -> Option<Endpoint> {
    network.destination(Endpoint { dpid, port }).next_switch()
}

/// Follows the copies that leave a switch through the tables of the switches after it.
pub(crate) fn onward(
    network: &Network,
    dpid: Dpid,
    exits: &[OutputCopy],
    faulty_rule: Option<FaultyRule>,
) -> NetworkTrace {
    let mut starts = Vec::new();
    for exit in exits {
        if let Some(entry) = next_switch(network, dpid, exit.port)
            && let Some(header) = &exit.header
        {
            starts.push(Arrival::new(entry, header.clone()));
        }
    }
    NetworkTrace::with(
        network,
        starts,
        |_| true,
        |switch: &Switch, arrival: &Arrival| {
            let mut alternatives = traces(switch, &arrival.header);
            if switch.dpid == dpid
                && let Some(faulty) = faulty_rule
                && let Some(trace) = alternatives.first_mut()
                && trace
                    .lookups
                    .iter()
                    .any(|lookup| lookup.rule == faulty.rule)
            {
                *trace = faulty.repeat(exits, arrival);
            }
            alternatives
        },
    )
}

/// Where the copies that leave a switch end up.
struct Outcome {
    /// The edge ports and controllers that get a copy.
    delivered: BTreeSet<Endpoint>,
    dropped_at: BTreeSet<Dpid>,
    cycle: Option<Vec<Endpoint>>,
    /// Whether some copy meets something that is not modelled.
    is_uncertain: bool,
}

impl Outcome {
    fn of(
        network: &Network,
        dpid: Dpid,
        exits: &[OutputCopy],
        faulty_rule: Option<FaultyRule>,
    ) -> Outcome {
        let network_trace = onward(network, dpid, exits, faulty_rule);
        let mut delivered = network_trace.deliveries();
        for &OutputCopy { port, .. } in exits {
            if next_switch(network, dpid, port).is_none() {
                delivered.insert(Endpoint { dpid, port });
            }
        }
        let mut dropped_at = BTreeSet::new();
        for hop in &network_trace.hops {
            if hop
                .alternatives
                .iter()
                .all(|trace| trace.emissions.is_empty())
            {
                dropped_at.insert(hop.arrival.entry.dpid);
            }
        }
        let loops = network_trace.loops();
        Outcome {
            delivered,
            dropped_at,
            cycle: loops.first().map(|hops| network_trace.cycle(hops)),
            is_uncertain: network_trace.is_uncertain(),
        }
    }

    /// The effect on traffic that has this outcome in place of `expected`.
    fn compared_with(&self, expected: &Outcome) -> Effect {
        if self.is_uncertain || expected.is_uncertain {
            return Effect::Detour;
        }
        // A probe for an address that no host has is dropped in both cases. It is a detour only if
        // the probe still gets as far as it should.
        if self.delivered.is_empty() && self.dropped_at != expected.dropped_at {
            return Effect::Drop;
        }
        if self.delivered == expected.delivered {
            return Effect::Detour;
        }
        // Traffic that goes to a controller instead of its destination is lost, not leaked.
        let mut extra = self.delivered.difference(&expected.delivered);
        if extra.all(|end| end.port == PortNo::CONTROLLER) {
            Effect::Drop
        } else {
            Effect::Leak
        }
    }
}

/// Compares the copies that should leave a switch with those that do. For a loop it also returns
/// the ports on the loop.
///
/// The `expected` copies are followed through the `intended` network, and the `observed` copies
/// through the `actual` one.
pub(crate) fn effect(
    [intended, actual]: [&Network; 2],
    dpid: Dpid,
    expected: &[OutputCopy],
    observed: &[OutputCopy],
    faulty_rule: Option<FaultyRule>,
) -> (Effect, Vec<Endpoint>) {
    if same_copies(expected, observed) {
        return (Effect::None, Vec::new());
    }
    let expected_outcome = Outcome::of(intended, dpid, expected, None);
    let outcome = Outcome::of(actual, dpid, observed, faulty_rule);
    if expected_outcome.cycle.is_none()
        && let Some(cycle) = outcome.cycle
    {
        return (Effect::Loop, cycle);
    }
    let leaves_by_wrong_edge_port = observed.iter().any(|&OutputCopy { port, .. }| {
        port != PortNo::CONTROLLER
            && next_switch(actual, dpid, port).is_none()
            && !expected_outcome
                .delivered
                .contains(&Endpoint { dpid, port })
    });
    let expected = without_headers(expected);
    let observed = without_headers(observed);
    let lacks_a_port = !is_part_of(&expected, &observed);
    let has_extra_port = !is_part_of(&observed, &expected);
    let effect = match (lacks_a_port, has_extra_port) {
        (false, false) => Effect::Rewrite,
        (false, true) => Effect::Leak,
        (true, false) => Effect::Drop,
        (true, true) if leaves_by_wrong_edge_port => Effect::Leak,
        (true, true) => outcome.compared_with(&expected_outcome),
    };
    (effect, Vec::new())
}

fn without_headers(exits: &[OutputCopy]) -> Vec<OutputCopy> {
    exits
        .iter()
        .map(|exit| OutputCopy {
            port: exit.port,
            header: None,
        })
        .collect()
}

/// Like [`effect`], but from the traces of one packet in two versions of the tables. Returns `None`
/// if the effect depends on something that is not modelled.
pub(crate) fn predicted_effect(
    networks: [&Network; 2],
    dpid: Dpid,
    before: &[Trace],
    after: &[Trace],
) -> Option<(Effect, Vec<Endpoint>)> {
    let old = differing_trace(before, after)?;
    let new = differing_trace(after, before)?;
    match (&old.unmodelled, &new.unmodelled) {
        (None, None) => Some(effect(
            networks,
            dpid,
            &OutputCopy::all(old),
            &OutputCopy::all(new),
            None,
        )),
        (Some(_), None) if new.emissions.is_empty() => Some((Effect::Drop, Vec::new())),
        (None, Some(_)) if old.emissions.is_empty() => Some((Effect::Leak, Vec::new())),
        _ => None,
    }
}

/// Of the alternatives that a select group gives, one that `others` lack. Failing that, the first.
fn differing_trace<'t>(alternatives: &'t [Trace], others: &[Trace]) -> Option<&'t Trace> {
    let differing = alternatives.iter().find(|trace| {
        let exits = OutputCopy::all(trace);
        others
            .iter()
            .all(|other| !same_copies(&exits, &OutputCopy::all(other)))
    });
    differing.or(alternatives.first())
}
