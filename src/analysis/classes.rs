//! Splits a set of packets into classes. The whole network treats all packets of a class alike.
//!
//! The network trace of one packet lists the lookups that it meets. The set is split by the rules
//! of the first lookup. Each part is then split by the second lookup of one of its own packets,
//! and so on to the last lookup.

use std::ops::ControlFlow;
use std::rc::Rc;

use super::sampler::Sampler;
use crate::forward::{Arrival, Lookup, LookupPoint, NetworkTrace, Region};
use crate::header::{Cube, Exhausted, Field, shape};
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId};

/// Packets that enter one switch.
pub(crate) struct Traffic<'a> {
    pub dpid: Dpid,
    /// Each class is followed from the first of these ports by which it can enter.
    pub ports: &'a [PortNo],
    pub packets: &'a Cube,
}

/// Calls `visit` with each class and the network trace of one of its packets, until it breaks.
/// Copies are followed only into the switches for which `enters` holds.
///
/// Fails if classes were left out because the budget ran out.
pub(crate) fn each_class(
    network: &Network,
    traffic: &Traffic,
    enters: impl Fn(Dpid) -> bool,
    mut visit: impl FnMut(&NetworkTrace, &Region) -> ControlFlow<()>,
) -> Result<(), Exhausted> {
    let mut search = Search {
        network,
        dpid: traffic.dpid,
        enters,
        sampler: Sampler::new(traffic.ports.to_vec()),
        splits: Vec::new(),
    };
    let mut next = search.first_part(traffic.packets);
    while let Some(part) = next {
        if let Some(class) = search.split(part)
            && visit(&class.trace, &class.region).is_break()
        {
            break;
        }
        next = search.next_part()?;
    }
    if search.sampler.is_complete {
        Ok(())
    } else {
        Err(Exhausted)
    }
}

/// Packets that meet the same rules in their first lookups.
struct Part<'a> {
    region: Region<'a>,
    /// The network trace of one of the packets.
    trace: Rc<NetworkTrace>,
    /// How many lookups of that trace all the packets share.
    shared_lookups: usize,
}

/// A part that is being split by the rules of its next lookup. One rule is split off at a time,
/// because the regions of all rules would not fit in memory.
struct Split<'a> {
    point: LookupPoint<'a>,
    /// The rules that are still to be split off. `None` is the table miss.
    rules: std::vec::IntoIter<Option<RuleId>>,
    /// The remaining regions of the rule that is being split off.
    regions: Vec<Region<'a>>,
    /// The `trace` and `shared_lookups` of the part.
    trace: Rc<NetworkTrace>,
    shared_lookups: usize,
}

/// A depth-first search for classes.
struct Search<'a, F> {
    network: &'a Network,
    /// The switch at which the traffic enters.
    dpid: Dpid,
    enters: F,
    sampler: Sampler,
    /// The stack of unfinished splits.
    splits: Vec<Split<'a>>,
}

impl<'a, F: Fn(Dpid) -> bool> Search<'a, F> {
    fn first_part(&mut self, packets: &Cube) -> Option<Part<'a>> {
        let region = Region {
            inside: with_one_ttl(self.network, packets),
            outside: Vec::new(),
        };
        Some(Part {
            trace: self.trace_sample(&region)?,
            region,
            shared_lookups: 0,
        })
    }

    /// Traces one packet of a region. Returns `None` if none was found.
    fn trace_sample(&mut self, region: &Region) -> Option<Rc<NetworkTrace>> {
        let header = self.sampler.sample(region)?;
        let entry = Endpoint {
            dpid: self.dpid,
            port: PortNo(header.get(Field::InPort) as u32),
        };
        let start = Arrival::new(entry, header);
        Some(Rc::new(NetworkTrace::of(self.network, start, &self.enters)))
    }

    /// Starts a split at the first lookup in which a part's packets may meet different rules. If
    /// there is no such lookup, the part is a class, and is returned.
    fn split(&mut self, mut part: Part<'a>) -> Option<Part<'a>> {
        let trace = Rc::clone(&part.trace);
        for (arrival, lookup) in lookups(&trace).skip(part.shared_lookups) {
            let switch = &self.network.switches[&arrival.entry.dpid];
            let rewrite = arrival.rewrite.then(&lookup.rewrite);
            let point = LookupPoint::anywhere(switch, lookup.table, rewrite, part.region);
            let rules = point.contenders();
            // After the first hop, one rule usually takes the whole part.
            if rules != [lookup.rule] {
                self.splits.push(Split {
                    point,
                    rules: rules.into_iter(),
                    regions: Vec::new(),
                    trace: part.trace,
                    shared_lookups: part.shared_lookups,
                });
                return None;
            }
            part.region = point.arriving;
            part.shared_lookups += 1;
        }
        Some(part)
    }

    /// Takes the next part that is not empty from the innermost unfinished split.
    fn next_part(&mut self) -> Result<Option<Part<'a>>, Exhausted> {
        while let Some(split) = self.splits.last_mut() {
            let Some(region) = split.next_region() else {
                self.splits.pop();
                continue;
            };
            self.sampler.pay_for_chain(&region)?;
            let shared_lookups = split.shared_lookups + 1;
            let trace = if region.contains(&split.trace.hops[0].arrival.header) {
                Some(Rc::clone(&split.trace))
            } else {
                self.trace_sample(&region)
            };
            if let Some(trace) = trace {
                return Ok(Some(Part {
                    region,
                    trace,
                    shared_lookups,
                }));
            }
        }
        Ok(None)
    }
}

impl<'a> Split<'a> {
    fn next_region(&mut self) -> Option<Region<'a>> {
        while self.regions.is_empty() {
            let rule = self.rules.next()?;
            self.regions.extend(self.point.ties(rule));
            self.regions.extend(self.point.meeting(rule));
        }
        self.regions.pop()
    }
}

/// Lists every lookup of a network trace, each with the packet that entered its switch.
fn lookups(trace: &NetworkTrace) -> impl Iterator<Item = (&Arrival, &Lookup)> {
    trace.hops.iter().flat_map(|hop| {
        let lookups = hop.alternatives.iter().flat_map(|trace| &trace.lookups);
        lookups.map(move |lookup| (&hop.arrival, lookup))
    })
}

/// Fixes the TTLs that `packets` leaves free, if any rule lowers a TTL. A trace follows a
/// decrement for one value only.
fn with_one_ttl(network: &Network, packets: &Cube) -> Cube {
    let mut cube = packets.clone();
    if network
        .switches
        .values()
        .any(|switch| switch.usage().decrements_ttl)
    {
        for field in [Field::IpTtl, Field::MplsTtl] {
            if !packets.constrains(field) {
                cube = cube.with(field, shape::ORDINARY.get(field));
            }
        }
    }
    cube
}
