//! The result of `check` and of `compose`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::text::{Page, grouped, word};
use super::{FORMAT_VERSION, Style, count};
use crate::finding::{Finding, Kind, Severity};
use crate::model::Network;

/// How many findings of one kind and severity the text shows unless all are asked for.
const SHOWN: usize = 5;

#[derive(Debug, Default, Serialize)]
pub(crate) struct CheckSummary {
    switches: usize,
    rules: usize,
    pub errors: usize,
    warnings: usize,
    notes: usize,
    /// Notes that are not among the findings, by kind.
    unlisted: BTreeMap<Kind, usize>,
    /// Findings left out because the baseline, or the network before the changes, has them.
    pub known: usize,
    /// For `compose`: the size of the composed table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub composed_rules: Option<usize>,
}

#[derive(Debug, Serialize)]
pub(crate) struct CheckReport {
    version: u32,
    pub summary: CheckSummary,
    pub findings: Vec<Finding>,
    notes: Vec<String>,
    /// False if a search stopped at its limit.
    pub complete: bool,
}

impl CheckReport {
    pub fn of(
        network: &Network,
        findings: Vec<Finding>,
        unlisted: BTreeMap<Kind, usize>,
        notes: Vec<String>,
        complete: bool,
    ) -> CheckReport {
        let of = |severity| {
            findings
                .iter()
                .filter(|finding| finding.severity == severity)
                .count()
        };
        let summary = CheckSummary {
            switches: network.switches.len(),
            rules: network
                .switches
                .values()
                .map(|switch| switch.rules().len())
                .sum(),
            errors: of(Severity::Error),
            warnings: of(Severity::Warning),
            notes: of(Severity::Note) + unlisted.values().sum::<usize>(),
            unlisted,
            ..CheckSummary::default()
        };
        CheckReport {
            version: FORMAT_VERSION,
            summary,
            findings,
            notes,
            complete,
        }
    }

    pub fn text(&self, style: Style) -> String {
        let (mut page, summary) = (Page::new(style), &self.summary);
        for alike in self
            .findings
            .chunk_by(|a, b| (a.severity, a.kind) == (b.severity, b.kind))
        {
            let (shown, rest) = alike.split_at(if style.all {
                alike.len()
            } else {
                alike.len().min(SHOWN)
            });
            shown.iter().for_each(|finding| page.finding(finding));
            if let Some(next) = rest.first() {
                page.heading(
                    next.severity,
                    &format!("[{}]", word(next.kind)),
                    &format!("{} more; --all lists them", grouped(rest.len())),
                );
                page.line("");
            }
        }
        let unlisted: Vec<String> = summary
            .unlisted
            .iter()
            .map(|(kind, number)| format!("{} {}", grouped(*number), word(kind)))
            .collect();
        page.notes(&Vec::from_iter(
            (!unlisted.is_empty()).then(|| format!("{}; --all lists them", unlisted.join(", "))),
        ));
        page.notes(&self.notes);
        let place = match summary.composed_rules {
            Some(rules) => format!(
                "in {}, composed into {}",
                count(summary.switches, "file"),
                grouped(rules)
            ),
            None => format!("on {}", count(summary.switches, "switch")),
        };
        let known = if summary.known > 0 {
            format!(", besides {} known", grouped(summary.known))
        } else {
            String::new()
        };
        let counts = [
            count(summary.errors, "error"),
            count(summary.warnings, "warning"),
            count(summary.notes, "note"),
        ];
        page.line(format!(
            "{} {place}: {}{known}",
            count(summary.rules, "rule"),
            counts.join(", ")
        ));
        page.into_text()
    }
}
