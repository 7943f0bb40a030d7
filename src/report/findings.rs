//! Lists the findings of a sweep.

use super::deviations::IntentComparison;
use super::{behaviours, faults, links};
use crate::diagnose::Observer;
use crate::finding::{Commands, Finding, FindingBuilder, LoopEvidence};
use crate::model::{Dpid, Network};
use crate::sweep::SweepResult;

/// Returns the findings of a sweep, errors first.
pub(super) fn of(sweep: &SweepResult, commands: &Commands) -> Vec<Finding> {
    let builder = FindingBuilder::new(&sweep.network, commands);
    let intended_network = intended_network(sweep);
    let mut findings = links::faulty_links(builder, sweep);
    for (&dpid, diagnosis) in &sweep.switches {
        let switch = &sweep.network.switches[&dpid];
        let observer = observer(sweep, dpid);
        for fault in diagnosis.faults() {
            findings.push(faults::finding(builder, &observer, fault));
        }
        if let Some(deviations) = diagnosis.deviations() {
            let comparison = IntentComparison {
                builder,
                observer: &observer,
                intended_network: &intended_network,
                switch,
                deviations,
            };
            findings.extend(comparison.findings());
        }
        for port in links::down_ports(builder, switch, diagnosis) {
            let is_reported = findings
                .iter()
                .any(|known| known.link.contains(&port.link[0]));
            if !is_reported {
                findings.push(port);
            }
        }
    }
    findings.extend(behaviours::findings(builder, &sweep.differences));
    for (found, is_confirmed) in &sweep.loops {
        let evidence = match is_confirmed {
            Some(true) => LoopEvidence::Confirmed,
            Some(false) => LoopEvidence::BrokenByFault,
            None => LoopEvidence::PartlyProbed,
        };
        findings.extend(builder.forwarding_loop(found, evidence));
    }
    findings.sort_by_key(|finding| finding.severity);
    findings
}

fn observer(sweep: &SweepResult, dpid: Dpid) -> Observer<'_> {
    Observer {
        network: &sweep.network,
        dpid,
        // A switch that was never probed has no controller id, and no observations that need one.
        controller_id: sweep.controller_ids.get(&dpid).copied().unwrap_or_default(),
    }
}

/// Returns the network as it would be if every switch had its intended tables. If no switch
/// deviates, nothing needs that network, and an empty one is returned.
fn intended_network(sweep: &SweepResult) -> Network {
    let mut network = None;
    for (&dpid, diagnosis) in &sweep.switches {
        if let Some(deviations) = diagnosis.deviations()
            && !deviations.list.is_empty()
        {
            let network = network.get_or_insert_with(|| sweep.network.clone());
            network.switches.insert(dpid, deviations.intended.clone());
        }
    }
    network.unwrap_or_default()
}
