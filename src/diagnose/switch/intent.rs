//! Probes each difference from the intent, to see whether the switch really forwards as its
//! reported tables say.

use super::Diagnoser;
use crate::analysis::Change;
use crate::diagnose::{Confirmation, Deviations, Experiments, ProbeStatus};
use crate::error::Result;
use crate::plan::Probe;

impl<E: Experiments> Diagnoser<'_, E> {
    /// Sends the probe of each deviation that has one, and records the result in the deviation.
    pub async fn confirm_deviations(&mut self, deviations: &mut Deviations) -> Result<()> {
        if deviations.list.is_empty() {
            return Ok(());
        }
        let mut probes = Vec::new();
        let mut confirmations = Vec::new();
        for deviation in &mut deviations.list {
            if let Some(probe) = deviation.probe.take() {
                probes.push(probe);
                confirmations.push(&mut deviation.confirmation);
            }
        }
        let statuses = self.batch_test(&probes).await?;
        for (index, confirmation) in confirmations.into_iter().enumerate() {
            *confirmation = match statuses[index] {
                ProbeStatus::Passed => Confirmation::AsReported,
                ProbeStatus::Skipped(_) => Confirmation::NotProbed,
                ProbeStatus::Suspect => self.confirm_alone(&probes[index]).await?,
            };
        }
        self.drop_changed_deviations(deviations).await
    }

    async fn confirm_alone(&mut self, probe: &Probe) -> Result<Confirmation> {
        Ok(match self.burst_test(probe).await? {
            Some(test) if test.has_right_copies(probe) => Confirmation::AsReported,
            Some(test) => Confirmation::Otherwise(test.observed(probe.trace())),
            None => Confirmation::NotProbed,
        })
    }

    /// Leaves out the deviations whose rules have changed since the tables were read. A deployment
    /// that is still in progress has not failed.
    async fn drop_changed_deviations(&mut self, deviations: &mut Deviations) -> Result<()> {
        self.refresh_changed_rules().await?;
        let changed = self.experiments.changed_rules();
        let count_before = deviations.list.len();
        deviations.list.retain(|deviation| match deviation.change {
            Change::Removed(id) | Change::Altered { old: id, .. } => {
                !changed.contains(&deviations.intended.rule(id).key)
            }
            Change::Added(id) => !changed.contains(&self.switch.rule(id).key),
            Change::Group(_) => true,
        });
        deviations.no_rule_changed = deviations.list.len() == count_before;
        Ok(())
    }
}
