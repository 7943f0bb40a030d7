//! A probe that failed its burst test, with all that the test showed.

use super::burst_test::MatchedBy;
use crate::diagnose::fault::ExpectedMatch;
use crate::diagnose::{Cause, Fault, OutputCopy};
use crate::model::RuleId;
use crate::plan::Probe;

#[derive(Clone)]
pub(super) struct Failure {
    pub probe: Probe,
    /// The index of the first lookup at which the probe went wrong.
    pub lookup: usize,
    /// Whether a test showed that the probe was still right when it came to that lookup.
    pub is_located: bool,
    /// The rule that took the probe at that lookup.
    pub matched_by: MatchedBy,
    /// The copies that left the switch.
    pub observed: Vec<OutputCopy>,
    /// Whether those copies differ from what the tables say. If not, only a counter was wrong.
    pub has_wrong_copies: bool,
    /// Whether the expected rule has a working counter, which did not count the probe.
    pub rule_did_not_count: bool,
    /// Whether the copies are those that the tables would give without the expected rule.
    pub looks_absent: bool,
}

impl Failure {
    /// What the probe should have met at the lookup where it went wrong.
    pub fn expected_match(&self) -> ExpectedMatch {
        ExpectedMatch::at(&self.probe.trace().lookups[self.lookup])
    }

    /// The rule that should have taken the probe. `None` if it should have missed the table.
    pub fn rule(&self) -> Option<RuleId> {
        self.expected_match().rule
    }

    /// A fault of the expected rule, which this failure shows.
    pub fn to_fault(&self, cause: Cause, related: Vec<RuleId>) -> Fault {
        Fault {
            cause,
            rule: self.rule(),
            related,
            probe: self.probe.clone(),
            observed: self.observed.clone(),
            explains: [self.expected_match()].into(),
        }
    }
}
