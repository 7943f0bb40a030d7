//! Says how much ofprobe can see of the copies that leave a switch.
//!
//! A copy that crosses a link is caught with its header. A copy that leaves by an edge port only
//! raises that port's counter.

use std::ops::Range;

use super::OutputCopy;
use crate::forward::{Emission, Trace};
use crate::header::{Header, Layer, frame};
use crate::model::{Destination, Dpid, Endpoint, Network, PortNo};

/// The bytes of a frame's outer VLAN tag.
const OUTER_TAG: Range<usize> = 12..16;

/// What can be observed of one switch.
#[derive(Clone, Copy)]
pub(crate) struct Observer<'a> {
    pub network: &'a Network,
    pub dpid: Dpid,
    /// The id of ofprobe's connection to the switch. Copies for another id do not reach ofprobe.
    pub controller_id: u16,
}

impl Observer<'_> {
    fn end(&self, port: PortNo) -> Endpoint {
        Endpoint {
            dpid: self.dpid,
            port,
        }
    }

    pub fn is_edge(&self, port: PortNo) -> bool {
        self.network.destination(self.end(port)) == Destination::Edge
    }

    /// Whether a copy comes back to ofprobe.
    pub fn sees(&self, copy: &Emission) -> bool {
        if copy.port == PortNo::CONTROLLER {
            copy.is_recognisable_to(self.controller_id)
        } else {
            !self.is_edge(copy.port)
        }
    }

    /// The number of a trace's copies that come back to ofprobe.
    pub fn count_catches(&self, trace: &Trace) -> usize {
        trace
            .emissions
            .iter()
            .filter(|copy| self.sees(copy))
            .count()
    }

    /// The copies of a trace that are caught or counted.
    pub fn visible_copies(&self, trace: &Trace) -> Vec<OutputCopy> {
        let mut exits = Vec::new();
        for copy in &trace.emissions {
            let port = copy.port;
            if self.sees(copy) {
                let exit = self.end(port);
                let caught_at = self.network.destination(exit).far_end().unwrap_or(exit);
                let header = as_caught(self.network, caught_at, &copy.header);
                exits.push(OutputCopy {
                    port,
                    header: Some(header),
                });
            } else if self.is_edge(port) {
                exits.push(OutputCopy { port, header: None });
            }
        }
        exits
    }

    /// The copies of a trace that are caught.
    pub fn catches(&self, trace: &Trace) -> Vec<OutputCopy> {
        let mut exits = self.visible_copies(trace);
        exits.retain(|exit| exit.header.is_some());
        exits
    }
}

/// The header that ofprobe reads when a frame with this header is caught at a port.
pub(super) fn as_caught(network: &Network, caught_at: Endpoint, header: &Header) -> Header {
    let mut frame = frame::build(header, &[]);
    // Linux removes the outer VLAN tag of a frame before a tap captures it.
    if network.is_tap(caught_at.dpid) && header.has(Layer::Tagged) {
        frame.drain(OUTER_TAG);
    }
    frame::parse(&frame)
}
