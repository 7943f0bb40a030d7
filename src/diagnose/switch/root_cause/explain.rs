//! Chooses the cause of each failure, mainly from which rule took its probe.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::RootCauseSearch;
use crate::diagnose::switch::burst_test::MatchedBy;
use crate::diagnose::switch::failure::Failure;
use crate::diagnose::{Cause, Experiments};
use crate::error::Result;
use crate::model::RuleId;

/// The first conclusion about a failure whose winner no counter shows.
enum Suspicion {
    /// The copies were right, and nothing shows that another rule took the probe.
    Nothing,
    HiddenRule,
    /// The expected rule did not take the probe, and no rule above it did.
    Absence,
    WrongAction,
}

impl Suspicion {
    /// `priority_order` is the winner's priority compared with the expected rule's, if that is
    /// known.
    fn of(failure: &Failure, priority_order: Option<Ordering>) -> Suspicion {
        match priority_order {
            Some(Ordering::Greater) => return Suspicion::HiddenRule,
            Some(Ordering::Less) => return Suspicion::Absence,
            None if failure.looks_absent
                && (failure.has_wrong_copies || failure.rule_did_not_count) =>
            {
                return Suspicion::Absence;
            }
            Some(Ordering::Equal) | None => {}
        }
        if !failure.has_wrong_copies {
            Suspicion::Nothing
        } else if failure.rule_did_not_count {
            Suspicion::HiddenRule
        } else {
            Suspicion::WrongAction
        }
    }
}

impl<E: Experiments> RootCauseSearch<'_, '_, E> {
    /// Adds the faults that explain these failures.
    pub async fn explain(&mut self, mut failures: Vec<Failure>) -> Result<()> {
        self.diagnoser.test_tie_breaking().await?;
        // The first failure of a rule is the one that is reported. One with wrong copies shows the
        // user more than one with only a wrong counter.
        failures.sort_by_key(|failure| (failure.rule(), !failure.has_wrong_copies));
        let first_new_fault = self.faults.len();

        self.explain_promoted_rules(&mut failures).await?;
        for failure in &failures {
            if !self.is_explained(failure) {
                let lower_winners = lower_winners(&failures, failure.rule());
                self.explain_one(failure, &lower_winners).await?;
            }
        }
        for index in first_new_fault..self.faults.len() {
            self.improve_example(index).await?;
        }
        Ok(())
    }

    /// Whether a known fault already accounts for the rule at which this probe failed.
    fn is_explained(&self, failure: &Failure) -> bool {
        let Some(id) = failure.rule() else {
            return false;
        };
        self.faults.iter().any(|fault| {
            let is_hidden_rule = matches!(fault.cause, Cause::Hidden(_));
            fault.rule == Some(id) || (is_hidden_rule && fault.related.contains(&id))
        })
    }

    /// `lower_winners` are the rules of lower priority that took any of the same rule's probes.
    async fn explain_one(
        &mut self,
        failure: &Failure,
        lower_winners: &BTreeSet<RuleId>,
    ) -> Result<()> {
        if let MatchedBy::NonMatching(winner) = failure.matched_by {
            self.add_too_wide(winner, failure);
            return Ok(());
        }
        let Some(id) = failure.rule() else {
            // The probe matches no reported rule, and yet the switch did something with it.
            return self.add_hidden_rule(failure).await;
        };
        let suspicion = match failure.matched_by {
            MatchedBy::Expected => Suspicion::WrongAction,
            MatchedBy::Lower(_) => Suspicion::Absence,
            MatchedBy::Unknown | MatchedBy::PerhapsLower(_) | MatchedBy::NonMatching(_) => {
                let priority_order = self.compare_winner(failure, self.priority(id)).await?;
                Suspicion::of(failure, priority_order)
            }
        };
        match suspicion {
            Suspicion::Nothing => {}
            Suspicion::HiddenRule => self.add_hidden_rule(failure).await?,
            Suspicion::Absence => self.add_absence(id, failure, lower_winners).await?,
            Suspicion::WrongAction => self.add_wrong_action(failure),
        }
        Ok(())
    }

    /// Blames a rule that took a probe that it does not match. It is one fault, however many other
    /// rules lose packets to it.
    fn add_too_wide(&mut self, winner: RuleId, failure: &Failure) {
        if let Some(known) = self
            .faults
            .iter_mut()
            .find(|fault| fault.rule == Some(winner))
        {
            known.explains.insert(failure.expected_match());
            return;
        }
        let mut fault = failure.to_fault(Cause::TooWide, Vec::from_iter(failure.rule()));
        fault.rule = Some(winner);
        self.faults.push(fault);
    }

    fn add_wrong_action(&mut self, failure: &Failure) {
        let fault = if failure.is_located {
            failure.to_fault(Cause::WrongAction, Vec::new())
        } else {
            let earlier = &failure.probe.trace().lookups[..failure.lookup];
            let earlier_rules = earlier.iter().filter_map(|lookup| lookup.rule).collect();
            failure.to_fault(Cause::WrongActionInChain, earlier_rules)
        };
        self.faults.push(fault);
    }

    /// Sends a fault's probe again by another port, and keeps the version that shows more copies.
    ///
    /// A switch sends no copy to the ingress port. If the wrong output happens to be that port, the
    /// first probe makes a detour look like a drop.
    async fn improve_example(&mut self, index: usize) -> Result<()> {
        let fault = &mut self.faults[index];
        let expected = &fault.probe.trace().emissions;
        let mut outputs: BTreeSet<_> = expected.iter().map(|copy| copy.port).collect();
        outputs.extend(fault.observed.iter().map(|exit| exit.port));
        let Some(probe) = self
            .diagnoser
            .planner()
            .by_another_port(&fault.probe, &outputs)
        else {
            return Ok(());
        };
        let Some(test) = self.diagnoser.burst_test(&probe).await? else {
            return Ok(());
        };
        let observed = test.observed(probe.trace());
        let copies_shown = observed.len() + probe.trace().emissions.len();
        if copies_shown > fault.observed.len() + expected.len() && !test.has_right_copies(&probe) {
            fault.probe = probe;
            fault.observed = observed;
        }
        Ok(())
    }
}

/// The rules of lower priority that took probes which `rule` should have taken.
fn lower_winners(failures: &[Failure], rule: Option<RuleId>) -> BTreeSet<RuleId> {
    let mut winners = BTreeSet::new();
    for failure in failures {
        if failure.rule() == rule
            && let MatchedBy::Lower(winner) = failure.matched_by
        {
            winners.insert(winner);
        }
    }
    winners
}
