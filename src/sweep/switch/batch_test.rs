//! The first pass over a switch: every probe once, and then ever smaller batches of those that
//! share a counter that is off.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use crate::diagnose::{CounterCheck, MIN_PAYLOAD, ProbeSend, audit};
use crate::error::Result;
use crate::model::PortNo;
use crate::plan::{Probe, SkipReason};
use crate::sweep::Progress;
use crate::sweep::switch::prober::SwitchProber;

/// Probes differ in length, so that two which swap ports still leave a mark in the byte counters.
const PAYLOAD_LENGTHS: usize = 509;
const LENGTH_STRIDE: usize = 131;
pub(crate) const IDLE_WATCH: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(30)..=Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ProbeStatus {
    Sound,
    Suspect,
    /// It could not be sent, or says nothing of its rules.
    Excused(SkipReason),
}

/// The payload length of the probe with this number.
pub(crate) fn payload(number: usize) -> usize {
    MIN_PAYLOAD + number * LENGTH_STRIDE % PAYLOAD_LENGTHS
}

/// The standing of each probe.
pub(crate) async fn screen(
    prober: &mut SwitchProber<'_>,
    probes: &[Probe],
    progress: &Progress,
) -> Result<Vec<ProbeStatus>> {
    let mut statuses = vec![ProbeStatus::Suspect; probes.len()];
    let mut busy = BTreeSet::new();
    // Where a select group picks between edge ports, only a probe's own counts tell which it took.
    let is_ambiguous = |probe: &Probe| {
        probe.expected.len() > 1
            && probe
                .expected
                .iter()
                .flat_map(|trace| &trace.emissions)
                .any(|copy| prober.observer.is_edge(copy.port))
    };
    let (alone, together): (Vec<usize>, Vec<usize>) =
        (0..probes.len()).partition(|&at| is_ambiguous(&probes[at]));
    let mut batches: Vec<Vec<usize>> = alone
        .into_iter()
        .map(|at| vec![at])
        .chain([together])
        .collect();
    let mut is_first = true;
    while let Some(mut batch) = batches.pop() {
        batch.retain(|&at| {
            prober
                .excuse(&probes[at])
                .map(|skip_reason| statuses[at] = ProbeStatus::Excused(skip_reason))
                .is_none()
        });
        if batch.is_empty() {
            continue;
        }
        let send = |&at: &usize| ProbeSend {
            probe: &probes[at],
            payload: payload(at),
        };
        let sends: Vec<ProbeSend> = batch.iter().map(send).collect();
        let started = Instant::now();
        let outcome = prober
            .run(&sends, |sent| {
                progress.advance(if is_first { sent } else { 0 })
            })
            .await?;
        is_first = false;
        let mut result = audit(prober.observer, &sends, &outcome, &busy);
        if result.has_surplus {
            busy.extend(busy_ports(prober, started.elapsed()).await?);
            result = audit(prober.observer, &sends, &outcome, &busy);
        }
        tracing::debug!(
            switch = prober.switch.name,
            sent = batch.len(),
            suspect = result.suspect.len(),
            undecided = result.undecided.len(),
            outcome.undisturbed,
            ?busy
        );
        result
            .sound
            .into_iter()
            .for_each(|place| statuses[batch[place]] = ProbeStatus::Sound);
        if batch.len() > 1 {
            let undecided: Vec<usize> = result
                .undecided
                .into_iter()
                .map(|place| batch[place])
                .collect();
            batches.extend(
                undecided
                    .chunks(undecided.len().div_ceil(2).max(1))
                    .map(Vec::from),
            );
        }
    }
    Ok(statuses)
}

/// The edge ports that send more than small frames while no probe is sent.
async fn busy_ports(prober: &mut SwitchProber<'_>, watch: Duration) -> Result<Vec<PortNo>> {
    tokio::time::sleep(watch.clamp(*IDLE_WATCH.start(), *IDLE_WATCH.end())).await;
    let idle = prober.run(&[], drop).await?.ports.into_iter();
    Ok(idle
        .filter(|&(_, rise)| CounterCheck::of(rise, Default::default()) != CounterCheck::Fits)
        .map(|(port, _)| port)
        .collect())
}
