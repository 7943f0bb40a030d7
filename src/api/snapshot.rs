//! `snapshot`: reads a whole network, so that it can be saved.

use super::source::Source;
use crate::error::Result;
use crate::model::Network;

/// Returns the network with its tables and links.
pub(crate) async fn snapshot(source: &Source, stop: impl Future<Output = ()>) -> Result<Network> {
    source.read_until(false, stop).await
}
