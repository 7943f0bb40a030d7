//! Splits a set of packets into classes that the whole network treats alike.
//!
//! One packet's journey lists the lookups that it meets. The set is split by the rules of the
//! first, each part by those of its own journey's second, and so on to the last.

use std::ops::ControlFlow;
use std::rc::Rc;

use super::sampler::Sampler;
use crate::forward::{Arrival, Journey, Region, Site};
use crate::header::{Cube, Field, Header, shape};
use crate::model::{Dpid, Endpoint, Network, PortNo};

/// Packets that enter one switch.
pub(crate) struct Traffic<'a> {
    pub dpid: Dpid,
    /// Each class is followed from the first of these ports that it can enter by.
    pub ports: &'a [PortNo],
    pub packets: &'a Cube,
}

/// Shows `visit` the journey of one packet of each class, until it breaks. Copies to a switch that
/// fails `enters` are not followed. Returns false if classes were left out at the limit.
pub(super) fn each_class(
    network: &Network,
    traffic: &Traffic,
    enters: impl Fn(Dpid) -> bool,
    mut visit: impl FnMut(&Journey) -> ControlFlow<()>,
) -> bool {
    let mut sampler = Sampler::new(traffic.ports.to_vec());
    let journey = |sample: Header| {
        let entry = Endpoint { dpid: traffic.dpid, port: PortNo(sample.get(Field::InPort) as u32) };
        Rc::new(Journey::of(network, Arrival::new(entry, sample), &enters))
    };
    // A decrement is followed for one value only, so the TTL must have just one.
    let ttls = [Field::IpTtl, Field::MplsTtl].into_iter().filter(|&field| !traffic.packets.constrains(field));
    let is_decremented = network.switches.values().any(|switch| switch.decrements_ttl());
    let all = Region {
        inside: traffic.packets.overwritten_by(&Cube::around(&shape::ORDINARY, ttls.filter(|_| is_decremented))),
        outside: Vec::new(),
    };
    let mut pending = Vec::from_iter(sampler.sample(&all).map(|sample| (all, journey(sample), 0)));
    while let Some((region, known, settled)) = pending.pop() {
        let mut lookups = known
            .hops
            .iter()
            .flat_map(|hop| hop.ways.iter().flat_map(|way| &way.steps).map(move |step| (&hop.arrival, step)));
        let Some((arrival, step)) = lookups.nth(settled) else {
            if visit(&known).is_break() {
                break;
            }
            continue;
        };
        let site = Site::anywhere(
            &network.switches[&arrival.entry.dpid],
            step.table,
            arrival.rewrite.then(&step.rewrite),
            region,
        );
        // The last to be pushed is the first to be visited: rules in the order of their priority.
        for part in
            site.candidates().into_iter().rev().flat_map(|rule| site.ties(rule).into_iter().chain(site.meeting(rule)))
        {
            if !sampler.afford_chain(&part) {
                return false;
            }
            let same = part.contains(&known.hops[0].arrival.header).then(|| known.clone());
            pending.extend(
                same.or_else(|| sampler.sample(&part).map(journey)).map(|journey| (part, journey, settled + 1)),
            );
        }
    }
    sampler.is_complete
}
