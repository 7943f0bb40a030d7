//! The hops that one probe makes. They form a tree, since a switch may output several copies.

use crate::forward::{Arrival, Trace};
use crate::header::{Cube, Header};
use crate::model::{Dpid, RuleId, RuleRef};
use crate::plan::MarkerField;

/// One visit of the probe to one switch. Hops refer to each other by their indices in the path.
#[derive(Clone, Debug)]
pub(crate) struct PathHop {
    pub arrival: Arrival,
    pub trace: Trace,
    pub parent: Option<usize>,
    /// The number of links between the start of the path and this hop.
    pub depth: usize,
    pub children: Vec<usize>,
    /// The rules that the probe meets here.
    pub rules: Vec<RuleId>,
}

impl PathHop {
    pub fn dpid(&self) -> Dpid {
        self.arrival.entry.dpid
    }

    /// The rules that this hop can verify.
    ///
    /// There are none if a rule outputs to the port by which the probe enters. The switch sends no
    /// such copy, so those rules must be probed from another port.
    pub fn verifiable_rules(&self) -> &[RuleId] {
        if self.trace.skipped_output_to_in_port {
            &[]
        } else {
            &self.rules
        }
    }

    /// Whether the path ends here. The probe is caught as it arrives at a last hop, so the rules
    /// of that hop need a probe of their own.
    pub fn is_last(&self) -> bool {
        self.children.is_empty()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub marker_field: MarkerField,
    /// The probe is injected at the first hop. Every other hop comes after its parent.
    pub hops: Vec<PathHop>,
}

impl Path {
    /// The rules of all hops.
    pub fn rules(&self) -> impl Iterator<Item = RuleRef> {
        self.hops
            .iter()
            .flat_map(|hop| hop.rules.iter().map(|&id| (hop.dpid(), id)))
    }

    /// The hops that forward the probe, which are all but the last hops.
    pub fn forwarding_hops(&self) -> impl Iterator<Item = &PathHop> {
        self.hops.iter().filter(|hop| !hop.is_last())
    }

    /// The hops before this one, from its parent back to the first.
    pub fn ancestors(&self, hop: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.hops[hop].parent, |&hop| self.hops[hop].parent)
    }

    /// Lists `start` and the hops after it, but goes no further than a hop for which `stop` holds.
    pub fn hops_from(&self, start: usize, stop: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut hops = vec![start];
        let mut visited = 0;
        while let Some(&hop) = hops.get(visited) {
            if !stop(hop) {
                hops.extend(&self.hops[hop].children);
            }
            visited += 1;
        }
        hops
    }

    /// The header with which the probe arrives at a hop, if it carries this marker.
    pub fn header_at(&self, hop: usize, marker: &Cube) -> Header {
        let mut injected = self.hops[0].arrival.header.clone();
        marker.impose(&mut injected);
        self.hops[hop].arrival.rewrite.apply(&injected)
    }
}
