//! Which findings are shown: by kind, by severity, and by whether they are new.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::CheckResult;
use crate::finding::{Finding, Kind, Severity};

#[derive(Default)]
pub(crate) struct FindingFilter {
    /// Empty for every kind.
    pub only: Vec<Kind>,
    pub ignored: Vec<Kind>,
    pub lists_notes: bool,
}

impl FindingFilter {
    fn wants(&self, kind: Kind) -> bool {
        (self.only.is_empty() || self.only.contains(&kind)) && !self.ignored.contains(&kind)
    }

    /// Notes are only counted, unless they were asked for.
    pub(super) fn lists(&self, kind: Kind, severity: Severity) -> bool {
        self.wants(kind)
            && (severity != Severity::Note || self.lists_notes || !self.only.is_empty())
    }

    pub(super) fn apply(&self, mut checked: CheckResult) -> CheckResult {
        for finding in checked
            .findings
            .extract_if(.., |finding| !self.lists(finding.kind, finding.severity))
        {
            *checked.unlisted.entry(finding.kind).or_default() += 1;
        }
        checked
            .unlisted
            .retain(|&kind, count| self.wants(kind) && *count > 0);
        checked
            .findings
            .sort_by_key(|finding| (finding.severity, finding.kind));
        checked
    }
}

/// Findings that are not news, by what makes one the same as another.
#[derive(Default)]
pub(crate) struct Baseline(HashSet<String>);

impl Baseline {
    /// Takes a finding as JSON.
    pub fn add(&mut self, finding: &Value) {
        self.0.extend(identities(finding));
    }

    pub fn has(&self, finding: &Finding) -> bool {
        identities(&json!(finding))
            .iter()
            .all(|identity| self.0.contains(identity))
    }
}

/// Packets, words and illustrative rules are no part of it. A finding on several pairs has one for each.
fn identities(finding: &Value) -> Vec<String> {
    let key = |rule: &Value| {
        json!([
            rule["switch"],
            rule["table"],
            rule["priority"],
            rule["match"]
        ])
        .to_string()
    };
    let related = finding["related"].as_array().into_iter().flatten().map(key);
    let head = format!(
        "{} {} {}",
        finding["kind"], finding["severity"], finding["applications"][0]
    );
    let whole = format!("{head} {} {}", finding["switch"], key(&finding["rule"]));
    match finding["kind"].as_str() {
        Some("loop") => vec![format!(
            "{head} {:?}",
            related.collect::<std::collections::BTreeSet<_>>()
        )],
        Some("correlation" | "generalization" | "overlap" | "mergeable") => {
            related.map(|rule| format!("{whole} {rule}")).collect()
        }
        _ => vec![whole],
    }
}
