//! Findings that the user knows already, and that a check therefore leaves out.

use std::collections::{BTreeSet, HashSet};

use serde_json::json;

use crate::finding::{Finding, Kind, Rule, identity};

/// A set of known findings.
#[derive(Default)]
pub(crate) struct Baseline {
    keys: HashSet<String>,
}

impl Baseline {
    pub fn add(&mut self, finding: &Finding) {
        self.keys.extend(keys(finding));
    }

    /// Adds the findings of a network as it was before a change.
    ///
    /// Black holes are left out. A known black hole would hide new traffic that the same rule
    /// sends into it, so the check compares the lost traffic instead.
    pub(super) fn add_from_before_change(&mut self, findings: &[Finding]) {
        for finding in findings {
            if finding.kind != Kind::BlackHole {
                self.add(finding);
            }
        }
    }

    pub fn contains(&self, finding: &Finding) -> bool {
        !self.keys.is_empty() && keys(finding).iter().all(|key| self.keys.contains(key))
    }
}

/// Returns the keys that must all be in a baseline for a finding to be known.
///
/// Each key starts with the finding's identity. A finding also counts as new if its severity has
/// changed, or if it harms another application.
fn keys(finding: &Finding) -> Vec<String> {
    let victim = finding.applications.first();
    let common = json!([identity(finding), finding.severity, victim]);
    let related = finding.related.iter().map(Rule::identity);
    match finding.kind {
        // A loop is new if any of its rules is.
        Kind::Loop => vec![format!("{common} {:?}", BTreeSet::from_iter(related))],
        // One finding stands for several pairs of rules, and is new if any pair is.
        Kind::Correlation | Kind::Generalization | Kind::Overlap | Kind::Mergeable => {
            related.map(|other| format!("{common} {other:?}")).collect()
        }
        // The related rules of other kinds are only examples.
        _ => vec![common.to_string()],
    }
}
