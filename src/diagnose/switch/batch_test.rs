//! Step 1: sends many probes together, once each.
//!
//! A probe whose caught copies are wrong is suspect at once. A counter that is wrong is shared by
//! many probes, so those are sent again in halves, until the probe that is to blame stands alone.

use std::collections::BTreeSet;

use super::Diagnoser;
use crate::diagnose::{
    CounterAudit, CounterRises, ExpectedCounts, Experiments, IDLE_WATCH, Observer, OutputCopy,
    ProbeSend, ProbeStatus, payload_length, same_copies,
};
use crate::error::Result;
use crate::forward::Trace;
use crate::model::PortNo;
use crate::plan::Probe;

/// Of the probes that leak when they are sent alone, this many get a control experiment at once.
const MAX_MIRROR_SEARCHES: usize = 2;

/// What one batch showed of one of its probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum BatchResult {
    Passed,
    Suspect,
    /// Its copies were right, but a counter that it shares with other probes was not.
    Undecided,
    /// Its copies were right, but an edge port sent more than the batch's probes account for.
    MayHaveLeaked,
}

impl<E: Experiments> Diagnoser<'_, E> {
    /// Returns a status for each probe.
    pub(super) async fn batch_test(&mut self, probes: &[Probe]) -> Result<Vec<ProbeStatus>> {
        let mut statuses = vec![ProbeStatus::Suspect; probes.len()];
        let mut busy_ports = BTreeSet::new();
        let mut mirror_searches = 0;
        // Each batch is a list of indices into `probes`. The last batch is sent first.
        let mut batches = self.first_batches(probes);
        while let Some(batch) = batches.pop() {
            let mut sent = Vec::new();
            let mut sends = Vec::new();
            for index in batch {
                let probe = &probes[index];
                if let Some(skip_reason) = self.why_unusable(probe) {
                    statuses[index] = ProbeStatus::Skipped(skip_reason);
                } else {
                    sent.push(index);
                    sends.push(ProbeSend {
                        probe,
                        payload: payload_length(index),
                    });
                }
            }
            if sends.is_empty() {
                continue;
            }
            let results = self.send_batch(&sends, &mut busy_ports).await?;
            let mut undecided = Vec::new();
            for (index, result) in sent.into_iter().zip(results) {
                match result {
                    BatchResult::Passed => statuses[index] = ProbeStatus::Passed,
                    BatchResult::Undecided | BatchResult::MayHaveLeaked if sends.len() > 1 => {
                        undecided.push(index)
                    }
                    // A mirror makes every probe leak. Finding it now saves sending each alone.
                    BatchResult::MayHaveLeaked if mirror_searches < MAX_MIRROR_SEARCHES => {
                        mirror_searches += 1;
                        self.control_experiment(&probes[index], None).await?;
                    }
                    BatchResult::Undecided | BatchResult::MayHaveLeaked | BatchResult::Suspect => {}
                }
            }
            tracing::debug!(
                switch = self.switch.name,
                sent = sends.len(),
                undecided = undecided.len(),
                ?busy_ports
            );
            let second_half = undecided.split_off(undecided.len().div_ceil(2));
            batches.extend([undecided, second_half]);
        }
        Ok(statuses)
    }

    /// Puts all probes in one batch, except those for which a select group chooses between edge
    /// ports. Only the port counters show that choice, so each of those is sent alone.
    fn first_batches(&self, probes: &[Probe]) -> Vec<Vec<usize>> {
        let mut batches = Vec::new();
        let mut together = Vec::new();
        for (index, probe) in probes.iter().enumerate() {
            let mut copies = probe.possible_copies();
            if probe.expected.len() > 1 && copies.any(|copy| self.observer.is_edge(copy.port)) {
                batches.push(vec![index]);
            } else {
                together.push(index);
            }
        }
        batches.push(together);
        batches
    }

    /// Sends one batch. `busy_ports` are the edge ports that are known to carry real traffic, and
    /// any more that are found are added.
    async fn send_batch(
        &mut self,
        sends: &[ProbeSend<'_>],
        busy_ports: &mut BTreeSet<PortNo>,
    ) -> Result<Vec<BatchResult>> {
        let observation = self.observe(sends).await?;
        let mut taken = Vec::new();
        for (send, caught) in sends.iter().zip(&observation.catches) {
            taken.push(trace_taken(
                self.observer,
                send.probe,
                caught,
                &observation.rises,
            ));
        }
        let mut audit = audit_counters(self.observer, sends, &taken, &observation.rises);
        audit.allow_surplus_on(busy_ports);
        if !audit.surplus_ports.is_empty() {
            // A surplus is either a leaked probe or real traffic. Real traffic goes on when no
            // probe is sent, so the ports are watched for about as long as the batch took.
            let watch = observation
                .duration
                .clamp(*IDLE_WATCH.start(), *IDLE_WATCH.end());
            self.experiments.wait(watch).await;
            busy_ports.extend(self.experiments.read_counters().await?.busy_ports());
            audit.allow_surplus_on(busy_ports);
        }
        // Any probe of the batch could be the one that leaked.
        let has_leak = !audit.surplus_ports.is_empty();
        let results = taken.into_iter().map(|trace| match trace {
            None => BatchResult::Suspect,
            Some(_) if has_leak => BatchResult::MayHaveLeaked,
            Some(trace) if audit.is_short_on(trace) => BatchResult::Undecided,
            Some(_) => BatchResult::Passed,
        });
        Ok(results.collect())
    }
}

/// The expected trace that the probe seems to have taken: its copies are those that were caught,
/// and none of its counters stood still.
fn trace_taken<'p>(
    observer: Observer,
    probe: &'p Probe,
    caught: &[OutputCopy],
    rises: &CounterRises,
) -> Option<&'p Trace> {
    probe.expected.iter().find(|trace| {
        let mut of_ports = trace
            .emissions
            .iter()
            .filter_map(|copy| rises.ports.get(&copy.port));
        same_copies(&observer.catches(trace), caught)
            && trace.rules().all(|id| rises.of_rule(id) != Some(0))
            && of_ports.all(|rise| rise.packets > 0)
    })
}

/// Compares the counters with the traces that the probes seem to have taken.
///
/// A suspect probe has no such trace, and may or may not have been counted: perhaps only its
/// packet-in was lost. So a port passes if its count is right either with or without the suspects.
fn audit_counters(
    observer: Observer,
    sends: &[ProbeSend],
    taken: &[Option<&Trace>],
    rises: &CounterRises,
) -> CounterAudit {
    let mut expected = ExpectedCounts::default();
    let mut suspects = Vec::new();
    for (send, trace) in sends.iter().zip(taken) {
        match trace {
            Some(trace) => expected.add(observer, trace, send.payload),
            None => suspects.push(send),
        }
    }
    let mut audit = CounterAudit::of(rises, &expected);
    if !suspects.is_empty() {
        for send in suspects {
            expected.add(observer, send.probe.trace(), send.payload);
        }
        audit.allow_ports_that_pass(&CounterAudit::of(rises, &expected));
    }
    audit
}
