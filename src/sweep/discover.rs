//! Finds a network's links without probing its rules, for a snapshot.

use std::time::Duration;

use super::runtime::{RunResources, lock};
use super::{Progress, links};
use crate::control::LiveNetwork;
use crate::error::{Error, Result};
use crate::model::Network;

/// Returns the network's switches and ports, with the links that link probes find.
pub(crate) async fn discover_links(
    live: &LiveNetwork,
    lease: Duration,
    stop: impl Future<Output = ()>,
) -> Result<Network> {
    let resources = RunResources::new(&live.session, lease, None);
    let outcome = tokio::select! {
        outcome = discover(&resources, live.topology.clone()) => outcome,
        () = stop => Err(Error::Interrupted),
    };
    resources.clean_up().await;
    outcome
}

async fn discover(resources: &RunResources, mut network: Network) -> Result<Network> {
    let switches = network.dpids();
    lock::acquire(resources, &switches, &Progress::default()).await?;
    links::discover(resources, &mut network, &switches).await?;
    Ok(network)
}
