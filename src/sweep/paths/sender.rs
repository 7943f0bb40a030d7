//! Sends the probes of segments, once Hedge or Open has installed the catch rules for them.

use std::time::Duration;

use crate::diagnose::{SegmentResult, payload_length};
use crate::error::Result;
use crate::header::{Cube, frame};
use crate::plan::{Context, Path, Segment};
use crate::sweep::Progress;
use crate::sweep::runtime::{Batch, Catch, RunResources};

/// The most probes in flight at a time. Each may have many copies.
const WINDOW: usize = 32;
/// A probe's timeout is this many times the measured delay of its links, but at least the minimum.
const DELAY_FACTOR: u32 = 3;
pub(super) const MIN_TIMEOUT: Duration = Duration::from_millis(50);
/// The minimum for a probe that has failed once, since it may only have waited in a slow queue.
pub(super) const MIN_TIMEOUT_OF_REPEAT: Duration = Duration::from_millis(150);
/// How long a switch's flow cache may go on as if a new catch rule were not there.
pub(super) const CACHE_LAG: Duration = Duration::from_millis(10);

/// The probe for one segment.
pub(super) struct SegmentProbe {
    /// The index of the segment among those that are being sent.
    pub index: usize,
    pub segment: Segment,
    pub marker: Cube,
}

#[derive(Clone, Copy)]
pub(super) struct PathSender<'a> {
    pub resources: &'a RunResources,
    pub context: Context<'a>,
    pub paths: &'a [Path],
    pub progress: &'a Progress,
    pub min_timeout: Duration,
}

impl PathSender<'_> {
    /// Sends the probes, and waits for their copies or their timeouts. Returns whether every
    /// expected copy came.
    ///
    /// The batch must be new, so that each probe's index in the list is its frame's in the batch.
    pub async fn send(self, batch: &mut Batch<'_>, probes: &[SegmentProbe]) -> Result<bool> {
        let mut all_came = true;
        for window in probes.chunks(WINDOW) {
            let mut expected_copies = Vec::new();
            let mut timeout = self.min_timeout;
            for probe in window {
                let path = &self.paths[probe.segment.path];
                let hops = probe.segment.hops(self.context.network, path);
                self.check_leases(path, &hops.passing)?;
                let frame = self.inject(batch, probe).await;
                expected_copies.push((frame, hops.catching.len()));
                for end in hops.catching {
                    timeout =
                        timeout.max(DELAY_FACTOR * self.delay(path, probe.segment.start, end));
                }
            }
            all_came &= batch.wait_for_copies(&expected_copies, timeout).await;
        }
        Ok(all_came)
    }

    /// Fails if the temporary rules of these hops' switches, or of a neighbour, may have expired.
    fn check_leases(self, path: &Path, hops: &[usize]) -> Result<()> {
        for &hop in hops {
            let dpid = path.hops[hop].dpid();
            for (_, neighbour) in self.context.network.links_of(dpid) {
                self.resources
                    .temporary_rules
                    .ensure_not_expired(neighbour.dpid)?;
            }
            self.resources.temporary_rules.ensure_not_expired(dpid)?;
        }
        Ok(())
    }

    async fn inject(self, batch: &mut Batch<'_>, probe: &SegmentProbe) -> usize {
        let segment = probe.segment;
        let path = &self.paths[segment.path];
        let entry = path.hops[segment.start].arrival.entry;
        let header = path.header_at(segment.start, &probe.marker);
        let payload = payload_length(segment.path);
        match self
            .resources
            .neighbour_port_to_send_from(self.context, entry)
        {
            Some(exit) => batch.output(exit, &header, payload).await,
            None => batch.inject(entry.dpid, &header, payload).await,
        }
    }

    /// The sum of the measured delays of the links between two hops.
    fn delay(self, path: &Path, start: usize, end: usize) -> Duration {
        let backwards = std::iter::once(end).chain(path.ancestors(end));
        backwards
            .take_while(|&hop| hop != start)
            .map(|hop| self.resources.links.delay(path.hops[hop].arrival.entry))
            .sum()
    }

    /// Has `diagnose` judge a probe from its packet-ins.
    pub fn result_of(self, probe: &SegmentProbe, catches: &[Catch]) -> SegmentResult {
        let mut copies = Vec::new();
        for catch in catches {
            copies.push((catch.entry(), frame::parse(&catch.packet.frame)));
        }
        let path = &self.paths[probe.segment.path];
        SegmentResult::judge(
            self.context.network,
            path,
            probe.segment,
            &probe.marker,
            copies,
        )
    }
}
