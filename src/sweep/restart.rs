//! The entry to a sweep. If a switch fails, the sweep starts again without it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;

use super::attempt::{Attempt, controller_ids};
use super::retry::{Aborted, Attempts};
use super::{Options, Progress, SweepResult};
use crate::control::LiveNetwork;
use crate::diagnose::Diagnosis;
use crate::error::{Error, Result};
use crate::model::{Dpid, Network};

/// Each switch that fails during a sweep costs a timeout and a new start, so their number is
/// limited.
const MAX_RESTARTS: usize = 3;

/// Probes a network until the sweep is done or `stop` ends. Either way, ofprobe's rules are
/// removed.
///
/// A sweep that could not be finished is no error. Its result says what was left undone, and why.
pub(crate) async fn sweep(
    live: &LiveNetwork,
    options: &Options,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<SweepResult> {
    let mut targets = select_targets(live, options)?;
    let involved = live.topology.with_neighbours(&targets);
    let mut attempts = Attempts::new(live, options, progress);
    // The failed switches to report. One that has no part in the sweep is left out silently.
    let mut failed = BTreeMap::new();
    for (&dpid, error) in &live.unresponsive {
        attempts.leave_out(dpid, &live.topology);
        targets.remove(&dpid);
        if involved.contains(&dpid) {
            failed.insert(dpid, error.clone());
        }
    }
    let mut stop = pin!(stop);
    let mut restarts = 0;
    let mut result = loop {
        if targets.is_empty() {
            break SweepResult {
                is_cut_short: true,
                ..SweepResult::default()
            };
        }
        let outcome = attempts.run(
            &targets,
            stop.as_mut(),
            async |attempt: &Attempt<'_>, network: &mut Network| attempt.sweep(network).await,
        );
        let aborted = match outcome.await {
            Ok(result) => break result,
            Err(aborted) => aborted,
        };
        match switch_to_leave_out(live, &aborted) {
            Some(dpid) if restarts < MAX_RESTARTS && !failed.contains_key(&dpid) => {
                tracing::warn!("{}; sweeping without it", aborted.error);
                attempts.leave_out(dpid, &aborted.network);
                targets.remove(&dpid);
                failed.insert(dpid, aborted.error);
                restarts += 1;
            }
            _ => break unfinished_result(live, *aborted, &targets),
        }
    };
    if !failed.is_empty() || !live.unresponsive.is_empty() {
        result.has_all_tables = false;
        result.has_all_loops = false;
    }
    let by_name = failed
        .into_iter()
        .map(|(dpid, error)| (live.topology.name(dpid), error));
    result.unfinished.splice(0..0, by_name);
    result.method = options.plan.method;
    result.notes.extend(attempts.notes);
    Ok(result)
}

fn select_targets(live: &LiveNetwork, options: &Options) -> Result<BTreeSet<Dpid>> {
    // A switch that has not answered has not given its name either. So if a name is unknown, that
    // switch's error is the better explanation.
    let selected = live.topology.select(&options.switches);
    selected.map_err(|error| live.unresponsive.values().next().cloned().unwrap_or(error))
}

/// The switch whose failure ended an attempt, if it is safe to go on without it.
fn switch_to_leave_out(live: &LiveNetwork, aborted: &Aborted) -> Option<Dpid> {
    // Without the links, a port that leads to the failed switch would be taken for an edge port.
    let has_links = live.knows_links || aborted.partial.has_links;
    match aborted.error {
        Error::Switch { dpid, .. } if has_links => Some(Dpid(dpid)),
        _ => None,
    }
}

/// The result of a sweep that ended early. Only the switches that were done keep their verdicts.
fn unfinished_result(
    live: &LiveNetwork,
    aborted: Aborted,
    targets: &BTreeSet<Dpid>,
) -> SweepResult {
    let mut result = SweepResult {
        controller_ids: controller_ids(live, &aborted.partial.diagnoses),
        switches: aborted.partial.diagnoses,
        network: aborted.network,
        is_cut_short: true,
        ..SweepResult::default()
    };
    let mut unfinished = Vec::from_iter(targets.iter().copied());
    unfinished.retain(|dpid| !result.switches.contains_key(dpid));
    for &dpid in &unfinished {
        result
            .switches
            .insert(dpid, Diagnosis::unfinished(&result.network.switches[&dpid]));
    }
    // Even if every switch was done, links and loops were not reported. So an arbitrary switch is
    // listed as unfinished, which keeps the sweep from being reported as a success.
    if unfinished.is_empty() {
        unfinished.extend(targets.first());
    }
    for dpid in unfinished {
        result
            .unfinished
            .push((result.network.name(dpid), aborted.error.clone()));
    }
    result
}
