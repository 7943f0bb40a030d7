//! A path: the tree of hops that one probe makes, each at a switch whose rules it tests.

use std::collections::BTreeSet;

use super::{Context, MarkerField, Method, safety};
use crate::forward::{Arrival, Trace, traces};
use crate::header::{Cube, Field, Header};
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId, Switch};

/// A probe's TTL of 64 lasts this far.
const MAX_DEPTH: usize = 60;
const MAX_NODES: usize = 256;
/// Under Hedge, each link between two switches of a path costs a catch rule.
const MAX_INNER_LINKS: usize = 5;

#[derive(Clone, Debug)]
pub(crate) struct PathHop {
    pub arrival: Arrival,
    pub trace: Trace,
    pub parent: Option<usize>,
    pub depth: usize,
    /// None at a last hop, where the probe is caught, and the rules are tested by themselves.
    pub children: Vec<usize>,
    /// The rules that the probe meets here.
    pub rules: Vec<RuleId>,
}

impl PathHop {
    pub fn dpid(&self) -> Dpid {
        self.arrival.entry.dpid
    }

    /// The rules that this hop can verify. It shows nothing of an output to the port that it comes
    /// in by, so such a rule is tested by itself, from another port.
    pub fn verifiable_rules(&self) -> &[RuleId] {
        if self.trace.suppressed {
            &[]
        } else {
            &self.rules
        }
    }

    pub fn is_last(&self) -> bool {
        self.children.is_empty()
    }
}

/// Nodes come after their parents, and the first is where the probe is injected.
#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub marker_field: MarkerField,
    pub hops: Vec<PathHop>,
}

impl Path {
    /// Follows a packet for as long as each hop is certain, safe, and keeps the marker. `None` if
    /// that is not even one link.
    pub fn follow(
        context: Context,
        entry: Endpoint,
        header: &Header,
        marker_field: MarkerField,
        is_probed: impl Fn(Dpid) -> bool,
    ) -> Option<Path> {
        let (network, is_open) = (context.network, context.options.method.is_open());
        let marker = context
            .markers
            .path_marker(0, marker_field)
            .filter(|_| !is_open || marker_field <= MarkerField::Dscp6)?;
        let mut marked = header.clone();
        marker.impose(&mut marked);
        let node = |arrival, parent, depth| PathHop {
            arrival,
            trace: Trace::default(),
            parent,
            depth,
            children: Vec::new(),
            rules: Vec::new(),
        };
        let mut path = Path {
            marker_field,
            hops: vec![node(Arrival::new(entry, marked), None, 0)],
        };
        let mut runs_on = false;
        for at in 0.. {
            let Some(PathHop { arrival, depth, .. }) = path.hops.get(at).cloned() else {
                break;
            };
            let switch = network.switches.get(&arrival.entry.dpid)?;
            let mut ways = traces(switch, &arrival.header);
            let trace = ways.swap_remove(0);
            let next: Vec<Arrival> = trace
                .emissions
                .iter()
                .filter_map(|copy| arrival.next(network, copy))
                .collect();
            let is_safe = ways.is_empty()
                && context
                    .check_safety(
                        switch,
                        &safety::Mark {
                            marker_field,
                            cube: &marker,
                        },
                        &trace,
                    )
                    .is_ok();
            let is_again = if is_open {
                path.ancestors(at)
                    .any(|other| path.hops[other].dpid() == switch.dpid)
            } else {
                path.hops
                    .iter()
                    .any(|other| !other.is_last() && other.dpid() == switch.dpid)
            };
            // Open catches a probe at its first arrival, so a second could not be seen.
            if is_again && is_open {
                return None;
            }
            let is_passed = is_safe
                && !is_again
                && is_probed(switch.dpid)
                && depth < MAX_DEPTH
                && path.hops.len() + next.len() <= MAX_NODES
                && trace
                    .emissions
                    .iter()
                    .all(|copy| copy.port != PortNo::CONTROLLER)
                && (is_open || !path.would_crowd(network, switch.dpid))
                && !depends_on_marker(switch, marker_field)
                && !safety::ties_with_own_rules(switch, &context.markers.sentinel());
            runs_on |= !is_safe || !is_passed && !next.is_empty();
            if is_probed(switch.dpid) && trace.unmodelled.is_none() && ways.is_empty() {
                path.hops[at].rules = trace.rules().collect();
            }
            path.hops[at].trace = trace;
            for arrival in next.into_iter().filter(|_| is_passed) {
                let child = path.hops.len();
                path.hops[at].children.push(child);
                path.hops.push(node(arrival, Some(at), depth + 1));
            }
        }
        // Under Open, the copies on other branches than the one being tested run to their ends.
        let is_forked = path.hops.iter().any(|node| node.children.len() > 1);
        let has_own_entrance = network.origin(entry).is_none_or(|far| {
            path.hops
                .iter()
                .all(|node| node.dpid() != far.dpid || node.is_last())
        });
        (path.hops.len() > 1
            && if is_open {
                !(is_forked && runs_on)
            } else {
                has_own_entrance
            })
        .then_some(path)
    }

    /// Whether passing through one more switch would give some switch too many links to hedge.
    fn would_crowd(&self, network: &Network, added: Dpid) -> bool {
        let passed: BTreeSet<Dpid> = self
            .hops
            .iter()
            .filter(|node| !node.is_last())
            .map(PathHop::dpid)
            .chain([added])
            .collect();
        let neighbours = |dpid| {
            network
                .links_of(dpid)
                .map(|(_, far)| far.dpid)
                .filter(|far| passed.contains(far))
        };
        neighbours(added)
            .chain([added])
            .any(|dpid| neighbours(dpid).count() > MAX_INNER_LINKS)
    }

    /// The nodes above one, nearest first.
    pub fn ancestors(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.hops[node].parent, |&at| self.hops[at].parent)
    }

    /// A node and those beneath it, without those beneath any for which `stop` holds.
    pub fn below(&self, root: usize, stop: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut hops = vec![root];
        for at in 0.. {
            let Some(&node) = hops.get(at) else { break };
            hops.extend(self.hops[node].children.iter().filter(|_| !stop(node)));
        }
        hops
    }

    /// The probe as it enters a node, when it carries this marker.
    pub fn header_at(&self, node: usize, marker: &Cube) -> Header {
        let mut origin = self.hops[0].arrival.header.clone();
        marker.impose(&mut origin);
        self.hops[node].arrival.rewrite.apply(&origin)
    }
}

/// DSCP values that rules care for are never markers, but an address can fall under any mask.
fn depends_on_marker(switch: &Switch, marker_field: MarkerField) -> bool {
    let is_masked =
        |(_, mask): (u128, u128)| mask & 0xffff != 0 && mask != Field::EthSrc.full_mask();
    marker_field == MarkerField::SourceMac
        && switch
            .rules()
            .iter()
            .any(|rule| is_masked(rule.cube().get(Field::EthSrc)))
}

impl Method {
    pub(crate) fn is_open(self) -> bool {
        matches!(self, Method::Open | Method::OpenSequential)
    }
}
