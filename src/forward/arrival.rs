//! A packet as it enters a switch, and how it gets over a link to the next.

use super::tunnel::TunnelState;
use super::{Emission, Rewrite};
use crate::header::{Field, Header, frame};
use crate::model::{Endpoint, Network};

/// A packet as it enters a switch.
#[derive(Clone, Debug)]
pub(crate) struct Arrival {
    pub entry: Endpoint,
    pub header: Header,
    /// Turns the packet that entered the network into this one.
    pub rewrite: Rewrite,
    pub tunnel: TunnelState,
}

/// A key that is equal for two arrivals that a switch treats alike.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ArrivalKey {
    entry: Endpoint,
    /// The frame without its TTLs, because a loop is a loop even if a TTL ends it.
    frame: Vec<u8>,
    tunnel: TunnelState,
}

impl Arrival {
    /// Makes a packet that enters the network.
    pub fn new(entry: Endpoint, header: Header) -> Arrival {
        let header = header
            .with(Field::InPort, entry.port.into())
            .with(Field::InPhyPort, entry.port.into());
        Arrival {
            entry,
            header,
            rewrite: Rewrite::default(),
            tunnel: TunnelState::Unused,
        }
    }

    /// Returns where a copy of this packet arrives, if it leaves by a link.
    pub fn next(&self, network: &Network, copy: &Emission) -> Option<Arrival> {
        let exit = Endpoint {
            dpid: self.entry.dpid,
            port: copy.port,
        };
        let entry = network.destination(exit).far_end()?;
        let crossing = Rewrite::crossing_to(entry.port);
        Some(Arrival {
            entry,
            header: crossing.apply(&copy.header),
            rewrite: self.rewrite.then(&copy.rewrite).then(&crossing),
            tunnel: self.tunnel.after_link(copy),
        })
    }

    pub(super) fn key(&self) -> ArrivalKey {
        let without_ttls = self
            .header
            .clone()
            .with(Field::IpTtl, 0)
            .with(Field::MplsTtl, 0);
        ArrivalKey {
            entry: self.entry,
            frame: frame::build(&without_ttls, &[]),
            tunnel: self.tunnel,
        }
    }
}
