//! Decides when a tunnel makes a packet unpredictable.
//!
//! Tunnels are not modelled, and ofprobe does not know whether a link is one. A tunnel carries a
//! packet's tunnel metadata, such as `tun_id`, to the next switch. A cable does not. So a packet is
//! followed only as far as both would give the same result.

use super::Emission;
use crate::header::Field;
use crate::model::Switch;

/// What is uncertain about a packet because the links that it has crossed may be tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TunnelState {
    /// The packet has crossed no link with tunnel metadata.
    Unused,
    /// The packet may still have tunnel metadata, although its header shows none.
    MayHaveMetadata,
    /// A rule set `tun_dst`, so the packet may have gone to another switch than the link's far end.
    DestinationUnknown,
}

impl TunnelState {
    /// Returns the state of a copy once it has crossed a link.
    pub(super) fn after_link(self, copy: &Emission) -> TunnelState {
        if copy.rewrite.may_write_nonzero(Field::TunDst) {
            return TunnelState::DestinationUnknown;
        }
        // A copied value may be zero in this packet, and not in others of its class.
        let has_metadata = Field::TUNNEL
            .iter()
            .any(|&field| copy.header.get(field) != 0 || copy.rewrite.copies_into(field));
        if has_metadata && self == TunnelState::Unused {
            TunnelState::MayHaveMetadata
        } else {
            self
        }
    }

    /// Whether this state makes it unknown what a switch does with the packet.
    pub fn affects(self, switch: &Switch) -> bool {
        match self {
            TunnelState::Unused => false,
            TunnelState::MayHaveMetadata => switch.usage().reads_tunnel,
            TunnelState::DestinationUnknown => true,
        }
    }
}
