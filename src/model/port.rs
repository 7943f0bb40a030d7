//! One port of a switch, and its state.

/// Bits of OpenFlow's port configuration.
const OFPPC_PORT_DOWN: u32 = 1 << 0;
const OFPPC_NO_RECV: u32 = 1 << 2;
/// Only OpenFlow 1.0 has this one.
const OFPPC_NO_FLOOD: u32 = 1 << 4;
const OFPPC_NO_FWD: u32 = 1 << 5;
const OFPPC_NO_PACKET_IN: u32 = 1 << 6;
/// Bits of OpenFlow's port state.
const OFPPS_LINK_DOWN: u32 = 1 << 0;
const OFPPS_BLOCKED: u32 = 1 << 1;
const OFPPS_LIVE: u32 = 1 << 2;
/// In OpenFlow 1.0, the spanning tree states "learn" and "block" have this bit.
const OFPPS_STP_LEARN: u32 = 1 << 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port {
    pub name: String,
    /// The port has a carrier, and is configured both to receive and to forward.
    pub up: bool,
    /// The port has a carrier, but is kept from forwarding or from sending packet-ins, for example
    /// by a spanning tree. That is no fault.
    pub is_blocked: bool,
    /// The port transmits frames, whether or not it receives any.
    pub forwards: bool,
    /// A fast-failover group may use the port. BFD, CFM, LACP or RSTP can say otherwise of a port
    /// that has a carrier. `None` if the switch does not tell.
    pub is_live: Option<bool>,
    /// The switch does not say that `FLOOD` leaves the port out.
    pub floods: bool,
}

impl Port {
    pub(super) fn working(name: String) -> Port {
        Port {
            is_live: None,
            ..Port::from_flags(name, 0, 0)
        }
    }

    /// Makes a port from OpenFlow's `OFPPC_*` and `OFPPS_*` bits.
    pub fn from_flags(name: String, config: u32, state: u32) -> Port {
        let has_carrier = config & OFPPC_PORT_DOWN == 0 && state & OFPPS_LINK_DOWN == 0;
        let forwards = has_carrier && config & OFPPC_NO_FWD == 0 && state & OFPPS_BLOCKED == 0;
        let up = forwards && config & OFPPC_NO_RECV == 0;
        Port {
            name,
            up,
            is_blocked: has_carrier && (!up || config & OFPPC_NO_PACKET_IN != 0),
            forwards,
            is_live: Some(state & OFPPS_LIVE != 0),
            floods: true,
        }
    }

    /// Whether the port is up, and the switch does not say that it is not live.
    pub fn is_usable(&self) -> bool {
        self.up && self.is_live != Some(false)
    }

    /// Makes a port from the bits of OpenFlow 1.0.
    pub fn from_v10_flags(name: String, config: u32, state: u32) -> Port {
        let mut later_state = state & OFPPS_LINK_DOWN;
        if state & OFPPS_STP_LEARN != 0 {
            later_state |= OFPPS_BLOCKED;
        }
        Port {
            is_live: None,
            floods: config & OFPPC_NO_FLOOD == 0,
            ..Port::from_flags(name, config, later_state)
        }
    }
}
