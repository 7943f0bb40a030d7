//! Results, as the JSON that scripts read and as text. Field names here are a contract.

mod check;
mod deviations;
mod diff;
mod findings;
mod plan;
mod reach;
mod text;
mod topology;
mod trace;
mod traffic;
mod verify;

use serde::Serialize;

pub(crate) use check::CheckReport;
pub(crate) use diff::Diff;
pub(crate) use findings::Writer;
pub(crate) use plan::ProbeSink;
pub use plan::{Plan, PlanSummary, PlannedProbe};
pub(crate) use reach::{ReachReport, TrafficSet};
pub(crate) use text::{SHOWN, Style, count, plain, word};
pub(crate) use topology::{Health, JudgedRule, Link, Node, Outcome, Topology};
pub(crate) use trace::TraceReport;
pub(crate) use verify::{FlowResult, SuiteReport};

use crate::analysis::Change;
use crate::diagnose::{Evidence, Verdict};
use crate::error::{Error, Result};
use crate::finding::{Commands, Finding, Rule, Severity};
use crate::model::{RuleId, Switch};
use crate::plan::{Method, Reason, SkipReason};
use crate::sweep::SweepResult;

const FORMAT_VERSION: u32 = 1;

/// What a sweep found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format.
    pub version: u32,
    /// How it probed.
    pub method: Method,
    /// The counts.
    pub summary: Summary,
    /// One for each cause, however many probes it broke.
    pub findings: Vec<Finding>,
    /// Every rule that is neither verified nor faulty.
    pub unverified: Vec<Unverified>,
    /// Whether the sweep was finished on every switch.
    pub complete: bool,
    /// The switches on which it was not.
    pub(crate) unfinished: Vec<Unfinished>,
    /// Remarks on how the sweep went.
    pub notes: Vec<String>,
    /// The seed that gives the same probes again.
    pub seed: u64,
    /// Where the time went.
    pub timings_ms: Timings,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Unfinished {
    switch: String,
    #[serde(serialize_with = "as_text")]
    cause: Error,
}

fn as_text<S: serde::Serializer>(error: &Error, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(error)
}

/// A sweep's counts. `verified + faulty + unverified = rules`.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// Switches probed.
    pub switches: usize,
    /// Rules on those switches, and rules of the intent that they lack.
    pub rules: usize,
    /// Rules shown to work.
    pub verified: usize,
    /// Rules shown not to.
    pub faulty: usize,
    /// The other rules.
    pub unverified: usize,
    /// Probes planned: for rules, or for paths.
    pub probes: usize,
    /// Those as sent, with the probes of last hops, of loops, and that narrowed paths down.
    pub probes_sent: usize,
    /// The most catch rules in place at one time, over all switches.
    pub catch_rules: usize,
    /// The most on any one switch.
    pub catch_rules_per_switch: usize,
    /// The verified rules, by their evidence.
    pub evidence: EvidenceCounts,
}

/// How many rules each kind of evidence verified.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct EvidenceCounts {
    /// Copies were caught at the next switch.
    pub caught: usize,
    /// The counters of the rule and its edge ports rose. A rewrite is not seen this way.
    pub counters: usize,
    /// Temporary rules above and beneath it showed that it took the probe.
    pub sandwich: usize,
}

/// Milliseconds spent in each phase.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Timings {
    /// Reading the network.
    pub fetch: u64,
    /// Building probes.
    pub plan: u64,
    /// Installing catch rules, and proving them and the links.
    pub install: u64,
    /// Sending probes and following up.
    pub probe: u64,
}

/// A rule without a verdict.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Unverified {
    /// The rule.
    pub rule: Rule,
    /// Why.
    pub reason: Reason,
    /// The particulars, in words.
    pub detail: String,
}

impl Unverified {
    fn of(switch: &Switch, id: RuleId, skip_reason: &SkipReason) -> Unverified {
        Unverified {
            rule: Rule::of(switch, switch.rule(id)),
            reason: skip_reason.reason,
            detail: skip_reason.detail.clone(),
        }
    }
}

impl Report {
    pub(crate) fn of(sweep_result: &SweepResult, seed: u64, commands: &Commands) -> Report {
        let mut summary = Summary {
            switches: sweep_result.switches.len(),
            probes: sweep_result.probes,
            probes_sent: sweep_result.sent,
            catch_rules: sweep_result.catch_rules.in_all,
            catch_rules_per_switch: sweep_result.catch_rules.on_a_switch,
            ..Summary::default()
        };
        let mut unverified = Vec::new();
        for (dpid, diagnosis) in &sweep_result.switches {
            for (&id, verdict) in &diagnosis.verdicts {
                match verdict {
                    Verdict::Verified(Evidence::Caught) => summary.evidence.caught += 1,
                    Verdict::Verified(Evidence::Counters) => summary.evidence.counters += 1,
                    Verdict::Verified(Evidence::Sandwich) => summary.evidence.sandwich += 1,
                    Verdict::Faulty => summary.faulty += 1,
                    Verdict::Unverified(skip_reason) => unverified.push(Unverified::of(
                        &sweep_result.network.switches[dpid],
                        id,
                        skip_reason,
                    )),
                }
            }
            let deviations = diagnosis
                .deviations
                .iter()
                .flat_map(|deviations| &deviations.list);
            let absent = deviations
                .filter(|deviation| matches!(deviation.change, Change::Removed(_)))
                .count();
            summary.faulty += absent;
            summary.rules += diagnosis.verdicts.len() + absent;
        }
        summary.verified =
            summary.evidence.caught + summary.evidence.counters + summary.evidence.sandwich;
        summary.unverified = unverified.len();
        let [fetch, plan, install, probe] = [
            sweep_result.phases.fetch,
            sweep_result.phases.plan,
            sweep_result.phases.install,
            sweep_result.phases.probe,
        ]
        .map(|time| time.as_millis() as u64);
        Report {
            version: FORMAT_VERSION,
            method: sweep_result.method,
            summary,
            findings: findings::of(sweep_result, commands),
            unverified,
            complete: sweep_result.unfinished.is_empty(),
            unfinished: sweep_result
                .unfinished
                .iter()
                .cloned()
                .map(|(switch, cause)| Unfinished { switch, cause })
                .collect(),
            notes: sweep_result.notes.clone(),
            seed,
            timings_ms: Timings {
                fetch,
                plan,
                install,
                probe,
            },
        }
    }

    /// Why the sweep was not finished, if it was not.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.unfinished
            .first()
            .map(|unfinished| unfinished.cause.clone())
    }

    pub(crate) fn finished(self) -> Result<Report> {
        self.failure().map_or(Ok(self), Err)
    }

    /// Whether any finding is an error.
    pub fn has_errors(&self) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.severity == Severity::Error)
    }
}
