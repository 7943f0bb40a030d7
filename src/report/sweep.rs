//! The result of a sweep.

use serde::Serialize;

use super::text::Page;
use super::words::grouped;
use super::{FORMAT_VERSION, Style, Unverified, count, findings};
use crate::analysis::Change;
use crate::diagnose::{Diagnosis, Evidence, Verdict};
use crate::error::{Error, Result};
use crate::finding::{Commands, Finding, Severity};
use crate::plan::Method;
use crate::sweep::SweepResult;

/// What a sweep found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format.
    pub version: u32,
    /// The method by which the sweep probed.
    pub method: Method,
    /// The counts.
    pub summary: Summary,
    /// One finding for each cause, however many probes it broke.
    pub findings: Vec<Finding>,
    /// Every rule that is neither verified nor faulty.
    pub unverified: Vec<Unverified>,
    /// Whether the sweep was finished on every switch.
    pub complete: bool,
    /// The switches on which the sweep was not finished.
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
    /// Rules shown not to work.
    pub faulty: usize,
    /// The other rules.
    pub unverified: usize,
    /// Probes planned: for rules, or for paths.
    pub probes: usize,
    /// Probes sent. This includes those for last hops and loops, and those for parts of a path.
    pub probes_sent: usize,
    /// The most catch rules in place at one time, over all switches.
    pub catch_rules: usize,
    /// The most catch rules on any one switch.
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
    /// Temporary rules above and below the rule showed that it took the probe.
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
    /// Installing catch rules, and testing them and the links.
    pub install: u64,
    /// Sending probes and following up.
    pub probe: u64,
}

impl Report {
    pub(crate) fn of(sweep: &SweepResult, seed: u64, commands: &Commands) -> Report {
        let mut unfinished = Vec::new();
        for (switch, cause) in sweep.unfinished.iter().cloned() {
            unfinished.push(Unfinished { switch, cause });
        }
        Report {
            version: FORMAT_VERSION,
            method: sweep.method,
            summary: Summary::of(sweep),
            findings: findings::of(sweep, commands),
            unverified: unverified_rules(sweep),
            complete: unfinished.is_empty(),
            unfinished,
            notes: sweep.notes.clone(),
            seed,
            timings_ms: Timings {
                fetch: sweep.phases.fetch.as_millis() as u64,
                plan: sweep.phases.plan.as_millis() as u64,
                install: sweep.phases.install.as_millis() as u64,
                probe: sweep.phases.probe.as_millis() as u64,
            },
        }
    }

    /// Returns the reason why the sweep was not finished, if it was not.
    pub(crate) fn failure(&self) -> Option<Error> {
        Some(self.unfinished.first()?.cause.clone())
    }

    /// Returns the report if the sweep was finished on every switch, and an error if not.
    pub(crate) fn finished(self) -> Result<Report> {
        match self.failure() {
            Some(error) => Err(error),
            None => Ok(self),
        }
    }

    /// Whether any finding is an error.
    pub fn has_errors(&self) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.severity == Severity::Error)
    }

    pub(crate) fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        page.findings(&self.findings);
        page.unverified(&self.unverified);
        page.notes(&self.notes);
        self.write_unfinished(&mut page);
        let summary = &self.summary;
        let times = &self.timings_ms;
        page.line(format!(
            "{} on {}: {} verified, {} faulty, {} unverified; {} ({}, {:.1} s)",
            count(summary.rules, "rule"),
            count(summary.switches, "switch"),
            grouped(summary.verified),
            grouped(summary.faulty),
            grouped(summary.unverified),
            count(self.findings.len(), "finding"),
            count(summary.probes, "probe"),
            (times.fetch + times.plan + times.install + times.probe) as f64 / 1000.0,
        ));
        page.into_text()
    }

    /// Lists the unfinished switches. Those whose causes read the same share one heading.
    fn write_unfinished(&self, page: &mut Page) {
        for group in self
            .unfinished
            .chunk_by(|a, b| a.cause.to_string() == b.cause.to_string())
        {
            let switches = count(group.len(), "switch");
            let heading = format!("not finished on {switches}: {}", group[0].cause);
            page.heading(Severity::Error, "[unfinished]", &heading);
            page.list(
                "   |  ",
                group.iter().map(|unfinished| unfinished.switch.clone()),
            );
            page.line("");
        }
    }
}

impl Summary {
    fn of(sweep: &SweepResult) -> Summary {
        let mut summary = Summary {
            switches: sweep.switches.len(),
            probes: sweep.probes,
            probes_sent: sweep.sent,
            catch_rules: sweep.catch_rules.in_all,
            catch_rules_per_switch: sweep.catch_rules.on_a_switch,
            ..Summary::default()
        };
        for diagnosis in sweep.switches.values() {
            summary.count_rules(diagnosis);
        }
        let evidence = &summary.evidence;
        summary.verified = evidence.caught + evidence.counters + evidence.sandwich;
        summary.rules = summary.verified + summary.faulty + summary.unverified;
        summary
    }

    fn count_rules(&mut self, diagnosis: &Diagnosis) {
        for verdict in diagnosis.verdicts().values() {
            match verdict {
                Verdict::Verified(Evidence::Caught) => self.evidence.caught += 1,
                Verdict::Verified(Evidence::Counters) => self.evidence.counters += 1,
                Verdict::Verified(Evidence::Sandwich) => self.evidence.sandwich += 1,
                Verdict::Faulty => self.faulty += 1,
                Verdict::Unverified(_) => self.unverified += 1,
            }
        }
        // A rule of the intent that the switch lacks has no verdict, but counts as faulty.
        for deviation in diagnosis.deviations().iter().flat_map(|all| &all.list) {
            if let Change::Removed(_) = deviation.change {
                self.faulty += 1;
            }
        }
    }
}

fn unverified_rules(sweep: &SweepResult) -> Vec<Unverified> {
    let mut rules = Vec::new();
    for (dpid, diagnosis) in &sweep.switches {
        for (&id, verdict) in diagnosis.verdicts() {
            if let Verdict::Unverified(reason) = verdict {
                rules.push(Unverified::of(&sweep.network.switches[dpid], id, reason));
            }
        }
    }
    rules
}
