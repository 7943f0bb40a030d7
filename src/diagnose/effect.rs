//! What a fault does to traffic.

use std::collections::BTreeSet;

use super::{Exit, is_part_of, same_exits};
use crate::forward::{Fate, Trace, follow};
use crate::header::Header;
use crate::model::{Dpid, Endpoint, Network, PortNo};

/// What traffic suffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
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

/// Compares the copies that should leave a switch with those that do, and follows each through
/// the tables beyond: those of the first and of the second network.
pub(crate) fn effect([should_be, is]: [&Network; 2], dpid: Dpid, expected: &[Exit], observed: &[Exit]) -> Effect {
    if same_exits(expected, observed) {
        return Effect::None;
    }
    // A copy without a header is at an edge port, and goes no further.
    let unseen = Header::default();
    let fate = |network, exits: &[Exit]| -> Fate {
        follow(network, dpid, exits.iter().map(|exit| (exit.port, exit.header.as_ref().unwrap_or(&unseen))))
    };
    let (should, does) = (fate(should_be, expected), fate(is, observed));
    let [expected, observed] = [expected, observed]
        .map(|exits| exits.iter().map(|exit| Exit { port: exit.port, header: None }).collect::<Vec<_>>());
    let escapes = observed.iter().any(|exit| {
        let end = Endpoint { dpid, port: exit.port };
        exit.port != PortNo::CONTROLLER && is.peer(end).is_none() && !should.delivered.contains(&end)
    });
    // A controller is not where traffic was going.
    let arrives: BTreeSet<Endpoint> =
        does.delivered.iter().copied().filter(|end| end.port != PortNo::CONTROLLER).collect();
    match (is_part_of(&expected, &observed), is_part_of(&observed, &expected)) {
        _ if does.loops && !should.loops => Effect::Loop,
        (true, true) => Effect::Rewrite,
        (true, false) => Effect::Leak,
        (false, true) => Effect::Drop,
        _ if escapes => Effect::Leak,
        _ if does.uncertain || should.uncertain || does.delivered == should.delivered => Effect::Detour,
        _ if arrives.is_subset(&should.delivered) => Effect::Drop,
        _ => Effect::Leak,
    }
}

/// The same from two versions of the tables alone. `None` if what is not modelled decides.
pub(crate) fn predicted_effect(
    networks: [&Network; 2],
    dpid: Dpid,
    before: &[Trace],
    after: &[Trace],
) -> Option<Effect> {
    // Of a select group's ways, those that the other version lacks tell the difference.
    let pick = |ways: &[Trace], others: &[Trace]| {
        let is_new = |way: &&Trace| others.iter().all(|other| !same_exits(&Exit::all(way), &Exit::all(other)));
        ways.iter().find(is_new).or(ways.first()).map(|way| (Exit::all(way), way.doubt.is_some()))
    };
    match (pick(before, after)?, pick(after, before)?) {
        ((expected, false), (observed, false)) => Some(effect(networks, dpid, &expected, &observed)),
        ((_, true), (observed, false)) if observed.is_empty() => Some(Effect::Drop),
        ((expected, false), (_, true)) if expected.is_empty() => Some(Effect::Leak),
        _ => None,
    }
}
