//! The ways in which a switch can differ from Open vSwitch with its default settings.

use super::PortNo;
use crate::header::Field;

/// Something that a switch does with every rule, and that its tables do not show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Behaviour {
    /// It copies frames to this edge port, whatever the rules say.
    MirrorsTo(PortNo),
    /// It discards the frames that enter by this port, before any table sees them. Open vSwitch
    /// does so at a mirror port.
    DiscardsFrom(PortNo),
    /// `FLOOD` leaves this port out.
    DoesNotFlood(PortNo),
    /// A pushed VLAN tag starts as a copy of the outer one.
    CopiesOuterTag,
    /// The first pushed MPLS label starts with value and class zero.
    StartsLabelFromZero,
    /// An action that sets this field does nothing.
    IgnoresWritesTo(Field),
}

impl Behaviour {
    /// Whether the OpenFlow specification allows a switch to do this.
    pub fn is_allowed(self) -> bool {
        match self {
            Behaviour::DoesNotFlood(_)
            | Behaviour::CopiesOuterTag
            | Behaviour::StartsLabelFromZero => true,
            Behaviour::MirrorsTo(_)
            | Behaviour::DiscardsFrom(_)
            | Behaviour::IgnoresWritesTo(_) => false,
        }
    }
}
