//! Checks every link with a few link probes, before any probe relies on it.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::loss::measure_loss;
use crate::error::Result;
use crate::model::{Dpid, Endpoint, Network, Priority};
use crate::plan::{Reason, SkipReason, ties_with_catch_rule};
use crate::sweep::runtime::{FRAME_TIMEOUT, RunResources};

/// The link probes for each direction of a link.
const FRAMES: usize = 8;
const THOROUGH_FRAMES: usize = 64;

/// Checks both directions of every link of `switches`.
///
/// The loss is then measured on a link that lost a frame, and on those of `suspect_links`.
pub(crate) async fn check_all(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
    thorough: bool,
    suspect_links: &BTreeSet<Endpoint>,
) -> Result<()> {
    let frames = if thorough { THOROUGH_FRAMES } else { FRAMES };
    let mut checks = Vec::new();
    for (a, b) in network.links() {
        if switches.contains(&a.dpid) || switches.contains(&b.dpid) {
            for (exit, entry) in [(a, b), (b, a)] {
                let is_suspect = suspect_links.contains(&exit);
                checks.push(check(resources, network, exit, entry, frames, is_suspect));
            }
        }
    }
    try_join_all(checks).await?;
    Ok(())
}

async fn check(
    resources: &RunResources,
    network: &Network,
    exit: Endpoint,
    entry: Endpoint,
    count: usize,
    is_suspect: bool,
) -> Result<()> {
    if let Some(reason) = why_untestable(resources, network, exit, entry) {
        resources.links.close(exit, reason);
        return Ok(());
    }
    let link_probe = resources.markers.link_probe(entry.port);
    let permit = resources.packet_io.reserve(count).await;
    let mut batch = resources.batch();
    let mut frames = Vec::new();
    for _ in 0..count {
        frames.push(batch.output(exit, &link_probe, 0).await);
    }
    let sent_at = Instant::now();
    if batch
        .wait_for_catch_by_own_rule(entry.dpid, &frames, sent_at)
        .await
    {
        resources.links.record_delay(entry, sent_at.elapsed());
    }
    let all_came_back = batch.wait_for_all(&frames, FRAME_TIMEOUT).await;
    drop(permit);

    let mut catches = frames.iter().flat_map(|&frame| batch.catches(frame));
    if let Some(elsewhere) = catches.find(|catch| catch.entry() != entry) {
        let detail = format!(
            "frames from {} arrive at {}, not {}",
            network.label(exit),
            network.label(elsewhere.entry()),
            network.label(entry)
        );
        resources
            .links
            .close(exit, Reason::Inconclusive.because(detail));
    } else if !all_came_back || is_suspect {
        measure_loss(resources, network, exit, entry).await?;
    }
    Ok(())
}

/// Why no frame that is sent over this link would be sure to come back, even if the link works.
fn why_untestable(
    resources: &RunResources,
    network: &Network,
    exit: Endpoint,
    entry: Endpoint,
) -> Option<SkipReason> {
    for end in [exit, entry] {
        if network.switches[&end.dpid].is_blocked(end.port) {
            let detail = format!("port {} is blocked", network.label(end));
            return Some(Reason::PortDown.because(detail));
        }
    }
    let receiver = &network.switches[&entry.dpid];
    if ties_with_catch_rule(receiver, &resources.markers.link_probe(entry.port)) {
        let detail = format!(
            "a rule of priority {} on {} would tie with the catch rules",
            Priority::HIGHEST,
            receiver.name
        );
        return Some(Reason::NoMarker.because(detail));
    }
    None
}
