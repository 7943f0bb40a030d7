//! Takes probes out of loops. OpenFlow forwarding has no TTL, so they would circulate for ever.

use std::time::Duration;

use futures_util::future::join_all;

use super::{Role, RunResources};
use crate::error::Result;
use crate::header::Cube;
use crate::model::{Network, Rule};
use crate::plan::Markers;

/// How long the catch rules stay when a probe is likely to be in a loop. A switch that is busy
/// with a loop is slow to update its flow cache.
pub(crate) const LONG: Duration = Duration::from_millis(200);
/// How long they stay as a precaution.
pub(crate) const SHORT: Duration = Duration::from_millis(40);
/// The markers that are drained together, and so the most drain rules on a switch.
const MARKERS_AT_ONCE: usize = 4;

/// Makes every switch on which the run has a lease catch these markers for a while.
///
/// A failure on one switch does not stop the work, because any other switch on the loop can still
/// catch the probe. The first failure is returned at the end.
pub(crate) async fn with_markers(
    resources: &RunResources,
    network: &Network,
    markers: &[Cube],
    duration: Duration,
) -> Result<()> {
    let mut results = Vec::new();
    for chunk in markers.chunks(MARKERS_AT_ONCE) {
        let rules: Vec<Rule> = chunk.iter().cloned().map(Markers::catch_rule).collect();
        let mut installations = Vec::new();
        for &dpid in network.switches.keys() {
            if resources.temporary_rules.ensure_not_expired(dpid).is_ok() {
                installations.push(resources.temporary_rules.require(
                    dpid,
                    Role::Drain,
                    rules.clone(),
                ));
            }
        }
        results.extend(join_all(installations).await);
        tokio::time::sleep(duration).await;
        results.push(
            resources
                .temporary_rules
                .remove_everywhere(Role::Drain)
                .await,
        );
    }
    results.into_iter().collect::<Result<()>>()?;
    resources
        .undrained
        .lock()
        .retain(|marker| !markers.contains(marker));
    Ok(())
}

/// Drains every marker that Open has used since that marker was last drained.
pub(crate) async fn pending_markers(
    resources: &RunResources,
    network: &Network,
    duration: Duration,
) -> Result<()> {
    let undrained = Vec::from_iter(resources.undrained.lock().iter().cloned());
    with_markers(resources, network, &undrained, duration).await
}
