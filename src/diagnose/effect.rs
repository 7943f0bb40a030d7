//! What a fault does to traffic.

use std::collections::BTreeSet;

use super::{Exit, is_part_of, same_exits};
use crate::forward::{Arrival, Emission, NetworkTrace, Trace, traces};
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId, Switch};

/// What traffic suffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Effect {
    /// It does not arrive.
    Drop,
    /// It circulates.
    Loop,
    /// It takes another way.
    Detour,
    /// It gets where it should not.
    Leak,
    /// It arrives with another header.
    Rewrite,
    /// It is forwarded as it should be, by luck.
    None,
}

/// A rule that does not do as its table says, should a packet come round to it again.
#[derive(Clone, Copy)]
pub(crate) struct FaultyRule {
    /// `None` for the table miss.
    pub rule: Option<RuleId>,
    /// The port by which the probe that showed it entered.
    pub in_port: PortNo,
}

fn far_end(network: &Network, dpid: Dpid, exit: &Exit) -> Option<Endpoint> {
    network
        .destination(Endpoint {
            dpid,
            port: exit.port,
        })
        .next_switch()
}

/// Follows the copies that leave a switch through the tables beyond.
pub(crate) fn onward(
    network: &Network,
    dpid: Dpid,
    exits: &[Exit],
    faulty_rule: Option<FaultyRule>,
) -> NetworkTrace {
    let starts = exits.iter().filter_map(|exit| {
        Some(Arrival::new(
            far_end(network, dpid, exit)?,
            exit.header.clone()?,
        ))
    });
    let ways = |switch: &Switch, arrival: &Arrival| {
        let mut ways = traces(switch, &arrival.header);
        for (way, faulty_rule) in ways
            .iter_mut()
            .zip(faulty_rule.filter(|_| switch.dpid == dpid))
        {
            if way.lookups.iter().any(|step| step.rule == faulty_rule.rule) {
                // A copy that went back the way it came will do so again. Any other is suppressed there.
                let port = |exit: &Exit| {
                    if exit.port == faulty_rule.in_port {
                        Some(arrival.entry.port)
                    } else {
                        Some(exit.port).filter(|&port| port != arrival.entry.port)
                    }
                };
                let copy = |exit: &Exit| {
                    Some(Emission::seen(
                        port(exit)?,
                        exit.header
                            .clone()
                            .unwrap_or_else(|| arrival.header.clone()),
                    ))
                };
                *way = Trace {
                    emissions: exits.iter().filter_map(copy).collect(),
                    ..Trace::default()
                };
            }
        }
        ways
    };
    NetworkTrace::with(network, starts, |_| true, ways)
}

/// Where copies that leave a switch end up.
struct Fate {
    delivered: BTreeSet<Endpoint>,
    dropped_at: BTreeSet<Dpid>,
    cycle: Option<Vec<Endpoint>>,
    uncertain: bool,
}

impl Fate {
    fn of(network: &Network, dpid: Dpid, exits: &[Exit], faulty_rule: Option<FaultyRule>) -> Fate {
        let network_trace = onward(network, dpid, exits, faulty_rule);
        let at_once = exits
            .iter()
            .filter(|exit| far_end(network, dpid, exit).is_none())
            .map(|exit| Endpoint {
                dpid,
                port: exit.port,
            });
        let dead_ends = network_trace
            .hops
            .iter()
            .filter(|hop| hop.alternatives.iter().all(|way| way.emissions.is_empty()));
        Fate {
            delivered: at_once.chain(network_trace.deliveries()).collect(),
            dropped_at: dead_ends.map(|hop| hop.arrival.entry.dpid).collect(),
            cycle: network_trace
                .loops()
                .first()
                .map(|set| network_trace.cycle(set)),
            uncertain: network_trace.is_uncertain(),
        }
    }
}

/// Compares the copies that should leave a switch with those that do, and follows each through
/// the tables beyond: those of the first and of the second network. A loop comes with its cycle.
pub(crate) fn effect(
    [should_be, is]: [&Network; 2],
    dpid: Dpid,
    expected: &[Exit],
    observed: &[Exit],
    faulty_rule: Option<FaultyRule>,
) -> (Effect, Vec<Endpoint>) {
    if same_exits(expected, observed) {
        return (Effect::None, Vec::new());
    }
    let (should, does) = (
        Fate::of(should_be, dpid, expected, None),
        Fate::of(is, dpid, observed, faulty_rule),
    );
    if let (None, Some(cycle)) = (&should.cycle, does.cycle) {
        return (Effect::Loop, cycle);
    }
    let [expected, observed] = [expected, observed].map(|exits| {
        exits
            .iter()
            .map(|exit| Exit {
                port: exit.port,
                header: None,
            })
            .collect::<Vec<_>>()
    });
    let escapes = observed.iter().any(|exit| {
        let end = Endpoint {
            dpid,
            port: exit.port,
        };
        exit.port != PortNo::CONTROLLER
            && is.destination(end).next_switch().is_none()
            && !should.delivered.contains(&end)
    });
    // A controller is not where traffic was going.
    let arrives: BTreeSet<Endpoint> = does
        .delivered
        .iter()
        .copied()
        .filter(|end| end.port != PortNo::CONTROLLER)
        .collect();
    let effect = match (
        is_part_of(&expected, &observed),
        is_part_of(&observed, &expected),
    ) {
        (true, true) => Effect::Rewrite,
        (true, false) => Effect::Leak,
        (false, true) => Effect::Drop,
        _ if escapes => Effect::Leak,
        _ if does.uncertain || should.uncertain => Effect::Detour,
        // A probe for an address that no host has is dropped either way, but a detour gets it as far.
        _ if does.delivered.is_empty() && does.dropped_at != should.dropped_at => Effect::Drop,
        _ if does.delivered == should.delivered => Effect::Detour,
        _ if arrives.is_subset(&should.delivered) => Effect::Drop,
        _ => Effect::Leak,
    };
    (effect, Vec::new())
}

/// The same from two versions of the tables alone. `None` if what is not modelled decides.
pub(crate) fn predicted_effect(
    networks: [&Network; 2],
    dpid: Dpid,
    before: &[Trace],
    after: &[Trace],
) -> Option<(Effect, Vec<Endpoint>)> {
    // Of a select group's ways, those that the other version lacks tell the difference.
    let pick = |ways: &[Trace], others: &[Trace]| {
        let is_new = |way: &&Trace| {
            others
                .iter()
                .all(|other| !same_exits(&Exit::all(way), &Exit::all(other)))
        };
        ways.iter()
            .find(is_new)
            .or(ways.first())
            .map(|way| (Exit::all(way), way.unmodelled.is_some()))
    };
    match (pick(before, after)?, pick(after, before)?) {
        ((expected, false), (observed, false)) => {
            Some(effect(networks, dpid, &expected, &observed, None))
        }
        ((_, true), (observed, false)) if observed.is_empty() => Some((Effect::Drop, Vec::new())),
        ((expected, false), (_, true)) if expected.is_empty() => Some((Effect::Leak, Vec::new())),
        _ => None,
    }
}
