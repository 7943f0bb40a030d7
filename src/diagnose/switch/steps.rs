//! Runs the four steps that lead from a switch's plan to a verdict on each of its rules.

use std::collections::{BTreeMap, BTreeSet};

use super::Diagnoser;
use super::root_cause::RootCauseSearch;
use crate::diagnose::{Diagnosis, Experiments, Fault, ProbeStatus, Verdict};
use crate::error::Result;
use crate::forward::Trace;
use crate::model::RuleId;
use crate::plan::{Probe, SwitchPlan};

/// The most times that the steps are run. Each further pass probes the rules that the faults of
/// the last pass kept from being tested.
const MAX_PASSES: usize = 4;

impl<E: Experiments> Diagnoser<'_, E> {
    /// Sends the probes of a plan, and judges its rules. Also returns the status of each probe.
    pub async fn diagnose(&mut self, plan: SwitchPlan) -> Result<(Diagnosis, Vec<ProbeStatus>)> {
        let mut diagnosis = Diagnosis::default();
        diagnosis.add_untested(plan.untested);
        let mut probes = plan.probes;
        let mut first_statuses = None;
        for pass in 1..=MAX_PASSES {
            let faulty_before = diagnosis.faulty_rules();
            let mut statuses = self.batch_test(&probes).await?;
            self.find_faults(&probes, &mut statuses, &mut diagnosis.faults)
                .await?;
            let faulty = diagnosis.faulty_rules();
            self.judge_rules(&probes, &statuses, &mut diagnosis).await?;

            let blocked = rules_behind(&faulty, &probes, &statuses);
            first_statuses.get_or_insert(statuses);
            if blocked.is_empty() || faulty == faulty_before || pass == MAX_PASSES {
                break;
            }
            // A blocked rule that no probe can reach past the faults keeps the verdict that it has.
            probes = self
                .experiments
                .plan_avoiding(blocked, faulty)
                .await?
                .probes;
        }
        Ok((diagnosis, first_statuses.unwrap_or_default()))
    }

    /// Isolates the suspect probes, and adds the faults that explain those that fail.
    async fn find_faults(
        &mut self,
        probes: &[Probe],
        statuses: &mut [ProbeStatus],
        faults: &mut Vec<Fault>,
    ) -> Result<()> {
        let failures = self.isolate_suspects(probes, statuses).await?;
        if failures.is_empty() {
            return Ok(());
        }
        let mut passed = Vec::new();
        for (probe, status) in probes.iter().zip(statuses) {
            if *status == ProbeStatus::Passed {
                passed.push(probe);
            }
        }
        let first_new_fault = faults.len();
        let mut search = RootCauseSearch {
            diagnoser: self,
            passed,
            faults,
        };
        search.explain(failures).await?;

        // A rule that expired or changed while it was probed is no fault, so the tables are read
        // once more before any fault is kept.
        self.refresh_changed_rules().await?;
        for fault in faults.split_off(first_new_fault) {
            if !self.experiments.changed_rules().affect(&fault.probe) {
                faults.push(fault);
            }
        }
        Ok(())
    }

    /// Gives a verdict on every faulty rule, and on every rule that one of the probes tests.
    async fn judge_rules(
        &mut self,
        probes: &[Probe],
        statuses: &[ProbeStatus],
        diagnosis: &mut Diagnosis,
    ) -> Result<()> {
        let mut by_rule: BTreeMap<RuleId, Vec<(&Probe, &ProbeStatus)>> = BTreeMap::new();
        for (probe, status) in probes.iter().zip(statuses) {
            for &id in &probe.rules {
                by_rule.entry(id).or_default().push((probe, status));
            }
        }
        for id in diagnosis.faulty_rules() {
            by_rule.remove(&id);
            diagnosis.verdicts.insert(id, Verdict::Faulty);
        }
        for (id, tested) in by_rule {
            let verdict = self.judge_rule(id, &tested, &mut diagnosis.faults).await?;
            diagnosis.verdicts.insert(id, verdict);
        }
        Ok(())
    }
}

/// The rules that could not be tested, because a probe of theirs failed at one of the faulty rules.
fn rules_behind(
    faulty: &BTreeSet<RuleId>,
    probes: &[Probe],
    statuses: &[ProbeStatus],
) -> Vec<RuleId> {
    let mut blocked = BTreeSet::new();
    for (probe, status) in probes.iter().zip(statuses) {
        let mut met = probe.expected.iter().flat_map(Trace::rules);
        if *status == ProbeStatus::Suspect && met.any(|id| faulty.contains(&id)) {
            blocked.extend(&probe.rules);
        }
    }
    blocked.difference(faulty).copied().collect()
}
