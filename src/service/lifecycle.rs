//! Decides when an open finding is resolved.
//!
//! A finding is resolved only by evidence that its cause is gone. That a sweep did not report the
//! finding is not enough, because the sweep may not have tested the same thing.

use std::collections::{BTreeSet, HashSet};

use super::job::Id;
use super::store::TrackedFinding;
use crate::analysis;
use crate::diagnose::Verdict;
use crate::finding::{self, Basis, Finding};
use crate::formats::ofctl;
use crate::forward::Arrival;
use crate::header::Field;
use crate::model::{Dpid, Endpoint, PortNo, Priority, RuleId, Switch, TableId};
use crate::plan::Reason;
use crate::report::Topology;
use crate::sweep::{Prior, SweepResult};

/// Returns whether only a check of the tables can show that this finding is gone. A loop needs no
/// such check, because every sweep looks for loops.
pub(super) fn needs_table_check(finding: &Finding) -> bool {
    finding.basis == Basis::Tables && !finding::is_cycle(finding)
}

/// What the next job must test again: the known links, and whatever showed the open findings.
pub(super) struct FollowUp {
    pub prior: Prior,
    /// The finding that each packet in [`Prior::retests`] belongs to.
    pub retested_findings: Vec<Id>,
}

impl FollowUp {
    pub fn new(open_findings: &[TrackedFinding], topology: &Topology) -> FollowUp {
        let mut prior = Prior::default();
        for link in &topology.links {
            let [first, second] = &link.ends;
            if let Some(first) = topology.endpoint(first)
                && let Some(second) = topology.endpoint(second)
            {
                prior.links.push((first, second));
            }
        }

        let mut retested_findings = Vec::new();
        for TrackedFinding { id, finding, .. } in open_findings {
            if finding.basis != Basis::Probes {
                continue;
            }
            if !finding.link.is_empty() {
                let ends = finding.link.iter().filter_map(|end| topology.endpoint(end));
                prior.suspect_links.extend(ends);
            } else if let Some(packet) = packet_of(finding, topology) {
                prior.retests.push(packet);
                retested_findings.push(*id);
            }
        }
        FollowUp {
            prior,
            retested_findings,
        }
    }
}

/// Rebuilds the packet that showed a finding, with the port where it entered.
fn packet_of(finding: &Finding, topology: &Topology) -> Option<Arrival> {
    let packets = ofctl::parse_packets(&finding.packet).ok()?;
    let dpid = Dpid::parse(&topology.node(&finding.switch)?.dpid)?;
    let port = PortNo(packets.exact(Field::InPort)? as u32);
    let header = analysis::sample(&packets, port)?;
    Some(Arrival::new(Endpoint { dpid, port }, header))
}

/// All that one sweep has to say about the open findings that it did not report.
pub(super) struct ResolutionCheck<'a> {
    pub sweep: &'a SweepResult,
    /// The findings whose packets were sent again and were forwarded as the tables say.
    pub passed_retests: BTreeSet<Id>,
    /// The identities of all errors in the tables, if the tables were checked completely.
    pub table_errors: Option<HashSet<String>>,
}

impl ResolutionCheck<'_> {
    /// Returns whether the sweep shows that the cause of a finding is gone.
    pub fn is_resolved(&self, tracked: &TrackedFinding) -> bool {
        let finding = &tracked.finding;
        let Ok(switch) = self.sweep.network.switch(&finding.switch) else {
            return false;
        };
        match finding.basis {
            // Only another run of its suite resolves a failed flow.
            Basis::Suite => false,
            Basis::Tables => self.is_table_error_gone(finding, switch),
            Basis::Intent => self.agrees_with_intent(switch),
            Basis::Probes => match finding.link.as_slice() {
                [port] => self.is_port_fault_gone(port, switch),
                [first, second] => self.does_link_work(first) && self.does_link_work(second),
                _ => self.is_rule_fault_gone(tracked, switch),
            },
        }
    }

    fn is_table_error_gone(&self, finding: &Finding, switch: &Switch) -> bool {
        // An error also disappears from the tables when one of its switches is merely absent.
        let mut rules = finding.rule.iter().chain(&finding.related);
        if rules.any(|rule| self.sweep.network.switch(&rule.switch).is_err()) {
            return false;
        }
        if finding::is_cycle(finding) {
            return self.sweep.switches.contains_key(&switch.dpid) && self.sweep.has_all_loops;
        }
        match &self.table_errors {
            Some(errors) => !errors.contains(&finding::identity(finding)),
            None => false,
        }
    }

    fn agrees_with_intent(&self, switch: &Switch) -> bool {
        let Some(diagnosis) = self.sweep.switches.get(&switch.dpid) else {
            return false;
        };
        match diagnosis.deviations() {
            Some(deviations) => deviations.no_rule_changed,
            None => false,
        }
    }

    /// Returns whether the port is up again, or every rule of its switch was judged without
    /// showing the fault.
    fn is_port_fault_gone(&self, port: &str, switch: &Switch) -> bool {
        let Some(diagnosis) = self.sweep.switches.get(&switch.dpid) else {
            return false;
        };
        let end = self.sweep.network.endpoint(port);
        let is_up = end.is_ok_and(|end| switch.is_up(end.port));
        is_up || diagnosis.verdicts().len() == switch.rules().len()
    }

    /// Returns whether the link at `port` was shown to carry what leaves by that port.
    fn does_link_work(&self, port: &str) -> bool {
        let end = self.sweep.network.endpoint(port);
        end.is_ok_and(|end| self.sweep.working_links.contains(&end))
    }

    fn is_rule_fault_gone(&self, tracked: &TrackedFinding, switch: &Switch) -> bool {
        let Some(diagnosis) = self.sweep.switches.get(&switch.dpid) else {
            return false;
        };
        if !self.passed_retests.contains(&tracked.id) {
            return false;
        }
        let Some(rule) = &tracked.finding.rule else {
            return true;
        };
        // A rule that has been deleted, or is now shadowed, can do no more harm.
        let Some(rule_id) = find_rule(switch, rule) else {
            return true;
        };
        match diagnosis.verdicts().get(&rule_id) {
            Some(Verdict::Verified(_)) | None => true,
            Some(Verdict::Unverified(skipped)) => skipped.reason == Reason::Shadowed,
            Some(Verdict::Faulty) => false,
        }
    }
}

/// Finds the rule of a stored finding in the present tables of its switch.
fn find_rule(switch: &Switch, wanted: &finding::Rule) -> Option<RuleId> {
    for (id, rule) in switch.rules_with_ids() {
        if rule.key.table == TableId(wanted.table)
            && rule.key.priority == Priority(wanted.priority)
            && finding::Rule::of(switch, rule).matches == wanted.matches
        {
            return Some(id);
        }
    }
    None
}
