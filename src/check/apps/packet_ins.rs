//! Finds rules on an application's own targets that keep packet-ins from it (HC1).

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::conflict_set::{ConflictSet, Harm};
use super::ownership::Ownership;
use crate::analysis::{Chains, Traffic, each_class};
use crate::check::network::{TrafficPath, frame_fields};
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::forward::{Arrival, Trace};
use crate::header::{Cube, frame};
use crate::model::{Application, Owner, PortNo, RuleRef, Switch};

/// Records each rule of another application that handles the victim's traffic on `target`, and
/// does not send it to the controller. Returns the matches of those rules.
pub(super) fn examine_target(
    conflicts: &mut ConflictSet,
    victim: Owner,
    application: &Application,
    target: &Switch,
) -> BTreeSet<Cube> {
    let ownership = conflicts.ownership;
    let network = ownership.network;
    let ports: Vec<PortNo> = target.ports.keys().copied().collect();
    let mut matches = BTreeSet::new();
    for packets in application.traffic_of_interest() {
        let traffic = Traffic {
            dpid: target.dpid,
            ports: &ports,
            packets: &packets,
        };
        // Only what the target does matters, so no copy is followed to another switch.
        let search = each_class(
            network,
            &traffic,
            |_| false,
            |trace, region| {
                let hop = &trace.hops[0];
                let chains = Chains::of(network, trace).list;
                for alternative in &hop.alternatives {
                    if let Some(culprit) = culprit(ownership, victim, &hop.arrival, alternative)
                        && let Some(chain) = chains.first()
                    {
                        matches.insert(frame_fields(network.rule(culprit).cube()));
                        let path = TrafficPath {
                            region,
                            trace,
                            chain,
                        };
                        conflicts.record(harm(alternative), victim, culprit, path);
                    }
                }
                ControlFlow::Continue(())
            },
        );
        conflicts.is_complete &= search.is_ok();
    }
    matches
}

/// Returns the first rule of another application on a trace, unless the victim learns of the packet
/// anyway: by a rule of its own, or by a packet-in with the unchanged frame.
fn culprit(
    ownership: Ownership,
    victim: Owner,
    arrival: &Arrival,
    trace: &Trace,
) -> Option<RuleRef> {
    let rules: Vec<RuleRef> = trace.rules().map(|id| (arrival.entry.dpid, id)).collect();
    let meets_own_rule = rules
        .iter()
        .any(|&rule| ownership.owner(rule) == Some(victim));
    if trace.unmodelled.is_some() || meets_own_rule || sends_packet_in(arrival, trace) {
        return None;
    }
    rules
        .into_iter()
        .find(|&rule| ownership.belongs_to_other(rule, victim))
}

fn sends_packet_in(arrival: &Arrival, trace: &Trace) -> bool {
    trace.emissions.iter().any(|copy| {
        copy.port == PortNo::CONTROLLER
            && frame::build(&copy.header, &[]) == frame::build(&arrival.header, &[])
    })
}

fn harm(trace: &Trace) -> Harm {
    Harm {
        kind: Kind::SuppressionByLocalHandling,
        severity: Severity::Error,
        effect: if trace.emissions.is_empty() {
            Effect::Drop
        } else {
            Effect::Detour
        },
        text: "handles traffic whose packet-ins {victim} relies on (HC1)",
    }
}
