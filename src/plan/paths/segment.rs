//! The part of a path that one probe travels.

use super::Path;
use crate::model::{Dpid, Network};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The index of the path.
    pub path: usize,
    /// The hop at which the probe is injected.
    pub start: usize,
    pub end: SegmentEnd,
}

/// Where the probe of a segment is caught.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SegmentEnd {
    /// Under Hedge: at the hops of this depth, and at any last hop before that.
    Depth(usize),
    /// Under Open: at this switch.
    Switch(Dpid),
}

impl SegmentEnd {
    /// Under Hedge: at the last hops of the path.
    pub const LAST_HOPS: SegmentEnd = SegmentEnd::Depth(usize::MAX);
}

/// The hops that the probe of a segment reaches, by their indices in the path.
pub(crate) struct SegmentHops {
    /// The hops whose tables the probe passes.
    pub passing: Vec<usize>,
    /// The hops at which it is caught.
    pub catching: Vec<usize>,
}

impl Segment {
    pub fn hops(self, network: &Network, path: &Path) -> SegmentHops {
        let reached = path.hops_from(self.start, |hop| self.is_caught_at(network, path, hop));
        let (catching, passing) = reached
            .into_iter()
            .partition(|&hop| self.is_caught_at(network, path, hop));
        SegmentHops { passing, catching }
    }

    fn is_caught_at(self, network: &Network, path: &Path, index: usize) -> bool {
        if index == self.start {
            return false;
        }
        let hop = &path.hops[index];
        match self.end {
            SegmentEnd::Depth(depth) => hop.is_last() || hop.depth >= depth,
            SegmentEnd::Switch(dpid) => hop.dpid() == dpid || network.is_tap(hop.dpid()),
        }
    }
}
