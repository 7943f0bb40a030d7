//! What a check returns.

use std::collections::BTreeMap;

use crate::finding::{Finding, Kind, Severity};

/// The findings of a check, and what it could not decide.
#[derive(Default)]
pub(crate) struct CheckResult {
    pub findings: Vec<Finding>,
    /// For each kind, how many notes were counted but are not in `findings`.
    pub unlisted: BTreeMap<Kind, usize>,
    /// Sentences for the user about what could not be checked.
    pub remarks: Vec<String>,
    /// Whether any search stopped at its limit.
    pub is_cut_short: bool,
    /// Whether a search that stopped at its limit was one that can find errors.
    pub may_lack_errors: bool,
}

impl CheckResult {
    /// Adds the result of another check.
    pub(super) fn merge(&mut self, other: CheckResult) {
        self.findings.extend(other.findings);
        for (kind, count) in other.unlisted {
            self.count_unlisted(kind, count);
        }
        self.remarks.extend(other.remarks);
        self.is_cut_short |= other.is_cut_short;
        self.may_lack_errors |= other.may_lack_errors;
    }

    pub(super) fn count_unlisted(&mut self, kind: Kind, count: usize) {
        *self.unlisted.entry(kind).or_default() += count;
    }

    /// Records that the search for `sought` stopped at its limit. `worst` is the highest severity
    /// of the findings that it may have missed.
    pub(super) fn record_limit(&mut self, sought: &str, worst: Severity) {
        self.is_cut_short = true;
        self.may_lack_errors |= worst == Severity::Error;
        self.remarks
            .push(format!("the search for {sought} stopped at its limit"));
    }

    /// Removes the warnings and notes.
    pub fn keep_only_errors(&mut self) {
        self.findings
            .retain(|finding| finding.severity == Severity::Error);
    }

    /// Removes the `ofprobe trace` commands, for findings about rules that are not installed.
    pub(super) fn remove_commands(&mut self) {
        for finding in &mut self.findings {
            finding.reproduce.clear();
        }
    }
}
