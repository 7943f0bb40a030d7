//! Chooses which findings are shown, by kind and by severity.

use super::CheckResult;
use crate::finding::{Kind, Severity};

/// The options `--kind`, `--ignore-kind` and `--all`.
#[derive(Default)]
pub(crate) struct FindingFilter {
    /// The kinds to show. An empty list stands for every kind.
    pub only: Vec<Kind>,
    pub ignored: Vec<Kind>,
    /// Whether notes are listed one by one.
    pub lists_notes: bool,
}

impl FindingFilter {
    fn includes(&self, kind: Kind) -> bool {
        (self.only.is_empty() || self.only.contains(&kind)) && !self.ignored.contains(&kind)
    }

    /// Whether such a finding is listed. A note is only counted, unless the user asked for all
    /// notes or for its kind.
    pub(super) fn lists(&self, kind: Kind, severity: Severity) -> bool {
        self.includes(kind)
            && (severity != Severity::Note || self.lists_notes || !self.only.is_empty())
    }

    /// Removes the findings that are not listed, and sorts the others, errors first.
    pub(super) fn apply(&self, mut result: CheckResult) -> CheckResult {
        for finding in std::mem::take(&mut result.findings) {
            if self.lists(finding.kind, finding.severity) {
                result.findings.push(finding);
            } else {
                result.count_unlisted(finding.kind, 1);
            }
        }
        result
            .unlisted
            .retain(|&kind, count| self.includes(kind) && *count > 0);
        result
            .findings
            .sort_by_key(|finding| (finding.severity, finding.kind));
        result
    }
}
