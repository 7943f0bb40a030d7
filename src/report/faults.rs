//! Turns a fault of a rule into a finding.

use super::outputs::PacketAtSwitch;
use crate::diagnose::{
    Cause, Effect, Fault, FaultyRule, Observer, OutputCopy, effect, same_copies,
};
use crate::finding::{Finding, FindingBuilder, Kind, Paths, Rule, Step, ingress};

pub(super) fn finding(builder: FindingBuilder, observer: &Observer, fault: &Fault) -> Finding {
    let network = builder.network;
    let dpid = observer.dpid;
    let switch = &network.switches[&dpid];
    let probe = &fault.probe;
    let expected = expected_copies(observer, fault);
    let faulty_rule = Some(faulty_rule(fault));
    let (effect, cycle) = effect([network; 2], dpid, &expected, &fault.observed, faulty_rule);

    let mut finding = builder.on_switch(kind(fault), dpid, message(&switch.name, fault));
    finding.rule = fault.rule.map(|id| Rule::of(switch, switch.rule(id)));
    finding.related = fault
        .related
        .iter()
        .map(|&id| Rule::of(switch, switch.rule(id)))
        .collect();
    let packet = PacketAtSwitch {
        network,
        switch,
        packet: &probe.header,
    };
    finding.expected = packet.describe_traces(&probe.expected);
    finding.observed = packet.describe_outputs(&fault.observed);
    if effect == Effect::None {
        finding.observed += ", but by other rules";
    }
    let entry = ingress(dpid, &probe.header);
    finding.paths = Paths {
        expected: Step::from_copies(network, entry, &expected, None),
        observed: Step::from_copies(network, entry, &fault.observed, faulty_rule),
    };
    builder.set_effect(&mut finding, effect, &cycle);
    builder.set_packet(&mut finding, dpid, &probe.header);
    finding
}

/// Returns the copies that the tables predict. If a select group allows several sets of copies, it
/// returns the one that was observed, or else the first.
fn expected_copies(observer: &Observer, fault: &Fault) -> Vec<OutputCopy> {
    let traces = &fault.probe.expected;
    let mut alternatives = traces.iter().map(|trace| observer.visible_copies(trace));
    let as_observed = alternatives.find(|copies| same_copies(copies, &fault.observed));
    as_observed.unwrap_or_else(|| observer.visible_copies(&traces[0]))
}

/// Returns the rule that the tables choose for the probe, and at which the switch goes wrong.
fn faulty_rule(fault: &Fault) -> FaultyRule {
    let rule = if fault.cause == Cause::TooWide {
        fault.related.first().copied()
    } else {
        fault.rule
    };
    FaultyRule {
        rule,
        in_port: fault.probe.in_port(),
    }
}

fn kind(fault: &Fault) -> Kind {
    match fault.cause {
        Cause::Missing | Cause::PartlyMissing => Kind::MissingRule,
        Cause::WrongAction | Cause::WrongActionInChain => Kind::WrongAction,
        Cause::Inversion => Kind::PriorityInversion,
        Cause::TooWide | Cause::Hidden(_) => Kind::UnexpectedRule,
    }
}

fn message(switch: &str, fault: &Fault) -> String {
    match fault.cause {
        Cause::Missing => format!("{switch} reports this rule, but no packet meets it"),
        Cause::PartlyMissing => {
            format!("{switch} applies this rule to only some of the packets it matches")
        }
        Cause::WrongAction => format!("this rule on {switch} does not do what its actions say"),
        Cause::WrongActionInChain => format!(
            "this rule on {switch}, or a related one before it, does not do what its actions say"
        ),
        Cause::Inversion => {
            format!("this rule on {switch} loses its packets to one of lower priority")
        }
        Cause::TooWide => format!("this rule on {switch} takes packets that it does not match"),
        Cause::Hidden(priority) => {
            let priority = match priority {
                Some(priority) => format!(", at priority {priority},"),
                None => String::new(),
            };
            let packets = match fault.rule {
                Some(_) => "packets from this one",
                None => "packets that match no rule",
            };
            format!("a rule that {switch} does not report{priority} takes {packets}")
        }
    }
}
