//! Sends probes along legs of paths, and says where each got to.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::diagnose::{Passing, as_seen};
use crate::error::Result;
use crate::header::{Cube, frame};
use crate::model::Endpoint;
use crate::plan::{Path, Segment};
use crate::sweep::PlanInput;
use crate::sweep::RunResources;
use crate::sweep::runtime::{Batch, Catch};
use crate::sweep::switch::batch_test::payload;

/// Probes under way at a time. Each may have many copies.
const WINDOW: usize = 32;
/// The shortest timeout. Beyond it, a leg gets three times the sum of its links' delays.
const TIMEOUT_FLOOR: Duration = Duration::from_millis(50);
/// How long a switch's flow cache may go on as if a catch rule had not changed.
pub(crate) const CACHE_LAG: Duration = Duration::from_millis(10);

/// A leg, with the marker that its probe carries.
pub(crate) type Marked<'m> = (Segment, &'m Cube);

#[derive(Clone, Copy)]
pub(crate) struct PathProber<'a> {
    pub resources: &'a RunResources,
    pub input: &'a PlanInput,
    pub paths: &'a [Path],
}

impl PathProber<'_> {
    /// Injects each probe, and waits for its copies or for its timeout. Probes take the places in
    /// the volley that they have in the list. Returns whether every copy came.
    pub async fn send(self, batch: &mut Batch<'_>, segments: &[Marked<'_>]) -> Result<bool> {
        let (resources, network) = (self.resources, &self.input.network);
        let mut all_came = true;
        for chunk in segments.chunks(WINDOW) {
            let (mut owed, mut timeout) = (Vec::new(), TIMEOUT_FLOOR);
            for &(segment, marker) in chunk {
                let (path, root) = (
                    &self.paths[segment.path],
                    self.paths[segment.path].hops[segment.start].arrival.entry,
                );
                let crate::plan::SegmentHops {
                    passing: passed,
                    catching: caught,
                } = segment.hops(network, path);
                let near = passed
                    .iter()
                    .flat_map(|&at| network.links_of(path.hops[at].dpid()));
                near.map(|(_, far)| far.dpid)
                    .chain([root.dpid])
                    .try_for_each(|dpid| resources.lease.check(dpid))?;
                let (header, length) =
                    (path.header_at(segment.start, marker), payload(segment.path));
                let place = match resources.sender_for(
                    self.input.context(),
                    Endpoint {
                        dpid: root.dpid,
                        port: root.port,
                    },
                ) {
                    Some(far) => batch.output(far, &header, length).await,
                    None => batch.inject(root.dpid, &header, length).await,
                };
                owed.push((place, caught.len()));
                let delay = |&end: &usize| -> Duration {
                    let crossed = [end]
                        .into_iter()
                        .chain(path.ancestors(end))
                        .take_while(|&at| at != segment.start);
                    crossed
                        .map(|at| resources.links.delay(path.hops[at].arrival.entry))
                        .sum()
                };
                timeout = timeout.max(3 * caught.iter().map(delay).max().unwrap_or_default());
            }
            all_came &= batch.wait_for_copies(&owed, timeout).await;
        }
        Ok(all_came)
    }

    pub fn judge(self, (segment, marker): Marked, catches: &[Catch]) -> Passing {
        let (network, path) = (&self.input.network, &self.paths[segment.path]);
        let crate::plan::SegmentHops {
            passing: passed,
            catching: caught,
        } = segment.hops(network, path);
        let seen = |Catch { dpid, packet }: &Catch| {
            (
                Endpoint {
                    dpid: *dpid,
                    port: packet.in_port,
                },
                frame::parse(&packet.frame),
            )
        };
        let mut unexplained: Vec<_> = catches.iter().map(seen).collect();
        let mut arrives = |at: usize| {
            let entry = path.hops[at].arrival.entry;
            let expected = (entry, as_seen(network, entry, &path.header_at(at, marker)));
            (
                at,
                unexplained
                    .iter()
                    .position(|other| *other == expected)
                    .map(|place| unexplained.swap_remove(place))
                    .is_some(),
            )
        };
        let mut arrived: Vec<(usize, bool)> = caught.iter().map(|&at| arrives(at)).collect();
        let mut strayed_from = BTreeSet::new();
        for (at, _) in unexplained {
            let from = network.origin(at).map_or(at.dpid, |near| near.dpid);
            match passed
                .iter()
                .find(|&&node| path.hops[node].dpid() == from && !path.hops[node].is_last())
            {
                Some(&source) => strayed_from.extend([source]),
                // It came by a way of its own, so it shows nothing of the path.
                None => arrived.iter_mut().for_each(|(_, arrived)| *arrived = false),
            }
        }
        Passing {
            arrived,
            strayed_from: strayed_from.into_iter().collect(),
        }
    }
}
