//! Finds the table in which a failed probe first goes wrong.
//!
//! A wrong action in one table often shows only in a later one. So a test rule stops the probe at
//! the start of each later table in turn, and sends it to ofprobe as it is at that point.

use super::Diagnoser;
use crate::diagnose::Experiments;
use crate::error::Result;
use crate::forward::{Hypothesis, traces_with};
use crate::model::{Action, Instructions, PortNo, Priority};
use crate::plan::{Planner, Probe};

pub(super) struct Location {
    /// The index of the first lookup at which the probe goes wrong.
    pub lookup: usize,
    /// False if it could not be tested whether the probe was still right before that lookup.
    pub is_certain: bool,
}

/// The instructions of a test rule that stops a probe, and the probe as it should then behave.
struct Interception {
    instructions: Instructions,
    probe: Probe,
}

impl<E: Experiments> Diagnoser<'_, E> {
    /// `first_uncounted` is the first lookup whose rule did not count the probe, if there is one.
    /// The probe went wrong no later than that.
    pub(super) async fn locate(
        &mut self,
        probe: &Probe,
        first_uncounted: Option<usize>,
    ) -> Result<Location> {
        let last = first_uncounted.unwrap_or(probe.trace().lookups.len() - 1);
        let mut location = Location {
            lookup: 0,
            is_certain: true,
        };
        for lookup in 1..=last {
            let is_intact = self.arrives_intact(probe, lookup).await?;
            if is_intact == Some(false) {
                break;
            }
            location = Location {
                lookup,
                is_certain: is_intact.is_some(),
            };
        }
        Ok(location)
    }

    /// Whether the probe comes to a lookup with the right header, registers and action set, and
    /// with the right copies sent so far. `None` if that cannot be tested.
    async fn arrives_intact(&mut self, probe: &Probe, lookup: usize) -> Result<Option<bool>> {
        let table = probe.trace().lookups[lookup].table;
        let matching = self.switch.matching(table, &probe.header_at(lookup));
        let top_priority = matching
            .first()
            .map(|&id| self.switch.rule(id).key.priority);
        if top_priority == Some(Priority::HIGHEST) {
            // No test rule can be placed above that rule.
            return Ok(None);
        }
        let mut is_intact = None;
        for interception in self.interceptions(probe, lookup) {
            let instructions = interception.instructions;
            let Some(rule) = self.test_rule(probe, lookup, Priority::HIGHEST, instructions) else {
                break;
            };
            if !self.install_test_rules(vec![rule]).await? {
                break;
            }
            let test = self.burst_test(&interception.probe).await?;
            self.experiments.remove_test_rules().await?;
            is_intact = test.map(|test| test.has_right_copies(&interception.probe));
            if is_intact != Some(true) {
                break;
            }
        }
        Ok(is_intact)
    }

    /// The safe tests for one lookup. One shows the header, and one more may show the action set.
    fn interceptions(&self, probe: &Probe, lookup: usize) -> Vec<Interception> {
        let planner = self.planner();
        let to_ofprobe = Instructions::applying(vec![Action::Controller {
            max_len: u16::MAX,
            id: self.observer.controller_id,
        }]);
        // The action set still runs after the test rule. If that is unsafe, the rule clears it.
        let clearing = Instructions {
            clear: true,
            ..to_ofprobe.clone()
        };
        let of_header = [to_ofprobe.clone(), clearing]
            .into_iter()
            .find_map(|instructions| self.intercept(&planner, probe, lookup, instructions));
        let mut interceptions = Vec::from_iter(of_header);
        if !self.switch.usage().writes_action_set {
            return interceptions;
        }
        // The rewrites in an action set show only if it has an output, so the test rule adds one.
        for (port, _) in self.context.network.links_of(self.switch.dpid) {
            if port == probe.in_port() {
                continue;
            }
            let with_output = Instructions {
                write: vec![Action::Output(port)],
                ..to_ofprobe.clone()
            };
            if let Some(of_action_set) = self.intercept(&planner, probe, lookup, with_output) {
                interceptions.push(of_action_set);
                break;
            }
        }
        interceptions
    }

    /// Predicts what the probe does if a lookup runs these instructions. `None` if that is unsafe.
    fn intercept(
        &self,
        planner: &Planner,
        probe: &Probe,
        lookup: usize,
        instructions: Instructions,
    ) -> Option<Interception> {
        let hypothesis = Hypothesis::Diverted(lookup, &instructions);
        let expected = traces_with(self.switch, &probe.header, hypothesis);
        for trace in &expected {
            // The test rule's copy to the controller is for ofprobe, and any other such copy was
            // accepted when the probe was planned.
            let mut to_ports = trace.clone();
            to_ports
                .emissions
                .retain(|copy| copy.port != PortNo::CONTROLLER);
            if !planner.is_safe(probe.marker_field, &to_ports) {
                return None;
            }
        }
        let probe = Probe {
            expected,
            ..probe.clone()
        };
        Some(Interception {
            instructions,
            probe,
        })
    }
}
