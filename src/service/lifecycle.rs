//! What shows that an open finding is gone.

use std::collections::{BTreeSet, HashSet};

use super::job::Id;
use super::store::Tracked;
use crate::analysis;
use crate::diagnose::Verdict;
use crate::finding::{Basis, Finding, Rule, identity, is_cycle};
use crate::formats::ofctl;
use crate::forward::Arrival;
use crate::header::Field;
use crate::model::{Dpid, Endpoint, PortNo, Priority, RuleId, Switch, TableId};
use crate::plan::Reason;
use crate::report::Topology;
use crate::sweep::{Prior, SweepResult};

/// Whether only a check of the tables can show that it is gone.
pub(super) fn needs_check(finding: &Finding) -> bool {
    finding.basis == Basis::Tables && !is_cycle(finding)
}

/// What the next sweep should look at again, and the finding that each of its witnesses is of.
pub(super) fn prior(open: &[Tracked], topology: &Topology) -> (Prior, Vec<Id>) {
    let probed = || {
        open.iter()
            .filter(|tracked| tracked.finding.basis == Basis::Probes)
    };
    let witness = |Tracked { id, finding, .. }: &Tracked| {
        let packets = ofctl::parse_packets(&finding.packet)
            .ok()
            .filter(|_| finding.link.is_empty())?;
        let (dpid, port) = (
            Dpid::parse(&topology.node(&finding.switch)?.dpid)?,
            PortNo(packets.exact(Field::InPort)? as u32),
        );
        Some((
            Arrival::new(Endpoint { dpid, port }, analysis::sample(&packets, port)?),
            *id,
        ))
    };
    let (retests, owners) = probed().filter_map(witness).unzip();
    let links = topology.links.iter().filter_map(|link| {
        topology
            .endpoint(&link.ends[0])
            .zip(topology.endpoint(&link.ends[1]))
    });
    let suspect_links = probed()
        .flat_map(|tracked| &tracked.finding.link)
        .filter_map(|end| topology.endpoint(end));
    (
        Prior {
            links: links.collect(),
            suspect_links: suspect_links.collect(),
            retests,
            ..Prior::default()
        },
        owners,
    )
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
        let Ok(switch) = network.switch(&finding.switch) else {
            return false;
        };
        let diagnosis = sweep_result.switches.get(&switch.dpid);
        let are_all_there = || {
            finding
                .rule
                .iter()
                .chain(&finding.related)
                .all(|rule| network.switch(&rule.switch).is_ok())
        };
        match (finding.basis, &finding.link[..]) {
            (Basis::Suite, _) => false,
            (Basis::Tables, _) if is_cycle(finding) => {
                diagnosis.is_some() && sweep_result.has_all_loops && are_all_there()
            }
            (Basis::Tables, _) => {
                are_all_there()
                    && self
                        .table_errors
                        .as_ref()
                        .is_some_and(|errors| !errors.contains(&identity(finding)))
            }
            (Basis::Intent, _) => diagnosis
                .and_then(|diagnosis| diagnosis.deviations.as_ref())
                .is_some_and(|deviations| deviations.is_settled),
            (Basis::Probes, [port]) => diagnosis.is_some_and(|diagnosis| {
                let is_up = network
                    .endpoint(port)
                    .is_ok_and(|end| switch.is_up(end.port));
                is_up || diagnosis.verdicts.len() == switch.rules().len()
            }),
            (Basis::Probes, [a, b]) => [a, b].iter().all(|end| {
                network
                    .endpoint(end)
                    .is_ok_and(|end| sweep_result.sound_links.contains(&end))
            }),
            (Basis::Probes, _) => diagnosis.is_some_and(|diagnosis| {
                // A rule that has been deleted, or covered up, can do no more harm.
                let is_sound = |id| match diagnosis.verdicts.get(&id) {
                    Some(Verdict::Verified(_)) | None => true,
                    Some(Verdict::Unverified(skip_reason)) => {
                        skip_reason.reason == Reason::Shadowed
                    }
                    Some(Verdict::Faulty) => false,
                };
                self.witnessed.contains(id)
                    && finding
                        .rule
                        .as_ref()
                        .and_then(|rule| find(switch, rule))
                        .is_none_or(is_sound)
            }),
        }
    }
}

fn find(switch: &Switch, rule: &Rule) -> Option<RuleId> {
    let is_it = |candidate: &crate::model::Rule| {
        (candidate.key.table, candidate.key.priority)
            == (TableId(rule.table), Priority(rule.priority))
            && Rule::of(switch, candidate).matches == rule.matches
    };
    switch.rules().iter().position(is_it).map(RuleId)
}
