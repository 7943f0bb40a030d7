//! Takes probes out of loops. OpenFlow forwarding has no TTL, so they would circulate for ever.

use std::time::Duration;

use futures_util::future::join_all;

use crate::error::Result;
use crate::header::Cube;
use crate::model::Network;
use crate::plan::Markers;
use crate::sweep::RunResources;
use crate::sweep::runtime::lease::role;

/// How long the catch rules stay. A switch that is busy with a loop is slow to update its cache.
pub(crate) const THOROUGHLY: Duration = Duration::from_millis(200);
pub(crate) const BRIEFLY: Duration = Duration::from_millis(40);
/// Markers drained at a time, and so rules on each switch.
const AT_ONCE: usize = 4;

/// Has every switch that the run holds catch these markers for a while.
pub(crate) async fn markers(
    resources: &RunResources,
    network: &Network,
    markers: Vec<Cube>,
    hold: Duration,
) -> Result<()> {
    let mut outcome = Ok(());
    for some in markers.chunks(AT_ONCE) {
        let rules: Vec<_> = some.iter().cloned().map(Markers::catch_rule).collect();
        let switches = network
            .switches
            .keys()
            .filter(|&&dpid| resources.lease.check(dpid).is_ok());
        // A loop has more than one switch, so one that fails must not keep the others from it.
        let installed = join_all(
            switches.map(|&dpid| resources.lease.require(dpid, role::DRAIN, rules.clone())),
        )
        .await;
        tokio::time::sleep(hold).await;
        let withdrawn = resources.lease.withdraw_everywhere(role::DRAIN).await;
        outcome = outcome
            .and(installed.into_iter().collect::<Result<()>>())
            .and(withdrawn);
    }
    outcome.map(|()| {
        resources
            .at_large
            .lock()
            .retain(|marker| !markers.contains(marker))
    })
}

/// The same for every marker that Open has used since it was last drained.
pub(crate) async fn all_at_large(
    resources: &RunResources,
    network: &Network,
    hold: Duration,
) -> Result<()> {
    let at_large = Vec::from_iter(resources.at_large.lock().iter().cloned());
    markers(resources, network, at_large, hold).await
}
