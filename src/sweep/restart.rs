//! The entry to a sweep. If a switch fails, the sweep starts again without it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;

use super::attempt::{Attempt, controller_ids};
use super::retry::{Aborted, Attempts};
use super::{Options, Progress, SweepResult, discover_links};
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
    let mut stop = pin!(stop);
    let linked = links_of_unresponsive(live, options, stop.as_mut()).await?;
    let involved = linked.with_neighbours(&targets);
    let mut attempts = Attempts::new(live, options, progress);
    // The failed switches to report. One that has no part in the sweep is left out silently.
    let mut failed = BTreeMap::new();
    for (&dpid, error) in &live.unresponsive {
        attempts.leave_out(dpid, &linked);
        targets.remove(&dpid);
        if involved.contains(&dpid) {
            failed.insert(dpid, error.clone());
        }
    }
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
        if let Error::Switch { dpid, .. } = aborted.error
            && let dpid = Dpid(dpid)
            && restarts < MAX_RESTARTS
            && !failed.contains_key(&dpid)
            && let Some(network) = network_with_links(live, options, &aborted, stop.as_mut()).await
        {
            tracing::warn!("{}; sweeping without it", aborted.error);
            attempts.leave_out(dpid, &network);
            targets.remove(&dpid);
            failed.insert(dpid, aborted.error);
            restarts += 1;
        } else {
            break unfinished_result(live, *aborted, &targets);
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
    if result.is_cut_short {
        result.method = options.plan.method;
    }
    result.differences = attempts.differences;
    result.notes.extend(attempts.notes);
    result.notes.extend(live.session.take_refusals());
    Ok(result)
}

fn select_targets(live: &LiveNetwork, options: &Options) -> Result<BTreeSet<Dpid>> {
    // A switch that has not answered has not given its name either. So if a name is unknown, that
    // switch's error is the better explanation.
    let selected = live.topology.select(&options.switches);
    selected.map_err(|error| live.unresponsive.values().next().cloned().unwrap_or(error))
}

/// The network with links that include those of its unresponsive switches. Without them, a port
/// that leads to such a switch would be taken for an edge port.
async fn links_of_unresponsive(
    live: &LiveNetwork,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> Result<Network> {
    let knows_links = !live.listed_links.is_empty() || !options.prior.links.is_empty();
    if knows_links || live.unresponsive.is_empty() {
        return Ok(live.listed_topology());
    }
    for (dpid, error) in &live.unresponsive {
        if !live.in_fail_open_mode.contains(dpid) {
            return Err(error.clone());
        }
    }
    find_links(live, options, stop).await
}

async fn find_links(
    live: &LiveNetwork,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> Result<Network> {
    let mut listed = live.listed_links.clone();
    if let Some(intent) = &options.intent {
        listed.extend(intent.network.links());
    }
    discover_links(live, &listed, options.plan.no_edge, stop).await
}

/// The network of an attempt that failed, with its links. Without them it is not safe to go on,
/// because a port that leads to the failed switch would be taken for an edge port.
async fn network_with_links(
    live: &LiveNetwork,
    options: &Options,
    aborted: &Aborted,
    stop: impl Future<Output = ()>,
) -> Option<Network> {
    if aborted.partial.has_links {
        return Some(aborted.network.clone());
    }
    // A switch that has no room for rules can still send link probes.
    find_links(live, options, stop).await.ok()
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
