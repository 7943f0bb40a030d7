//! Numbers that protocols assign.

/// EtherTypes.
pub(crate) mod eth {
    pub const IPV4: u128 = 0x0800;
    pub const ARP: u128 = 0x0806;
    pub const RARP: u128 = 0x8035;
    pub const VLAN: u128 = 0x8100;
    pub const IPV6: u128 = 0x86dd;
    pub const MPLS: u128 = 0x8847;
    pub const MPLS_MULTICAST: u128 = 0x8848;
    pub const QINQ: u128 = 0x88a8;
    /// IEEE 802 local experimental: no host has a handler for it.
    pub const EXPERIMENTAL: u128 = 0x88b5;
    pub const LLDP: u128 = 0x88cc;
    pub const PBB: u128 = 0x88e7;
}

/// IP protocol numbers.
pub(crate) mod ip {
    pub const ICMP: u128 = 1;
    pub const TCP: u128 = 6;
    pub const UDP: u128 = 17;
    pub const ICMP6: u128 = 58;
    pub const SCTP: u128 = 132;
}

/// ICMPv6 types.
pub(super) mod icmp6 {
    pub const NEIGHBOUR_SOLICITATION: u128 = 135;
    pub const NEIGHBOUR_ADVERTISEMENT: u128 = 136;
}

/// The classes of match fields on the wire: `OFPXMC_*`.
pub(crate) mod oxm_class {
    /// Open vSwitch's codes for the fields of OpenFlow 1.0.
    pub const NXM_0: u16 = 0x0000;
    /// Open vSwitch's own fields.
    pub const NXM_1: u16 = 0x0001;
    pub const OPENFLOW_BASIC: u16 = 0x8000;
    pub const PACKET_REGS: u16 = 0x8001;
    pub const EXPERIMENTER: u16 = 0xffff;
}

/// The bit of a VLAN TCI that says that the packet has a tag.
pub(crate) const VLAN_PRESENT: u128 = 0x1000;
/// The bits of an IP type-of-service byte that hold the DSCP.
pub(crate) const TOS_DSCP_BITS: u128 = 0xfc;
