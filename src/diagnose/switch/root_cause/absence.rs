//! Explains why a rule did not take a probe, when no rule above it did either.
//!
//! The rule may be missing, or match less than it reports, or have a lower priority than it
//! reports. In the last two cases it still takes some packets, so the search looks for one.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::RootCauseSearch;
use crate::diagnose::switch::burst_test::MatchedBy;
use crate::diagnose::switch::failure::Failure;
use crate::diagnose::{Cause, Experiments};
use crate::error::Result;
use crate::forward::LookupPoint;
use crate::model::RuleId;
use crate::plan::Probe;

impl<E: Experiments> RootCauseSearch<'_, '_, E> {
    /// Adds the fault of rule `id`. `lower_winners` are the lower rules that took any of its
    /// probes.
    pub(super) async fn add_absence(
        &mut self,
        id: RuleId,
        failure: &Failure,
        lower_winners: &BTreeSet<RuleId>,
    ) -> Result<()> {
        let cause = self.cause_of_absence(id, failure, lower_winners).await?;
        let related = match failure.matched_by {
            MatchedBy::Lower(winner) if cause == Cause::Inversion => vec![winner],
            _ => Vec::new(),
        };
        self.faults.push(failure.to_fault(cause, related));
        Ok(())
    }

    async fn cause_of_absence(
        &mut self,
        id: RuleId,
        failure: &Failure,
        lower_winners: &BTreeSet<RuleId>,
    ) -> Result<Cause> {
        // Only a working counter could show that the rule takes some other probe.
        if !failure.rule_did_not_count {
            return Ok(Cause::Missing);
        }
        let Some(probe) = self.probe_it_may_take(id, failure, lower_winners) else {
            return Ok(Cause::Missing);
        };
        let test = self.diagnoser.burst_test(&probe).await?;
        let is_taken = test.is_some_and(|test| !test.did_not_count(id));
        let lookup = match probe.lookup_of(id) {
            Some(lookup) if is_taken => lookup,
            _ => return Ok(Cause::Missing),
        };
        let priority = self.priority(id);
        let priority_order = self
            .diagnoser
            .compare_winner(&probe, lookup, priority)
            .await?;
        if priority_order == Some(Ordering::Equal) || lower_winners.is_empty() {
            Ok(Cause::PartlyMissing)
        } else {
            Ok(Cause::Inversion)
        }
    }

    /// The probe that the rule is likeliest to take, if it exists at all.
    fn probe_it_may_take(
        &self,
        id: RuleId,
        failure: &Failure,
        lower_winners: &BTreeSet<RuleId>,
    ) -> Option<Probe> {
        if let Some((probe, _)) = self.passed_probe_of(id) {
            return Some(probe.clone());
        }
        if lower_winners.is_empty() {
            return None;
        }
        // If the rule has sunk below other rules, it still takes the packets that they do not
        // match.
        let switch = self.diagnoser.switch;
        let lookup = LookupPoint::on(switch, failure.probe.trace(), failure.lookup)?;
        let mut all_lower = switch.overlapping(lookup.table, switch.rule(id).cube());
        all_lower.retain(|&other| other > id);
        let known_winners = Vec::from_iter(lower_winners.iter().copied());
        let planner = self.diagnoser.planner();
        planner
            .follow_up(&lookup, id, None, &all_lower)
            .or_else(|| planner.follow_up(&lookup, id, None, &known_winners))
    }
}
