//! Finds a network's links without probing its rules.

use std::collections::BTreeSet;
use std::time::Duration;

use super::injection;
use super::links::{self, LinkSearch};
use super::runtime::RunResources;
use crate::control::LiveNetwork;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Network};

/// The hard timeout of the link probe rules.
const LEASE: Duration = Duration::from_secs(10);

/// Returns the network's switches and ports, with the links that link probes find. With `no_edge`,
/// only the `listed` links are looked for, if there are any.
///
/// This takes no lock. Link probes are too small to disturb the counts of a running sweep.
pub(crate) async fn discover_links(
    live: &LiveNetwork,
    listed: &[(Endpoint, Endpoint)],
    no_edge: bool,
    stop: impl Future<Output = ()>,
) -> Result<Network> {
    let resources = RunResources::new(&live.session, LEASE, None);
    let outcome = tokio::select! {
        outcome = discover(&resources, live, listed, no_edge) => outcome,
        () = stop => Err(Error::Interrupted),
    };
    resources.clean_up(&live.topology).await;
    outcome
}

async fn discover(
    resources: &RunResources,
    live: &LiveNetwork,
    listed: &[(Endpoint, Endpoint)],
    no_edge: bool,
) -> Result<Network> {
    let mut network = live.topology.clone();
    let search = LinkSearch {
        switches: &network.dpids(),
        may_not_catch: &switches_that_may_not_catch(resources, live).await?,
        listed,
        only_listed: no_edge && !listed.is_empty(),
    };
    links::discover(resources, &mut network, &search).await?;
    Ok(network)
}

/// Installs the link probe rules. Returns the switches that did not take theirs, or ignore it.
async fn switches_that_may_not_catch(
    resources: &RunResources,
    live: &LiveNetwork,
) -> Result<BTreeSet<Dpid>> {
    let mut network = live.topology.clone();
    let candidates = &network.dpids() - &live.in_fail_open_mode;
    let without = links::install_link_probe_rules(resources, &candidates).await;
    let mut doubtful = &without.refused | &without.silent;
    doubtful.extend(&live.in_fail_open_mode);

    // A bridge in fail-open mode accepts the rule, and floods the frames that match it.
    let mut bridges = &candidates - &doubtful;
    bridges.retain(|&dpid| resources.session.profile(dpid).is_open_vswitch);
    doubtful.extend(injection::silent_switches(live, resources, &mut network, &bridges).await?);
    Ok(doubtful)
}
