//! Reports a rule that the switch applies but does not list. One hidden rule is one fault, however
//! many rules lose packets to it.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::RootCauseSearch;
use crate::diagnose::switch::failure::Failure;
use crate::diagnose::{Cause, Experiments, Fault, OutputCopy};
use crate::error::Result;
use crate::model::{PortNo, Priority, TableId};

/// At most this many headers between two probes are tried, to tell two hidden rules apart.
const MAX_HEADERS_BETWEEN: usize = 4;

impl<E: Experiments> RootCauseSearch<'_, '_, E> {
    /// Adds a fault for the hidden rule that took a probe, or adds the probe's rule to that fault
    /// if the hidden rule is already known.
    pub(super) async fn add_hidden_rule(&mut self, failure: &Failure) -> Result<()> {
        let priority = self.priority_of_hidden_rule(failure).await?;
        let cause = Cause::Hidden(priority);
        for index in 0..self.faults.len() {
            if self.faults[index].cause == cause
                && self.is_same_hidden_rule(index, failure, priority).await?
            {
                add_to_fault(&mut self.faults[index], failure);
                return Ok(());
            }
        }
        self.faults.push(failure.to_fault(cause, Vec::new()));
        Ok(())
    }

    async fn priority_of_hidden_rule(&mut self, failure: &Failure) -> Result<Option<Priority>> {
        // A search takes 16 tests, so the priorities of the known hidden rules are tried first.
        let mut known = BTreeSet::new();
        for fault in self.faults.iter() {
            if let Cause::Hidden(Some(priority)) = fault.cause {
                known.insert(priority);
            }
        }
        for priority in known {
            if self.compare_winner(failure, priority).await? == Some(Ordering::Equal) {
                return Ok(Some(priority));
            }
        }
        let lowest = failure
            .rule()
            .map_or(Priority::LOWEST, |id| self.priority(id));
        self.diagnoser
            .measure_winner(&failure.probe, failure.lookup, lowest)
            .await
    }

    /// Whether the hidden rule of the fault with this index can be the rule that took this probe
    /// too. Both are known to have the same priority.
    async fn is_same_hidden_rule(
        &mut self,
        index: usize,
        failure: &Failure,
        priority: Option<Priority>,
    ) -> Result<bool> {
        let switch = self.diagnoser.switch;
        let known = &self.faults[index];
        let known_table = known
            .rule
            .map_or(TableId::FIRST, |id| switch.rule(id).key.table);
        // Each probe lacks any copy to its own ingress port, so those ports cannot be compared.
        let in_ports = [failure.probe.in_port(), known.probe.in_port()];
        if known_table != failure.expected_match().table
            || ports_except(&known.observed, in_ports) != ports_except(&failure.observed, in_ports)
        {
            return Ok(false);
        }
        let (Some(known_rule), Some(rule), Some(priority)) = (known.rule, failure.rule(), priority)
        else {
            return Ok(true);
        };
        // A match that holds both probes also holds every header that mixes their bits. So if the
        // hidden rule does not take such a header, there are two hidden rules.
        let differing_bits = switch
            .rule(known_rule)
            .cube()
            .conflicts(switch.rule(rule).cube());
        for bit in differing_bits.into_iter().take(MAX_HEADERS_BETWEEN) {
            let mut header = failure.probe.header.clone();
            header.set_bit(bit, known.probe.header.bit(bit));
            let Some(between) =
                self.diagnoser
                    .planner()
                    .with_header(&failure.probe, header, failure.lookup)
            else {
                continue;
            };
            let priority_order = self
                .diagnoser
                .compare_winner(&between, failure.lookup, priority)
                .await?;
            if priority_order == Some(Ordering::Less) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Records that a known hidden rule took this probe too.
fn add_to_fault(fault: &mut Fault, failure: &Failure) {
    fault.explains.insert(failure.expected_match());
    let Some(id) = failure.rule() else {
        return;
    };
    if fault.rule.is_none() && failure.has_wrong_copies {
        // A rule whose packets are misrouted is a better example than a probe of the table miss.
        fault.rule = Some(id);
        fault.probe = failure.probe.clone();
        fault.observed = failure.observed.clone();
    } else if !fault.related.contains(&id) {
        fault.related.push(id);
    }
}

fn ports_except(copies: &[OutputCopy], left_out: [PortNo; 2]) -> Vec<PortNo> {
    let ports = copies.iter().map(|copy| copy.port);
    ports.filter(|port| !left_out.contains(port)).collect()
}
