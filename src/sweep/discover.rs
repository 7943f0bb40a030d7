//! Finds a network's links without probing its rules.

use std::time::Duration;

use super::links::{self, LinkSearch};
use super::runtime::RunResources;
use crate::control::LiveNetwork;
use crate::error::{Error, Result};
use crate::model::Network;

/// The hard timeout of the link probe rules.
const LEASE: Duration = Duration::from_secs(10);

/// Returns the network's switches and ports, with the links that link probes find. With `no_edge`,
/// only the listed links are looked for, if there are any.
///
/// This takes no lock. Link probes are too small to disturb the counts of a running sweep.
pub(crate) async fn discover_links(
    live: &LiveNetwork,
    no_edge: bool,
    stop: impl Future<Output = ()>,
) -> Result<Network> {
    let resources = RunResources::new(&live.session, LEASE, None);
    let outcome = tokio::select! {
        outcome = discover(&resources, live, no_edge) => outcome,
        () = stop => Err(Error::Interrupted),
    };
    resources.clean_up(&live.topology).await;
    outcome
}

async fn discover(resources: &RunResources, live: &LiveNetwork, no_edge: bool) -> Result<Network> {
    let mut network = live.topology.clone();
    let all = network.dpids();
    let cannot_catch = links::try_to_catch_on(resources, &all).await;
    // The links of a switch that catches nothing are found from its own side first. Then no link
    // probe is sent into it.
    for switches in [&cannot_catch, &(&all - &cannot_catch)] {
        let search = LinkSearch {
            switches,
            listed: &live.listed_links,
            only_listed: no_edge && !live.listed_links.is_empty(),
        };
        links::discover(resources, &mut network, &search).await?;
    }
    Ok(network)
}
