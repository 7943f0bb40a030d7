//! The header fields that can carry a marker.

/// The order of the variants only serves to sort sets of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MarkerField {
    /// The DSCP value of an IPv4 packet.
    Dscp4,
    /// The DSCP value of an IPv6 packet. A catch rule must name the EtherType, so the two differ.
    Dscp6,
    SourceMac,
    DestinationMac,
    /// The VLAN id and priority together.
    Vlan,
}

impl MarkerField {
    /// A probe uses the first of these that its rules neither match nor rewrite.
    pub const BY_PREFERENCE: [MarkerField; 5] = [
        MarkerField::Dscp4,
        MarkerField::Dscp6,
        MarkerField::SourceMac,
        MarkerField::DestinationMac,
        MarkerField::Vlan,
    ];

    pub fn is_dscp(self) -> bool {
        match self {
            MarkerField::Dscp4 | MarkerField::Dscp6 => true,
            MarkerField::SourceMac | MarkerField::DestinationMac | MarkerField::Vlan => false,
        }
    }
}
