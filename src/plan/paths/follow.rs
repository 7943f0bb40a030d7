//! Finds how far one probe can safely travel, by following it through the tables.

use std::collections::BTreeSet;

use super::{Path, PathHop};
use crate::forward::{Arrival, Trace, traces};
use crate::header::{Cube, Field, Header, ones};
use crate::model::{Dpid, Endpoint, Network, PortNo, Switch};
use crate::plan::markers::SUFFIX_BITS;
use crate::plan::safety::{SafetyCheck, ties_with_catch_rule};
use crate::plan::{Context, MarkerField};

/// A probe starts with a TTL of 64, so it is sure to last this many hops.
const MAX_DEPTH: usize = 60;
const MAX_HOPS: usize = 256;
/// Under Hedge, a switch on a path needs one catch rule for each link to another switch on that
/// path. It may have this many such links.
const MAX_LINKS_WITHIN_PATH: usize = 5;

impl Path {
    /// Follows a packet from `entry` for as long as each hop is predictable, is safe, and keeps the
    /// marker. The path ends at any switch for which `is_probed` does not hold.
    ///
    /// Returns `None` if the packet crosses no link, or if the method cannot probe the path.
    pub fn follow(
        context: Context,
        entry: Endpoint,
        header: &Header,
        marker_field: MarkerField,
        is_probed: impl Fn(Dpid) -> bool,
    ) -> Option<Path> {
        // `ofprobe clean` can take a stranded probe out of a loop only by its DSCP marker.
        if context.options.method.is_open() && !marker_field.is_dscp() {
            return None;
        }
        let marker = context.markers.path_marker(0, marker_field)?;
        let mut marked = header.clone();
        marker.impose(&mut marked);
        let mut builder = PathBuilder {
            context,
            marker,
            path: Path {
                marker_field,
                hops: Vec::new(),
            },
            needs_catch_at_end: false,
        };
        builder.add_hop(Arrival::new(entry, marked), None);
        let mut index = 0;
        while let Some(hop) = builder.path.hops.get(index) {
            let switch = context.network.switches.get(&hop.dpid())?;
            // Open catches a probe when it first arrives at a switch, so it cannot see a return.
            if builder.is_open() && builder.returns_to_a_switch(index) {
                return None;
            }
            builder.complete_hop(index, switch, is_probed(switch.dpid));
            index += 1;
        }
        builder.is_usable().then_some(builder.path)
    }
}

struct PathBuilder<'a> {
    context: Context<'a>,
    marker: Cube,
    path: Path,
    /// Whether some branch of the path is safe only if the probe is caught at its last hop.
    needs_catch_at_end: bool,
}

impl PathBuilder<'_> {
    fn is_open(&self) -> bool {
        self.context.options.method.is_open()
    }

    fn add_hop(&mut self, arrival: Arrival, parent: Option<usize>) {
        let hops = &mut self.path.hops;
        let index = hops.len();
        let mut depth = 0;
        if let Some(parent) = parent {
            hops[parent].children.push(index);
            depth = hops[parent].depth + 1;
        }
        hops.push(PathHop {
            arrival,
            trace: Trace::default(),
            parent,
            depth,
            children: Vec::new(),
            rules: Vec::new(),
        });
    }

    fn returns_to_a_switch(&self, index: usize) -> bool {
        let hops = &self.path.hops;
        let mut earlier = self.path.ancestors(index);
        earlier.any(|other| hops[other].dpid() == hops[index].dpid())
    }

    /// Gives a hop its trace and its rules, and adds the hops after it if the probe may go on.
    fn complete_hop(&mut self, index: usize, switch: &Switch, is_probed: bool) {
        let hop = &self.path.hops[index];
        let mut alternatives = traces(switch, &hop.arrival.header);
        let is_predictable = alternatives.len() == 1 && !hop.arrival.tunnel.affects(switch);
        let trace = alternatives.swap_remove(0);
        let mut arrivals = Vec::new();
        for copy in &trace.emissions {
            arrivals.extend(hop.arrival.next(self.context.network, copy));
        }
        let is_safe = is_predictable && self.is_safe(switch, &trace);
        let goes_on = is_safe
            && is_probed
            && hop.depth < MAX_DEPTH
            && self.path.hops.len() + arrivals.len() <= MAX_HOPS
            && self.can_pass_through(switch, &trace);
        if !is_safe || (!goes_on && !arrivals.is_empty()) {
            self.needs_catch_at_end = true;
        }

        let hop = &mut self.path.hops[index];
        if is_probed && is_predictable && trace.unmodelled.is_none() {
            hop.rules = trace.rules().collect();
        }
        hop.trace = trace;
        if goes_on {
            for arrival in arrivals {
                self.add_hop(arrival, Some(index));
            }
        }
    }

    fn is_safe(&self, switch: &Switch, trace: &Trace) -> bool {
        let safety = SafetyCheck {
            context: self.context,
            switch,
            marker_field: self.path.marker_field,
            marker: &self.marker,
        };
        safety.check(trace).is_ok()
    }

    /// Whether a switch may forward the probe, and not only catch it.
    fn can_pass_through(&self, switch: &Switch, trace: &Trace) -> bool {
        let mut ports = trace.emissions.iter().map(|copy| copy.port);
        ports.all(|port| port != PortNo::CONTROLLER)
            && (self.is_open() || self.can_hedge(switch.dpid))
            && !depends_on_marker(switch, self.path.marker_field)
            && !ties_with_catch_rule(switch, &self.context.markers.sentinel())
    }

    /// Whether Hedge's catch rules allow one more forwarding switch on the path. Each switch may
    /// forward the probe only once, and none may need too many catch rules.
    fn can_hedge(&self, added: Dpid) -> bool {
        let network = self.context.network;
        let mut on_path: BTreeSet<Dpid> = self.path.forwarding_hops().map(PathHop::dpid).collect();
        if !on_path.insert(added) {
            return false;
        }
        neighbours_among(network, added, &on_path)
            .chain([added])
            .all(|dpid| neighbours_among(network, dpid, &on_path).count() <= MAX_LINKS_WITHIN_PATH)
    }

    fn is_usable(&self) -> bool {
        let hops = &self.path.hops;
        if hops.len() == 1 {
            return false;
        }
        if self.is_open() {
            // Open catches a probe on one branch at a time. The copies on the other branches travel
            // on, so every branch must be safe to its real end.
            let has_branches = hops.iter().any(|hop| hop.children.len() > 1);
            return !(has_branches && self.needs_catch_at_end);
        }
        // If the probe is injected at a link from a switch on its own path, Hedge has a catch rule
        // for that link, which would take the probe at once.
        let Some(origin) = self.context.network.origin(hops[0].arrival.entry) else {
            return true;
        };
        let mut forwarding = self.path.forwarding_hops();
        forwarding.all(|hop| hop.dpid() != origin.dpid)
    }
}

/// The far switch of each of a switch's links that leads to one of `switches`.
fn neighbours_among(
    network: &Network,
    dpid: Dpid,
    switches: &BTreeSet<Dpid>,
) -> impl Iterator<Item = Dpid> {
    let neighbours = network.links_of(dpid).map(|(_, entry)| entry.dpid);
    neighbours.filter(|neighbour| switches.contains(neighbour))
}

/// Whether the rules that a probe meets on this switch may depend on which path marker it carries.
///
/// No rule matches a DSCP marker. But a masked match on the source address may test the bits in
/// which the markers differ.
fn depends_on_marker(switch: &Switch, marker_field: MarkerField) -> bool {
    marker_field == MarkerField::SourceMac
        && switch.rules().iter().any(|rule| {
            let (_, mask) = rule.cube().get(Field::EthSrc);
            mask & ones(SUFFIX_BITS) != 0 && mask != Field::EthSrc.full_mask()
        })
}
