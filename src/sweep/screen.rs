//! The first pass over a switch: every probe once, and then ever smaller batches of those that
//! share a counter that is off.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::Progress;
use super::bench::Bench;
use crate::diagnose::{MIN_PAYLOAD, Residual, Shot, audit};
use crate::error::Result;
use crate::model::PortNo;
use crate::plan::{Probe, SkipReason};

/// Probes differ in length, so that two which swap ports still leave a mark in the byte counters.
const PAYLOAD_LENGTHS: usize = 509;
const LENGTH_STRIDE: usize = 131;
pub(super) const IDLE_WATCH: std::ops::RangeInclusive<Duration> = Duration::from_millis(30)..=Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Sound,
    Suspect,
    /// It could not be sent, or says nothing of its rules.
    Excused(SkipReason),
}

/// The payload length of the probe with this number.
pub(super) fn payload(number: usize) -> usize {
    MIN_PAYLOAD + number * LENGTH_STRIDE % PAYLOAD_LENGTHS
}

/// The standing of each probe.
pub(super) async fn screen(bench: &mut Bench<'_>, probes: &[Probe], progress: &Progress) -> Result<Vec<Standing>> {
    let mut standings = vec![Standing::Suspect; probes.len()];
    let mut busy = BTreeSet::new();
    // Where a select group picks between edge ports, only a probe's own counts tell which it took.
    let is_ambiguous = |probe: &Probe| {
        probe.expected.len() > 1
            && probe.expected.iter().flat_map(|trace| &trace.emissions).any(|copy| bench.view.is_edge(copy.port))
    };
    let (alone, together): (Vec<usize>, Vec<usize>) = (0..probes.len()).partition(|&at| is_ambiguous(&probes[at]));
    let mut batches: Vec<Vec<usize>> = alone.into_iter().map(|at| vec![at]).chain([together]).collect();
    let mut is_first = true;
    while let Some(mut batch) = batches.pop() {
        batch.retain(|&at| {
            bench.excuse(&probes[at]).map(|skip_reason| standings[at] = Standing::Excused(skip_reason)).is_none()
        });
        if batch.is_empty() {
            continue;
        }
        let shot = |&at: &usize| Shot { probe: &probes[at], payload: payload(at) };
        let shots: Vec<Shot> = batch.iter().map(shot).collect();
        let started = Instant::now();
        let outcome = bench.run(&shots, |sent| progress.advance(if is_first { sent } else { 0 })).await?;
        is_first = false;
        let mut result = audit(bench.view, &shots, &outcome, &busy);
        if result.has_surplus {
            busy.extend(busy_ports(bench, started.elapsed()).await?);
            result = audit(bench.view, &shots, &outcome, &busy);
        }
        tracing::debug!(
            switch = bench.switch.name,
            sent = batch.len(),
            suspect = result.suspect.len(),
            undecided = result.undecided.len(),
            outcome.undisturbed,
            ?busy
        );
        result.sound.into_iter().for_each(|place| standings[batch[place]] = Standing::Sound);
        if batch.len() > 1 {
            let undecided: Vec<usize> = result.undecided.into_iter().map(|place| batch[place]).collect();
            batches.extend(undecided.chunks(undecided.len().div_ceil(2).max(1)).map(Vec::from));
        }
    }
    Ok(standings)
}

/// The edge ports that send more than small frames while no probe is sent.
async fn busy_ports(bench: &mut Bench<'_>, watch: Duration) -> Result<Vec<PortNo>> {
    tokio::time::sleep(watch.clamp(*IDLE_WATCH.start(), *IDLE_WATCH.end())).await;
    let idle = bench.run(&[], drop).await?.ports.into_iter();
    Ok(idle
        .filter(|&(_, rise)| Residual::of(rise, Default::default()) != Residual::Fits)
        .map(|(port, _)| port)
        .collect())
}
