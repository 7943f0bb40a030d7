//! What ofprobe knows of one connection to a switch.

use crate::openflow::{Request, Version};

/// The controller id that every controller has unless it asks for another.
pub(super) const SHARED_CONTROLLER_ID: u16 = 0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Profile {
    pub version: Version,
    /// Whether the switch has said that it is Open vSwitch. No other is sent its extensions.
    pub is_open_vswitch: bool,
    /// The controller id that a rule must name to send packets to this connection. If it is
    /// [`SHARED_CONTROLLER_ID`], every other controller gets those packets too.
    pub controller_id: u16,
}

impl Profile {
    /// The profile of a switch that is only known to speak this version.
    pub fn plain(version: Version) -> Profile {
        Profile {
            version,
            is_open_vswitch: false,
            controller_id: SHARED_CONTROLLER_ID,
        }
    }

    /// Whether the connection's version of OpenFlow has a way to say this.
    pub fn can_express(&self, request: &Request) -> bool {
        request.encode(self.version, 0, &mut Vec::new()).is_ok()
    }
}
