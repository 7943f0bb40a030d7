//! Turns faults of links and ports into findings.

use std::collections::BTreeMap;

use super::count;
use crate::diagnose::{Diagnosis, LinkFault, Verdict};
use crate::finding::{Finding, FindingBuilder, Kind, Severity};
use crate::model::{Action, Endpoint, PortNo, Switch};
use crate::plan::Reason;
use crate::sweep::SweepResult;

/// One direction of a link, which loses frames.
struct FaultyDirection {
    from: Endpoint,
    to: Endpoint,
    fault: LinkFault,
}

/// Returns one finding for each link that loses frames, in one direction or in both.
pub(super) fn faulty_links(builder: FindingBuilder, sweep: &SweepResult) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (a, b) in sweep.network.links() {
        let mut directions = Vec::new();
        for (from, to) in [(a, b), (b, a)] {
            if let Some(&fault) = sweep.faulty_links.get(&from) {
                directions.push(FaultyDirection { from, to, fault });
            }
        }
        findings.extend(link_finding(builder, &directions));
    }
    findings
}

fn link_finding(builder: FindingBuilder, directions: &[FaultyDirection]) -> Option<Finding> {
    let network = builder.network;
    let down = directions
        .iter()
        .find(|direction| direction.fault.is_down());
    let worst = down.or(directions.first())?;
    let near = network.label(worst.from);
    let far = network.label(worst.to);
    let link = match directions {
        [a, b] if a.fault.is_down() == b.fault.is_down() => {
            format!("the link between {near} and {far}")
        }
        _ => format!("the link from {near} to {far}"),
    };
    let mut lost = 0;
    let mut sent = 0;
    let mut counts = Vec::new();
    for FaultyDirection { from, fault, .. } in directions {
        lost += fault.lost;
        sent += fault.sent;
        let from = network.label(*from);
        counts.push(format!(
            "{} of {} frames from {from} lost",
            fault.lost, fault.sent
        ));
    }
    let dpid = if network.is_tap(worst.from.dpid) {
        worst.to.dpid
    } else {
        worst.from.dpid
    };
    let mut finding = if down.is_some() {
        builder.on_switch(Kind::LinkDown, dpid, format!("{link} carries nothing"))
    } else {
        let message = format!("{link} loses about {}% of frames", lost * 100 / sent);
        builder.on_switch(Kind::LinkLoss, dpid, message)
    };
    finding.expected = format!("every frame sent out of {near} arrives at {far}");
    finding.observed = counts.join("; ");
    finding.link = vec![near, far];
    Some(finding)
}

/// Returns one finding for each port that is down, and that rules output to.
pub(super) fn down_ports(
    builder: FindingBuilder,
    switch: &Switch,
    diagnosis: &Diagnosis,
) -> Vec<Finding> {
    let mut rule_counts: BTreeMap<PortNo, usize> = BTreeMap::new();
    for (&id, verdict) in diagnosis.verdicts() {
        if !matches!(verdict, Verdict::Unverified(skip) if skip.reason == Reason::PortDown) {
            continue;
        }
        for action in switch.rule(id).instructions.actions() {
            if let Action::Output(port) = *action
                && is_down(switch, port)
            {
                *rule_counts.entry(port).or_default() += 1;
            }
        }
    }
    let dpid = switch.dpid;
    let ports = rule_counts.into_iter();
    ports
        .map(|(port, rules)| port_finding(builder, Endpoint { dpid, port }, rules))
        .collect()
}

fn is_down(switch: &Switch, port: PortNo) -> bool {
    port.is_physical()
        && switch
            .ports
            .get(&port)
            .is_some_and(|port| !port.up && !port.is_blocked)
}

fn port_finding(builder: FindingBuilder, end: Endpoint, rules: usize) -> Finding {
    let network = builder.network;
    let label = network.label(end);
    let message = format!(
        "port {label} is down, and is the output of {}",
        count(rules, "rule")
    );
    let mut finding = builder.on_switch(Kind::LinkDown, end.dpid, message);
    finding.expected = format!("out of port {}", end.port);
    finding.observed = "the switch says that the port is down".into();
    finding.link = vec![label];
    match network.destination(end).far_end() {
        Some(far) => finding.link.push(network.label(far)),
        // The port may lead to a host that is switched off. Or it may have had a link, which the
        // controller forgot when the port went down.
        None => finding.severity = Severity::Warning,
    }
    finding
}
