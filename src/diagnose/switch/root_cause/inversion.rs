//! Finds promoted rules, whose real priority is higher than the switch reports.
//!
//! Such a rule takes packets from every overlapping rule that it has overtaken. That is one fault,
//! and it is reported at the highest of those rules, with which it has most likely swapped places.

use std::collections::BTreeMap;

use super::RootCauseSearch;
use crate::diagnose::switch::burst_test::MatchedBy;
use crate::diagnose::switch::failure::Failure;
use crate::diagnose::switch::isolate::Isolated;
use crate::diagnose::{Cause, Experiments};
use crate::error::Result;
use crate::forward::LookupPoint;
use crate::model::{Priority, RuleId};

/// At most this many higher rules are probed, to find the highest that a promoted rule has
/// overtaken.
const MAX_HIGHER_RULES: usize = 32;

impl<E: Experiments> RootCauseSearch<'_, '_, E> {
    /// Adds a fault for each promoted rule, and removes the failures that it explains.
    pub(super) async fn explain_promoted_rules(
        &mut self,
        failures: &mut Vec<Failure>,
    ) -> Result<()> {
        // The first failure that each lower rule has caused.
        let mut by_winner: BTreeMap<RuleId, Failure> = BTreeMap::new();
        for failure in failures.iter_mut() {
            if let MatchedBy::PerhapsLower(lower) = failure.matched_by {
                failure.matched_by = if self.wins_own_probe_too_high(lower).await? {
                    MatchedBy::Lower(lower)
                } else {
                    MatchedBy::Unknown
                };
            }
            if let MatchedBy::Lower(winner) = failure.matched_by {
                by_winner.entry(winner).or_insert_with(|| failure.clone());
            }
        }
        for (winner, first_failure) in by_winner {
            let Some(index) = self.inversion_fault(winner, first_failure).await? else {
                continue;
            };
            let explained =
                failures.extract_if(.., |failure| failure.matched_by == MatchedBy::Lower(winner));
            self.faults[index]
                .explains
                .extend(explained.map(|failure| failure.expected_match()));
        }
        Ok(())
    }

    /// Whether a rule takes its own probe at a higher priority than the switch reports for it.
    async fn wins_own_probe_too_high(&mut self, id: RuleId) -> Result<bool> {
        let Some((probe, lookup)) = self.passed_probe_of(id) else {
            return Ok(false);
        };
        let priority = self.priority(id);
        Ok(self
            .diagnoser
            .winner_is_above(probe, lookup, priority)
            .await?
            == Some(true))
    }

    /// Finds or adds the fault for a promoted rule, and returns its index. Returns `None` if the
    /// rule is not shown to be promoted: it may have won because the rule above it is missing.
    async fn inversion_fault(&mut self, winner: RuleId, failure: Failure) -> Result<Option<usize>> {
        let known = self
            .faults
            .iter()
            .position(|fault| fault.cause == Cause::Inversion && fault.related == [winner]);
        if known.is_some() {
            return Ok(known);
        }
        if self
            .winner_is_above(&failure, self.priority(winner))
            .await?
            != Some(true)
        {
            return Ok(None);
        }
        let highest = self.highest_rule_overtaken(winner, failure).await?;
        self.faults
            .push(highest.to_fault(Cause::Inversion, vec![winner]));
        Ok(Some(self.faults.len() - 1))
    }

    /// Probes the rules above the one of a known failure, from the lowest up, each where it
    /// overlaps `winner`. Returns the failure of the highest rule that `winner` has overtaken.
    async fn highest_rule_overtaken(&mut self, winner: RuleId, known: Failure) -> Result<Failure> {
        let switch = self.diagnoser.switch;
        let Some(lookup) = LookupPoint::on(switch, known.probe.trace(), known.lookup) else {
            return Ok(known);
        };
        // Within a table, a smaller id means a higher priority.
        let mut higher_rules = switch.overlapping(lookup.table, switch.rule(winner).cube());
        higher_rules.retain(|&id| Some(id) < known.rule());
        let mut highest = known;
        for id in higher_rules.into_iter().rev().take(MAX_HIGHER_RULES) {
            let Some(probe) = self
                .diagnoser
                .planner()
                .follow_up(&lookup, id, Some(winner), &[])
            else {
                continue;
            };
            match self.diagnoser.isolate(&probe).await? {
                Isolated::Passed => break,
                Isolated::Failed(failure) if failure.matched_by == MatchedBy::Lower(winner) => {
                    // The probe would also fail if this rule were missing. It has been overtaken
                    // only if the winner's priority is at least as high as its own.
                    let just_below = self.priority(id).below().unwrap_or(Priority::LOWEST);
                    if self.winner_is_above(&failure, just_below).await? != Some(false) {
                        highest = *failure;
                    }
                }
                Isolated::Failed(_) | Isolated::Skipped(_) => {}
            }
        }
        Ok(highest)
    }
}
