//! Step 4: gives a verdict on a rule that no fault has been found in.
//!
//! A rule is verified only if all its probes passed, and something shows that this rule took them
//! and not another one.

use std::cmp::Ordering;

use super::Diagnoser;
use super::control::switch_differs;
use crate::diagnose::fault::ExpectedMatch;
use crate::diagnose::{Cause, Evidence, Experiments, Fault, ProbeStatus, Verdict, same_copies};
use crate::error::Result;
use crate::forward::{Hypothesis, traces_with};
use crate::model::RuleId;
use crate::plan::{Probe, Reason, SkipReason};

impl<E: Experiments> Diagnoser<'_, E> {
    /// Judges one rule from its probes and their statuses. If a sandwich shows that the rule is
    /// missing, that fault is added to `faults`.
    pub(super) async fn judge_rule(
        &mut self,
        id: RuleId,
        tested: &[(&Probe, &ProbeStatus)],
        faults: &mut Vec<Fault>,
    ) -> Result<Verdict> {
        let can_be_sent = |probe: &Probe| self.experiments.can_enter_by(probe.in_port());
        // The probes that cannot be sent are not needed, if another shows all the rule's outputs.
        let one_shows_all_outputs = tested
            .iter()
            .any(|(probe, _)| can_be_sent(probe) && !probe.trace().skipped_output_to_in_port);
        let mut probes = Vec::new();
        for &(probe, status) in tested {
            match status {
                _ if one_shows_all_outputs && !can_be_sent(probe) => {}
                ProbeStatus::Passed => probes.push(probe),
                ProbeStatus::Skipped(skip_reason) => {
                    return Ok(Verdict::Unverified(skip_reason.clone()));
                }
                ProbeStatus::Suspect => {
                    return Ok(Verdict::Unverified(self.why_suspect(probe, faults)));
                }
            }
        }
        if self
            .with_learned_behaviours
            .ignores_a_write_of(self.switch.rule(id))
        {
            return Ok(Verdict::Unverified(switch_differs()));
        }
        for copy in probes.iter().flat_map(|probe| &probe.trace().emissions) {
            if self.is_mirror(copy.port) {
                let detail = format!(
                    "port {} is a mirror, so its counter does not show the rule's output",
                    copy.port
                );
                return Ok(Verdict::unverified(Reason::Inconclusive, detail));
            }
            if self.observer.is_edge(copy.port) && !self.experiments.counts_port(copy.port) {
                let detail = format!("port {} does not count what it transmits", copy.port);
                return Ok(Verdict::unverified(Reason::Inconclusive, detail));
            }
        }
        if self.experiments.counts_rule(id) {
            let is_caught = probes.iter().any(|probe| self.is_caught(probe));
            let evidence = if is_caught {
                Evidence::Caught
            } else {
                Evidence::Counters
            };
            return Ok(Verdict::Verified(evidence));
        }
        if probes
            .iter()
            .any(|probe| self.is_caught(probe) && self.absence_would_show(id, probe))
        {
            return Ok(Verdict::Verified(Evidence::Caught));
        }
        self.judge_by_sandwich(id, &probes, faults).await
    }

    /// Explains a probe that failed, for a rule on its way that was not blamed.
    fn why_suspect(&self, probe: &Probe, faults: &[Fault]) -> SkipReason {
        if let Some(skip_reason) = self.why_unusable(probe) {
            skip_reason
        } else if faults.iter().any(|fault| fault.is_met_by(probe)) {
            Reason::BehindFault.because("its probe met a fault at another rule of the switch")
        } else {
            let detail = "its probe was forwarded correctly, but a counter did not rise";
            Reason::Inconclusive.because(detail)
        }
    }

    fn is_caught(&self, probe: &Probe) -> bool {
        self.observer.count_catches(probe.trace()) > 0
    }

    /// Whether the caught copies of the probe would differ if the rule were missing.
    fn absence_would_show(&self, id: RuleId, probe: &Probe) -> bool {
        let without = traces_with(self.switch, &probe.header, Hypothesis::Without(id));
        without.iter().all(|other| {
            let other_catches = self.observer.catches(other);
            let mut expected = probe
                .expected
                .iter()
                .map(|trace| self.observer.catches(trace));
            other.unmodelled.is_none()
                && expected.all(|catches| !same_copies(&catches, &other_catches))
        })
    }

    /// Judges a rule that has no counter, and whose probes would look the same without it. It is
    /// there if its probe is taken at just its priority.
    async fn judge_by_sandwich(
        &mut self,
        id: RuleId,
        probes: &[&Probe],
        faults: &mut Vec<Fault>,
    ) -> Result<Verdict> {
        let detail = "it has no counter, and nothing else shows that it took the probe";
        let undecided = Verdict::unverified(Reason::Indistinguishable, detail);
        let meeting = probes
            .iter()
            .find_map(|&probe| Some((probe, probe.lookup_of(id)?)));
        let Some((probe, lookup)) = meeting else {
            return Ok(undecided);
        };
        self.test_tie_breaking().await?;
        let priority = self.switch.rule(id).key.priority;
        match self.compare_winner(probe, lookup, priority).await? {
            Some(Ordering::Equal) => return Ok(Verdict::Verified(Evidence::Sandwich)),
            // A rule that was deleted during the sweep has no counter either.
            Some(Ordering::Greater) | None => {
                return Ok(self
                    .why_unusable(probe)
                    .map_or(undecided, Verdict::Unverified));
            }
            Some(Ordering::Less) => {}
        }
        // The rule is not there. That is no fault if it was removed since the tables were read.
        self.refresh_changed_rules().await?;
        if let Some(skip_reason) = self.why_unusable(probe) {
            return Ok(Verdict::Unverified(skip_reason));
        }
        faults.push(Fault {
            cause: Cause::Missing,
            rule: Some(id),
            related: Vec::new(),
            probe: probe.clone(),
            observed: self.observer.visible_copies(probe.trace()),
            explains: [ExpectedMatch::at(&probe.trace().lookups[lookup])].into(),
        });
        Ok(Verdict::Faulty)
    }
}
