//! Lists the classes of traffic that enter the network at one switch.

use std::ops::ControlFlow;

use rayon::prelude::*;

use crate::analysis::{Chain, Chains, SPARE_PORT, Traffic, each_class};
use crate::forward::{NetworkTrace, Region};
use crate::header::{Cube, Field};
use crate::model::{Endpoint, Network, PortNo, Switch};

/// One class of traffic, and the path of one of its copies.
#[derive(Clone, Copy)]
pub(in crate::check) struct TrafficPath<'a> {
    /// The packets of the class, as they enter the network.
    pub region: &'a Region<'a>,
    /// The network trace of one of those packets.
    pub trace: &'a NetworkTrace,
    /// The path of one copy in that trace.
    pub chain: &'a Chain<'a>,
}

/// Packets that enter the network at one switch.
pub(in crate::check) struct EdgeTraffic<'a> {
    network: &'a Network,
    switch: &'a Switch,
    packets: &'a Cube,
    /// Each class is followed from the first of these ports by which it can enter.
    edge_ports: Vec<PortNo>,
}

impl<'a> EdgeTraffic<'a> {
    pub fn new(network: &'a Network, switch: &'a Switch, packets: &'a Cube) -> EdgeTraffic<'a> {
        let dpid = switch.dpid;
        let mut edge_ports = Vec::new();
        for &port in switch.ports.keys() {
            if port.is_physical()
                && switch.admits(port)
                && !network.has_link(Endpoint { dpid, port })
            {
                edge_ports.push(port);
            }
        }
        // A switch without links may come from a dump, which shows only the ports that rules name.
        if network.links_of(dpid).next().is_none() {
            edge_ports.push(SPARE_PORT);
        }
        EdgeTraffic {
            network,
            switch,
            packets,
            edge_ports,
        }
    }

    /// Leaves out the first edge port, so that the classes are followed from another.
    pub fn skip_first_port(&mut self) {
        if !self.edge_ports.is_empty() {
            self.edge_ports.remove(0);
        }
    }

    /// Calls `visit` with each class: the trace of one packet, the region and the chains. Returns
    /// false if classes or chains were left out at a limit.
    pub fn follow(&self, mut visit: impl FnMut(&NetworkTrace, &Region, &[Chain])) -> bool {
        self.follow_until(|trace, region, chains| {
            visit(trace, region, chains);
            ControlFlow::Continue(())
        })
    }

    /// Does the same as [`EdgeTraffic::follow`], but `visit` can skip the remaining classes of a
    /// source. The edge ports together are one source, and each reserved port is another.
    pub fn follow_until(
        &self,
        mut visit: impl FnMut(&NetworkTrace, &Region, &[Chain]) -> ControlFlow<()>,
    ) -> bool {
        let mut is_complete = self.follow_from(&self.edge_ports, self.packets, &mut visit);
        for (port, packets) in self.traffic_from_reserved_ports() {
            is_complete &= self.follow_from(&[port], &packets, &mut visit);
        }
        is_complete
    }

    fn follow_from(
        &self,
        ports: &[PortNo],
        packets: &Cube,
        visit: &mut impl FnMut(&NetworkTrace, &Region, &[Chain]) -> ControlFlow<()>,
    ) -> bool {
        if ports.is_empty() {
            return true;
        }
        let traffic = Traffic {
            dpid: self.switch.dpid,
            ports,
            packets,
        };
        let mut has_all_chains = true;
        let search = each_class(
            self.network,
            &traffic,
            |_| true,
            |trace, region| {
                let chains = Chains::of(self.network, trace);
                has_all_chains &= chains.is_complete;
                visit(trace, region, &chains.list)
            },
        );
        search.is_ok() && has_all_chains
    }

    /// Returns the packets that rules expect from the local port or the controller. Those ports
    /// are not assumed to send anything else.
    fn traffic_from_reserved_ports(&self) -> Vec<(PortNo, Cube)> {
        let mut traffic = Vec::new();
        if !self.switch.matches_in_port() {
            return traffic;
        }
        for rule in self.switch.rules() {
            let Some(number) = rule.cube().exact(Field::InPort) else {
                continue;
            };
            let port = PortNo(number as u32);
            if !port.is_physical()
                && let Some(packets) = self.packets.intersection(&frame_fields(rule.cube()))
            {
                traffic.push((port, packets));
            }
        }
        traffic
    }
}

/// Returns a match without the fields that do not cross a link: the ingress port, registers and
/// other state that a switch keeps beside the frame.
pub(in crate::check) fn frame_fields(cube: &Cube) -> Cube {
    let mut cube = cube.clone();
    for field in Field::primary() {
        if !field.is_in_frame() {
            cube.clear(field);
        }
    }
    cube
}

/// Iterates over the switches in parallel. A thread takes one switch at a time, because switches
/// differ widely in their work, and a thread that took several could finish long after the others.
pub(in crate::check) fn par_switches(
    network: &Network,
) -> impl IndexedParallelIterator<Item = &Switch> {
    let switches: Vec<&Switch> = network.switches.values().collect();
    switches.into_par_iter().with_max_len(1)
}
