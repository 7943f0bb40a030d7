//! Makes sure that no probe is still in flight.
//!
//! A link, and a switch's tables, keep frames in order. So when a frame that was sent after the
//! probes has come back, every copy of a probe that took the same route has come back too. A
//! timeout here only decides when such a frame is sent again.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::loss::{FINAL_TIMEOUT, measure_loss};
use crate::error::Result;
use crate::header::Header;
use crate::model::{Dpid, Endpoint, Network};
use crate::sweep::runtime::{Batch, RunResources};

/// How many rounds are tried. Each round sends a frame twice as many times as the last.
const ROUNDS: u32 = 6;
/// A link that loses the frames of this round too has its loss measured.
const ROUND_THAT_MEASURES: u32 = 1;
/// The fewest times that a round sends a frame over a link that is known to lose frames.
const MIN_REPEATS_ON_LOSSY_LINK: usize = 8;

/// A frame that one of ofprobe's rules must return, and its route to that rule.
#[derive(Clone)]
pub(crate) enum FlushFrame {
    /// It is injected into a switch's tables.
    ThroughTables { dpid: Dpid, header: Header },
    /// It is sent out of one port, and is caught as it enters another.
    OverLink {
        exit: Endpoint,
        entry: Endpoint,
        header: Header,
    },
}

impl FlushFrame {
    /// The ports at the start and the end of the link that the frame crosses.
    pub fn link(&self) -> Option<(Endpoint, Endpoint)> {
        match *self {
            FlushFrame::ThroughTables { .. } => None,
            FlushFrame::OverLink { exit, entry, .. } => Some((exit, entry)),
        }
    }

    fn sender(&self) -> Dpid {
        match *self {
            FlushFrame::ThroughTables { dpid, .. } => dpid,
            FlushFrame::OverLink { exit, .. } => exit.dpid,
        }
    }

    /// The switch whose rule must return the frame.
    pub fn catcher(&self) -> Dpid {
        match *self {
            FlushFrame::ThroughTables { dpid, .. } => dpid,
            FlushFrame::OverLink { entry, .. } => entry.dpid,
        }
    }

    pub fn crosses_faulty_link(&self, resources: &RunResources) -> bool {
        self.link()
            .is_some_and(|(exit, _)| resources.links.fault(exit).is_some())
    }

    pub fn leaves_by_closed_port(&self, resources: &RunResources) -> bool {
        self.link()
            .is_some_and(|(exit, _)| resources.links.is_closed(exit))
    }

    /// Sends the frame several times, and returns the index of each in the batch.
    async fn send(&self, batch: &mut Batch<'_>, repeats: usize) -> Vec<usize> {
        let mut sent = Vec::new();
        for _ in 0..repeats {
            sent.push(match self {
                FlushFrame::ThroughTables { dpid, header } => batch.inject(*dpid, header, 0).await,
                FlushFrame::OverLink { exit, header, .. } => batch.output(*exit, header, 0).await,
            });
        }
        sent
    }
}

#[derive(Default)]
pub(crate) struct Flushed {
    /// Whether any frame had to be sent again.
    pub was_resent: bool,
    /// Whether any had to be sent again although its link was not known to lose frames.
    pub has_unexpected_loss: bool,
    /// The frames that never came back because their link turned out to be dead.
    pub on_dead_links: Vec<FlushFrame>,
    /// The other frames that never came back.
    pub lost: Vec<FlushFrame>,
}

impl Flushed {
    pub fn all_came_back(&self) -> bool {
        self.on_dead_links.is_empty() && self.lost.is_empty()
    }
}

/// Sends each frame, again and again, until one of ofprobe's rules returns it.
///
/// Pass the batch that sent the probes, so that it collects their copies meanwhile.
pub(crate) async fn flush(
    resources: &RunResources,
    network: &Network,
    batch: &mut Batch<'_>,
    mut pending: Vec<FlushFrame>,
) -> Result<Flushed> {
    let mut flushed = Flushed::default();
    for round in 0..ROUNDS {
        pending = send_round(resources, batch, pending, 1 << round).await?;
        if pending.is_empty() {
            break;
        }
        flushed.was_resent = true;
        flushed.has_unexpected_loss |= pending
            .iter()
            .any(|frame| !frame.crosses_faulty_link(resources));

        // A stalled switch must be reported as that, and not as a loss of frames.
        let senders: BTreeSet<Dpid> = pending.iter().map(FlushFrame::sender).collect();
        try_join_all(senders.into_iter().map(|dpid| resources.barrier(dpid))).await?;
        if round == ROUND_THAT_MEASURES {
            let links: BTreeSet<_> = pending.iter().filter_map(FlushFrame::link).collect();
            try_join_all(
                links
                    .into_iter()
                    .map(|(exit, entry)| measure_loss(resources, network, exit, entry)),
            )
            .await?;
            flushed.on_dead_links = pending
                .extract_if(.., |frame| frame.leaves_by_closed_port(resources))
                .collect();
        }
    }
    flushed.lost = pending;
    Ok(flushed)
}

/// Sends each frame several times. Returns the frames that never came back.
async fn send_round(
    resources: &RunResources,
    batch: &mut Batch<'_>,
    frames: Vec<FlushFrame>,
    repeats: usize,
) -> Result<Vec<FlushFrame>> {
    for frame in &frames {
        resources
            .temporary_rules
            .ensure_not_expired(frame.catcher())?;
    }
    let mut sent = Vec::new();
    for frame in &frames {
        let repeats = if frame.crosses_faulty_link(resources) {
            repeats.max(MIN_REPEATS_ON_LOSSY_LINK)
        } else {
            repeats
        };
        sent.push(frame.send(batch, repeats).await);
    }
    let sent_at = Instant::now();
    let mut lost = Vec::new();
    for (frame, indexes) in frames.into_iter().zip(sent) {
        if !batch
            .wait_for_catch_by_own_rule(frame.catcher(), &indexes, sent_at)
            .await
        {
            lost.push(frame);
        }
    }
    Ok(lost)
}

/// Flushes every link out of `switches` once, for a run that must stop now. It neither tries again
/// nor fails.
pub(crate) async fn flush_before_stopping(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
) {
    let mut batch = resources.batch().unpaced();
    let mut frames = Vec::new();
    for &dpid in switches {
        for (port, entry) in network.links_of(dpid) {
            let exit = Endpoint { dpid, port };
            if !resources.links.is_closed(exit)
                && resources
                    .temporary_rules
                    .ensure_not_expired(entry.dpid)
                    .is_ok()
            {
                frames.push(
                    batch
                        .output(exit, &resources.markers.link_probe(entry.port), 0)
                        .await,
                );
            }
        }
    }
    batch.wait_for_all(&frames, FINAL_TIMEOUT).await;
}
