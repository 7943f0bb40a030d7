//! The single change to a table that explains what a probe showed.

use std::cmp::Ordering;

use crate::model::{Priority, RuleId};

/// Which rule took a probe, by the counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MatchedBy {
    /// The rule that should have.
    Itself,
    /// A rule that matches the probe, at a lower priority.
    Beneath(RuleId),
    /// No counter says, but this rule of lower priority would have done what was seen.
    Resembling(RuleId),
    /// A rule that is not reported to match the probe.
    Stranger(RuleId),
    /// No counter says.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Missing,
    /// The rule takes some of its packets and not others.
    PartlyMissing,
    WrongAction,
    /// Some rule of the chain has a wrong action, and the switch took no temporary rule to tell which.
    WrongActionInChain,
    Inversion,
    /// A rule that the switch does not report, at this priority if that could be measured.
    Hidden(Option<Priority>),
    /// The rule takes packets outside its match.
    TooWide,
}

/// What is known of a rule that did not visibly take its probe.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    /// The probe's copies were not the expected ones.
    pub deviates: bool,
    /// The rule's counter works, and did not rise.
    pub passed_over: bool,
    /// The priority of whatever took the probe, against the rule's: the sandwich.
    pub taker_rank: Option<Ordering>,
    /// The copies are those that the tables would give without the rule.
    pub as_if_absent: bool,
}

impl Facts {
    /// `None` if nothing is shown to be wrong.
    pub fn cause(self) -> Option<Cause> {
        match self.taker_rank {
            Some(Ordering::Greater) => Some(Cause::Hidden(None)),
            Some(Ordering::Less) => Some(Cause::Missing),
            Some(Ordering::Equal) if !self.deviates => None,
            Some(Ordering::Equal) if self.passed_over => Some(Cause::Hidden(None)),
            Some(Ordering::Equal) => Some(Cause::WrongAction),
            None if self.as_if_absent && (self.deviates || self.passed_over) => {
                Some(Cause::Missing)
            }
            None if !self.deviates => None,
            None if self.passed_over => Some(Cause::Hidden(None)),
            None => Some(Cause::WrongAction),
        }
    }
}
