//! What a fault does to traffic.

use super::{Exit, View, is_part_of, same_exits};
use crate::forward::{Fate, follow};
use crate::plan::Probe;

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

/// Compares what left the switch with what should have, and follows both through the tables beyond.
pub(crate) fn effect(view: View, probe: &Probe, observed: &[Exit]) -> Effect {
    let expected = view.exits(probe.trace());
    if probe.expected.iter().any(|trace| same_exits(&view.exits(trace), observed)) {
        return Effect::None;
    }
    let fate = |exits: &[Exit]| -> Fate {
        follow(
            view.network,
            view.dpid,
            exits.iter().map(|exit| (exit.port, exit.header.as_ref().unwrap_or(&probe.header))),
        )
    };
    let ports = |exits: &[Exit]| exits.iter().map(|exit| Exit { port: exit.port, header: None }).collect::<Vec<_>>();
    let (should, does) = (fate(&expected), fate(observed));
    let (loses_none, adds_none) =
        (is_part_of(&ports(&expected), &ports(observed)), is_part_of(&ports(observed), &ports(&expected)));
    match (loses_none, adds_none) {
        _ if does.loops && !should.loops => Effect::Loop,
        (true, true) => Effect::Rewrite,
        (true, false) => Effect::Leak,
        (false, true) => Effect::Drop,
        _ if observed.iter().any(|exit| view.is_edge(exit.port) && !expected.contains(exit))
            && !does.delivered.is_subset(&should.delivered) =>
        {
            Effect::Leak
        }
        _ if does.uncertain || should.uncertain || does.delivered == should.delivered => Effect::Detour,
        _ if does.delivered.is_subset(&should.delivered) => Effect::Drop,
        _ => Effect::Leak,
    }
}
