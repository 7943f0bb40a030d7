//! Connects to a live network before it is probed.

use super::intent;
use super::options::Options;
use super::source::Source;
use crate::control::LiveNetwork;
use crate::error::{Error, Result};
use crate::model::Network;

/// Connects to the switches and opens the taps, unless `stop` ends first.
///
/// Also returns the intent, if there is one. It is read here because it gives the switches the
/// names that the taps may use.
pub(super) async fn connect(
    source: &Source,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> Result<(LiveNetwork, Option<Network>)> {
    let mut live = tokio::select! {
        live = source.open_with_links() => live?,
        () = stop => return Err(Error::Interrupted),
    };
    let intent = match &options.intent {
        Some(path) => Some(intent::load(path, &mut live.topology, &options.switches)?),
        None => None,
    };
    for tap in &options.taps {
        live.tap(tap)?;
    }
    Ok((live, intent))
}

/// Works like [`connect`], but fails unless every switch answers.
pub(super) async fn connect_to_all(
    source: &Source,
    options: &Options,
    stop: impl Future<Output = ()>,
) -> Result<LiveNetwork> {
    let (live, _) = connect(source, options, stop).await?;
    live.require_all_switches()
}
