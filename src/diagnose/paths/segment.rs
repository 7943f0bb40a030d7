//! Compares where the probe of one segment was caught with where it should have been.

use std::collections::BTreeSet;

use crate::diagnose::observer::as_caught;
use crate::header::{Cube, Header};
use crate::model::{Endpoint, Network};
use crate::plan::{Path, Segment};

/// What came of one segment's probe. Hops are given by their indices in the path.
#[derive(Clone, Debug, Default)]
pub(crate) struct SegmentResult {
    /// Each hop that should have caught the probe, and whether it did, with the right header.
    pub(super) arrivals: Vec<(usize, bool)>,
    /// The hops whose switches sent a copy that they should not have sent.
    pub(super) misrouting_hops: BTreeSet<usize>,
}

impl SegmentResult {
    /// Judges the probe of a segment, which carried this marker. `catches` has each caught copy,
    /// with the port at which it was caught.
    pub fn judge(
        network: &Network,
        path: &Path,
        segment: Segment,
        marker: &Cube,
        mut catches: Vec<(Endpoint, Header)>,
    ) -> SegmentResult {
        let hops = segment.hops(network, path);
        let mut result = SegmentResult::default();
        for index in hops.catching {
            let entry = path.hops[index].arrival.entry;
            let expected = (
                entry,
                as_caught(network, entry, &path.header_at(index, marker)),
            );
            let found = catches.iter().position(|catch| *catch == expected);
            if let Some(position) = found {
                catches.swap_remove(position);
            }
            result.arrivals.push((index, found.is_some()));
        }
        // The catches that are left are copies that should not exist.
        for (entry, _) in catches {
            let sender = network.origin(entry).unwrap_or(entry).dpid;
            let sending_hop = hops
                .passing
                .iter()
                .find(|&&index| path.hops[index].dpid() == sender && !path.hops[index].is_last());
            if let Some(&index) = sending_hop {
                result.misrouting_hops.insert(index);
                continue;
            }
            // The probe has left the path somewhere, so its other arrivals prove nothing either.
            for (_, has_arrived) in &mut result.arrivals {
                *has_arrived = false;
            }
        }
        result
    }

    pub fn has_passed(&self) -> bool {
        self.misrouting_hops.is_empty() && self.arrivals.iter().all(|&(_, has_arrived)| has_arrived)
    }
}
