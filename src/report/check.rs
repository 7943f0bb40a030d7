//! The result of `check` and of `compose`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::text::Page;
use super::words::{grouped, word};
use super::{FORMAT_VERSION, SHOWN, Style, count};
use crate::finding::{Finding, Kind, Severity};
use crate::model::Network;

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
    /// Whether that was a search for errors. Only then does the exit status change.
    #[serde(skip)]
    pub may_lack_errors: bool,
}

impl CheckReport {
    /// Makes the report of a check that was complete.
    pub fn of(
        network: &Network,
        findings: Vec<Finding>,
        unlisted: BTreeMap<Kind, usize>,
        notes: Vec<String>,
    ) -> CheckReport {
        let mut summary = CheckSummary {
            switches: network.switches.len(),
            rules: network
                .switches
                .values()
                .map(|switch| switch.rules().len())
                .sum(),
            notes: unlisted.values().sum(),
            unlisted,
            ..CheckSummary::default()
        };
        for finding in &findings {
            match finding.severity {
                Severity::Error => summary.errors += 1,
                Severity::Warning => summary.warnings += 1,
                Severity::Note => summary.notes += 1,
            }
        }
        CheckReport {
            version: FORMAT_VERSION,
            summary,
            findings,
            notes,
            complete: true,
            may_lack_errors: false,
        }
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        for group in self
            .findings
            .chunk_by(|a, b| a.severity == b.severity && a.kind == b.kind)
        {
            let (shown, rest) = group.split_at(style.shown(group.len(), SHOWN));
            page.findings(shown);
            if let Some(next) = rest.first() {
                let text = format!("{} more; --all lists them", grouped(rest.len()));
                page.heading(next.severity, &format!("[{}]", word(next.kind)), &text);
                page.line("");
            }
        }
        let mut unlisted = Vec::new();
        for (kind, &number) in &self.summary.unlisted {
            unlisted.push(format!("{} {}", grouped(number), word(kind)));
        }
        if !unlisted.is_empty() {
            page.notes(&[format!("{}; --all lists them", unlisted.join(", "))]);
        }
        page.notes(&self.notes);
        page.line(self.summary.text());
        page.into_text()
    }
}

impl CheckSummary {
    fn text(&self) -> String {
        let place = match self.composed_rules {
            Some(rules) => {
                format!(
                    "in {}, composed into {}",
                    count(self.switches, "file"),
                    grouped(rules)
                )
            }
            None => format!("on {}", count(self.switches, "switch")),
        };
        let mut text = format!(
            "{} {place}: {}, {}, {}",
            count(self.rules, "rule"),
            count(self.errors, "error"),
            count(self.warnings, "warning"),
            count(self.notes, "note"),
        );
        if self.known > 0 {
            text += &format!(", besides {} known", grouped(self.known));
        }
        text
    }
}
