//! `snapshot`: reads a whole network, so that it can be saved.

use std::pin::pin;

use super::connect::connect_to_all;
use super::options::Options;
use super::source::Source;
use crate::error::{Error, Result};
use crate::model::Network;
use crate::sweep;

/// Returns the network with its tables and links. In direct mode, link probes find the links.
pub(crate) async fn snapshot(source: &Source, stop: impl Future<Output = ()>) -> Result<Network> {
    if source.as_path().is_some() {
        return source.read().await;
    }
    let mut stop = pin!(stop);
    let options = Options::default();
    let live = connect_to_all(source, &options, &mut stop).await?;
    let topology = if !live.knows_links && live.topology.switches.len() > 1 {
        sweep::discover_links(&live, options.lease, &mut stop).await?
    } else {
        live.topology.clone()
    };
    tokio::select! {
        network = live.with_tables(topology) => network,
        () = stop => Err(Error::Interrupted),
    }
}
