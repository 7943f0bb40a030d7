//! Turns what control experiments have shown into findings: one for each switch and kind of
//! behaviour.

use std::collections::{BTreeMap, BTreeSet};

use super::outputs::PacketAtSwitch;
use crate::diagnose::{BehaviourEvidence, Effect};
use crate::finding::{Finding, FindingBuilder, Kind, MAX_RELATED, Rule, Severity};
use crate::model::{Behaviour, Dpid};

/// The name of a behaviour that ofprobe cannot explain. Like the others, it is stored as a part of
/// a finding's identity, and must not change.
const UNEXPLAINED: &str = "unexplained";

fn name(behaviour: Behaviour) -> &'static str {
    match behaviour {
        Behaviour::MirrorsTo(_) => "mirror",
        Behaviour::DiscardsFrom(_) => "discarding-port",
        Behaviour::DoesNotFlood(_) => "no-flood",
        Behaviour::CopiesOuterTag => "vlan-push",
        Behaviour::StartsLabelFromZero => "mpls-push",
        Behaviour::IgnoresWritesTo(_) => "ignored-write",
    }
}

/// All that was seen of one kind of behaviour on one switch.
#[derive(Default)]
struct Evidence<'a> {
    behaviours: BTreeSet<Behaviour>,
    differences: Vec<&'a BehaviourEvidence>,
}

pub(super) fn findings(
    builder: FindingBuilder,
    differences: &[(Dpid, BehaviourEvidence)],
) -> Vec<Finding> {
    let mut by_kind: BTreeMap<(Dpid, &str), Evidence> = BTreeMap::new();
    for (dpid, difference) in differences {
        // A switch that failed later is no part of the result.
        if !builder.network.switches.contains_key(dpid) {
            continue;
        }
        if difference.behaviours.is_empty() {
            by_kind
                .entry((*dpid, UNEXPLAINED))
                .or_default()
                .differences
                .push(difference);
        }
        for &behaviour in &difference.behaviours {
            // That is a part of being a mirror port.
            if let Behaviour::DiscardsFrom(port) = behaviour
                && builder.network.switches[dpid].has(Behaviour::MirrorsTo(port))
            {
                continue;
            }
            let evidence = by_kind.entry((*dpid, name(behaviour))).or_default();
            evidence.behaviours.insert(behaviour);
            evidence.differences.push(difference);
        }
    }
    let all = by_kind.iter();
    all.map(|(&(dpid, name), evidence)| finding(builder, dpid, name, evidence))
        .collect()
}

fn finding(builder: FindingBuilder, dpid: Dpid, name: &str, evidence: &Evidence) -> Finding {
    let network = builder.network;
    let switch = &network.switches[&dpid];
    let message = format!("{} {}", switch.name, describe(&evidence.behaviours));
    let mut finding = builder.on_switch(Kind::SwitchBehaviour, dpid, message);
    let is_allowed = evidence
        .behaviours
        .first()
        .is_some_and(|behaviour| behaviour.is_allowed());
    finding.severity = if is_allowed {
        Severity::Note
    } else {
        Severity::Warning
    };
    finding.effect = effect(evidence);
    finding.behaviour = name.into();
    let rules = evidence
        .differences
        .iter()
        .flat_map(|difference| &difference.rules);
    let distinct: BTreeMap<_, _> = rules.map(|rule| (&rule.key, rule)).collect();
    finding.related = distinct
        .values()
        .take(MAX_RELATED)
        .map(|rule| Rule::of(switch, rule))
        .collect();

    let example = evidence.differences[0];
    let packet = PacketAtSwitch {
        network,
        switch,
        packet: &example.probe.header,
    };
    finding.expected = packet.describe_traces(&example.probe.expected);
    finding.observed = format!(
        "{}, under a known-good rule",
        packet.describe_outputs(&example.observed)
    );
    builder.set_packet(&mut finding, dpid, &example.probe.header);
    finding
}

fn effect(evidence: &Evidence) -> Effect {
    let example = evidence.differences[0];
    match evidence.behaviours.first() {
        Some(Behaviour::MirrorsTo(_)) => Effect::Leak,
        Some(Behaviour::DiscardsFrom(_) | Behaviour::DoesNotFlood(_)) => Effect::Drop,
        Some(_) => Effect::Rewrite,
        None => {
            let expected: BTreeSet<_> = example
                .probe
                .possible_copies()
                .map(|copy| copy.port)
                .collect();
            let observed: BTreeSet<_> = example.observed.iter().map(|copy| copy.port).collect();
            if observed == expected {
                Effect::Rewrite
            } else if observed.is_subset(&expected) {
                Effect::Drop
            } else {
                Effect::Leak
            }
        }
    }
}

/// Says what a switch does. The behaviours are all of one kind.
fn describe(behaviours: &BTreeSet<Behaviour>) -> String {
    let mut subjects = Vec::new();
    for behaviour in behaviours {
        match behaviour {
            Behaviour::MirrorsTo(port)
            | Behaviour::DiscardsFrom(port)
            | Behaviour::DoesNotFlood(port) => subjects.push(format!("port {port}")),
            Behaviour::IgnoresWritesTo(field) => subjects.push(field.name().into()),
            Behaviour::CopiesOuterTag | Behaviour::StartsLabelFromZero => {}
        }
    }
    let subjects = subjects.join(" and ");
    match behaviours.first() {
        Some(Behaviour::MirrorsTo(_)) => {
            format!("copies frames to {subjects} without a rule for it, as a mirror does")
        }
        Some(Behaviour::DiscardsFrom(_)) => {
            format!("discards the frames that enter by {subjects}, before its tables see them")
        }
        Some(Behaviour::DoesNotFlood(_)) => format!("leaves {subjects} out of FLOOD"),
        Some(Behaviour::CopiesOuterTag) => {
            "starts a pushed VLAN tag as a copy of the outer one".into()
        }
        Some(Behaviour::StartsLabelFromZero) => {
            "starts a pushed MPLS label with value and class zero".into()
        }
        Some(Behaviour::IgnoresWritesTo(_)) => format!("ignores every action that sets {subjects}"),
        None => "does not run the actions of these rules as written, even in a new rule".into(),
    }
}
