//! A rule that a sweep could not test, and the reason.

use serde::Serialize;

use crate::finding::Rule;
use crate::model::{RuleId, Switch};
use crate::plan::{Reason, SkipReason};

/// A rule that is neither verified nor faulty.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Unverified {
    /// The rule.
    pub rule: Rule,
    /// Why the rule is unverified.
    pub reason: Reason,
    /// The details of the reason, in words.
    pub detail: String,
}

impl Unverified {
    pub(super) fn of(switch: &Switch, id: RuleId, skip_reason: &SkipReason) -> Unverified {
        Unverified {
            rule: Rule::of(switch, switch.rule(id)),
            reason: skip_reason.reason,
            detail: skip_reason.detail.clone(),
        }
    }
}
