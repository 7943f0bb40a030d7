//! What the search for root causes works with.

use std::cmp::Ordering;

use crate::diagnose::switch::Diagnoser;
use crate::diagnose::switch::failure::Failure;
use crate::diagnose::{Experiments, Fault};
use crate::error::Result;
use crate::model::{Priority, RuleId};
use crate::plan::Probe;

pub(in crate::diagnose::switch) struct RootCauseSearch<'s, 'a, E> {
    pub diagnoser: &'s mut Diagnoser<'a, E>,
    /// The probes that passed.
    pub passed: Vec<&'s Probe>,
    /// The switch's known faults. The search adds to them.
    pub faults: &'s mut Vec<Fault>,
}

impl<'s, E: Experiments> RootCauseSearch<'s, '_, E> {
    /// The priority that the switch reports for a rule.
    pub(super) fn priority(&self, id: RuleId) -> Priority {
        self.diagnoser.switch.rule(id).key.priority
    }

    /// A probe that met this rule and passed, with the index of the lookup at which it met it.
    pub(super) fn passed_probe_of(&self, id: RuleId) -> Option<(&'s Probe, usize)> {
        self.passed
            .iter()
            .find_map(|&probe| Some((probe, probe.lookup_of(id)?)))
    }

    /// Whether the rule that took a failed probe has a higher priority than this one.
    pub(super) async fn winner_is_above(
        &mut self,
        failure: &Failure,
        priority: Priority,
    ) -> Result<Option<bool>> {
        self.diagnoser
            .winner_is_above(&failure.probe, failure.lookup, priority)
            .await
    }

    /// How the priority of the rule that took a failed probe compares with this one.
    pub(super) async fn compare_winner(
        &mut self,
        failure: &Failure,
        priority: Priority,
    ) -> Result<Option<Ordering>> {
        self.diagnoser
            .compare_winner(&failure.probe, failure.lookup, priority)
            .await
    }
}
