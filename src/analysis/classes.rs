//! Splits a set of packets into classes that the whole network treats alike.
//!
//! One packet's journey lists the lookups that it meets. The set is split by the rules of the
//! first, each part by those of its own journey's second, and so on to the last.

use std::ops::ControlFlow;
use std::rc::Rc;

use super::sampler::Sampler;
use crate::forward::{Arrival, LookupPoint, NetworkTrace, Region};
use crate::header::{Cube, Field, Header, shape};
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId};

/// Packets that enter one switch.
pub(crate) struct Traffic<'a> {
    pub dpid: Dpid,
    /// Each class is followed from the first of these ports that it can enter by.
    pub ports: &'a [PortNo],
    pub packets: &'a Cube,
}

/// A lookup by whose rules a set of packets is being split.
struct Split<'a> {
    site: LookupPoint<'a>,
    /// Those still to come, and the parts of the present one.
    rules: std::vec::IntoIter<Option<RuleId>>,
    parts: Vec<Region<'a>>,
    /// The journey of one of the packets, and how many of its lookups they all share.
    known: Rc<NetworkTrace>,
    settled: usize,
}

/// Shows `visit` each class and the journey of one of its packets, until it breaks. Copies to a switch that
/// fails `enters` are not followed. Returns false if classes were left out at the limit.
pub(crate) fn each_class(
    network: &Network,
    traffic: &Traffic,
    enters: impl Fn(Dpid) -> bool,
    mut visit: impl FnMut(&NetworkTrace, &Region) -> ControlFlow<()>,
) -> bool {
    let mut sampler = Sampler::new(traffic.ports.to_vec());
    let network_trace = |sample: Header| {
        let entry = Endpoint {
            dpid: traffic.dpid,
            port: PortNo(sample.get(Field::InPort) as u32),
        };
        Rc::new(NetworkTrace::of(
            network,
            Arrival::new(entry, sample),
            &enters,
        ))
    };
    // A decrement is followed for one value only, so the TTL must have just one.
    let ttls = [Field::IpTtl, Field::MplsTtl]
        .into_iter()
        .filter(|&field| !traffic.packets.constrains(field));
    let is_decremented = network
        .switches
        .values()
        .any(|switch| switch.usage().decrements_ttl);
    let all = Region {
        inside: traffic.packets.overwritten_by(&Cube::from_fields(
            &shape::ORDINARY,
            ttls.filter(|_| is_decremented),
        )),
        outside: Vec::new(),
    };
    // One rule of a lookup is split off at a time: the parts for all would not fit in memory.
    let mut splits: Vec<Split> = Vec::new();
    let mut next = sampler
        .sample(&all)
        .map(|sample| (all, network_trace(sample), 0));
    loop {
        if let Some((region, known, settled)) = next.take() {
            let hops = known.hops.iter();
            let mut lookups = hops.flat_map(|hop| {
                hop.alternatives
                    .iter()
                    .flat_map(|way| &way.lookups)
                    .map(move |step| (&hop.arrival, step))
            });
            if let Some((arrival, step)) = lookups.nth(settled) {
                let (switch, rewrite) = (
                    &network.switches[&arrival.entry.dpid],
                    arrival.rewrite.then(&step.rewrite),
                );
                let site = LookupPoint::anywhere(switch, step.table, rewrite, region);
                let rules = site.contenders();
                // Past the first hop, one rule mostly takes a whole class.
                if rules == [step.rule] {
                    next = Some((site.arriving, known.clone(), settled + 1));
                    continue;
                }
                splits.push(Split {
                    rules: rules.into_iter(),
                    site,
                    parts: Vec::new(),
                    known: known.clone(),
                    settled,
                });
            } else if visit(&known, &region).is_break() {
                break;
            }
        }
        let Some(Split {
            site,
            rules,
            parts,
            known,
            settled,
        }) = splits.last_mut()
        else {
            break;
        };
        if let Some(part) = parts.pop() {
            if !sampler.afford_chain(&part) {
                return false;
            }
            let same = part
                .contains(&known.hops[0].arrival.header)
                .then(|| known.clone());
            next = same
                .or_else(|| sampler.sample(&part).map(network_trace))
                .map(|network_trace| (part, network_trace, *settled + 1));
        } else if let Some(rule) = rules.next() {
            parts.extend(site.ties(rule).into_iter().chain(site.meeting(rule)));
        } else {
            splits.pop();
        }
    }
    sampler.is_complete
}
