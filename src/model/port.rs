//! One port of a switch, and its state.

/// Bits of OpenFlow's port configuration.
const OFPPC_PORT_DOWN: u32 = 1 << 0;
const OFPPC_NO_RECV: u32 = 1 << 2;
const OFPPC_NO_FWD: u32 = 1 << 5;
/// Bits of OpenFlow's port state.
const OFPPS_LINK_DOWN: u32 = 1 << 0;
const OFPPS_BLOCKED: u32 = 1 << 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port {
    pub name: String,
    /// The port has a carrier, and is configured both to receive and to forward.
    pub up: bool,
    /// The port has a carrier but is not up, for example because a spanning tree blocks it. That
    /// is no fault.
    pub is_blocked: bool,
    /// The port transmits frames, whether or not it receives any.
    pub forwards: bool,
}

impl Port {
    pub(super) fn working(name: String) -> Port {
        Port {
            name,
            up: true,
            is_blocked: false,
            forwards: true,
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
            is_blocked: has_carrier && !up,
            forwards,
        }
    }
}
