//! When two findings are the same, and what shows that one is gone.

use std::collections::{BTreeSet, HashSet};

use serde_json::json;

use super::job::Id;
use super::store::Tracked;
use crate::analysis;
use crate::diagnose::Verdict;
use crate::formats::ofctl;
use crate::forward::Arrival;
use crate::header::Field;
use crate::model::{Dpid, Endpoint, PortNo, RuleId, Switch};
use crate::plan::Reason;
use crate::report::{Basis, Finding, Kind, Rule, Topology};
use crate::sweep::{Prior, SweepResult};

/// What makes a finding the same as another. Packets, effects and words differ from sweep to sweep.
pub(super) fn identity(finding: &Finding) -> String {
    let subject = match finding.basis {
        Basis::Suite => json!([&finding.expected, &finding.traffic]),
        _ if is_cycle(finding) => json!(BTreeSet::from_iter(finding.related.iter().map(Rule::identity))),
        _ if !finding.link.is_empty() => json!(BTreeSet::from_iter(&finding.link)),
        // A group is named only in the message.
        Basis::Intent if finding.rule.is_none() => json!(finding.message),
        _ => return identity_at(finding, finding.rule.as_ref()),
    };
    json!([finding.basis, finding.kind, subject]).to_string()
}

fn identity_at(finding: &Finding, rule: Option<&Rule>) -> String {
    json!([finding.basis, finding.kind, finding.switch, rule.map(Rule::identity)]).to_string()
}

/// Other identities that it may have had. A hidden rule goes by the highest rule that it was seen to rob.
pub(super) fn aliases(finding: &Finding) -> impl Iterator<Item = String> {
    let is_hidden_rule = (finding.basis, finding.kind) == (Basis::Probes, Kind::UnexpectedRule);
    finding.related.iter().filter(move |_| is_hidden_rule).map(|rule| identity_at(finding, Some(rule)))
}

/// Whether it is a loop over links, which every sweep looks for.
pub(super) fn is_cycle(finding: &Finding) -> bool {
    finding.kind == Kind::Loop && !finding.cycle.is_empty()
}

/// Whether only a check of the tables can show that it is gone.
pub(super) fn needs_check(finding: &Finding) -> bool {
    finding.basis == Basis::Tables && !is_cycle(finding)
}

/// What the next sweep should look at again, and the finding that each of its witnesses is of.
pub(super) fn prior(open: &[Tracked], topology: &Topology) -> (Prior, Vec<Id>) {
    let probed = || open.iter().filter(|tracked| tracked.finding.basis == Basis::Probes);
    let witness = |Tracked { id, finding, .. }: &Tracked| {
        let packets = ofctl::parse_packets(&finding.packet).ok().filter(|_| finding.link.is_empty())?;
        let (dpid, port) =
            (Dpid::parse(&topology.node(&finding.switch)?.dpid)?, PortNo(packets.exact(Field::InPort)? as u32));
        Some((Arrival::new(Endpoint { dpid, port }, analysis::sample(&packets, port)?), *id))
    };
    let (retests, owners) = probed().filter_map(witness).unzip();
    let links =
        topology.links.iter().filter_map(|link| topology.endpoint(&link.ends[0]).zip(topology.endpoint(&link.ends[1])));
    let suspect_links = probed().flat_map(|tracked| &tracked.finding.link).filter_map(|end| topology.endpoint(end));
    (Prior { links: links.collect(), suspect_links: suspect_links.collect(), retests, ..Prior::default() }, owners)
}

/// All that one sweep has to say about findings that it did not report.
pub(super) struct Evidence<'a> {
    pub sweep_result: &'a SweepResult,
    /// The findings whose own packets fared as the tables say.
    pub witnessed: BTreeSet<Id>,
    /// The identities of all errors in the tables, if they were checked to the end.
    pub table_errors: Option<HashSet<String>>,
}

impl Evidence<'_> {
    pub fn clears(&self, Tracked { id, finding, .. }: &Tracked) -> bool {
        let (sweep_result, network) = (self.sweep_result, &self.sweep_result.network);
        let Ok(switch) = network.switch(&finding.switch) else { return false };
        let diagnosis = sweep_result.switches.get(&switch.dpid);
        let are_all_there =
            || finding.rule.iter().chain(&finding.related).all(|rule| network.switch(&rule.switch).is_ok());
        match (finding.basis, &finding.link[..]) {
            (Basis::Suite, _) => false,
            (Basis::Tables, _) if is_cycle(finding) => {
                diagnosis.is_some() && sweep_result.has_all_loops && are_all_there()
            }
            (Basis::Tables, _) => {
                are_all_there() && self.table_errors.as_ref().is_some_and(|errors| !errors.contains(&identity(finding)))
            }
            (Basis::Intent, _) => diagnosis
                .and_then(|diagnosis| diagnosis.deviations.as_ref())
                .is_some_and(|deviations| deviations.is_settled),
            (Basis::Probes, [port]) => diagnosis.is_some_and(|diagnosis| {
                let is_up = network.endpoint(port).is_ok_and(|end| switch.is_up(end.port));
                is_up || diagnosis.verdicts.len() == switch.rules().len()
            }),
            (Basis::Probes, [a, b]) => {
                [a, b].iter().all(|end| network.endpoint(end).is_ok_and(|end| sweep_result.sound_links.contains(&end)))
            }
            (Basis::Probes, _) => diagnosis.is_some_and(|diagnosis| {
                // A rule that has been deleted, or covered up, can do no more harm.
                let is_sound = |id| match diagnosis.verdicts.get(&id) {
                    Some(Verdict::Verified(_)) | None => true,
                    Some(Verdict::Unverified(skip_reason)) => skip_reason.reason == Reason::Shadowed,
                    Some(Verdict::Faulty) => false,
                };
                self.witnessed.contains(id)
                    && finding.rule.as_ref().and_then(|rule| find(switch, rule)).is_none_or(is_sound)
            }),
        }
    }
}

fn find(switch: &Switch, rule: &Rule) -> Option<RuleId> {
    let is_it = |candidate: &crate::model::Rule| {
        (candidate.key.table, candidate.key.priority) == (rule.table, rule.priority)
            && Rule::of(switch, candidate).matches == rule.matches
    };
    switch.rules().iter().position(is_it)
}
