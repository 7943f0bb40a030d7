//! The keywords that both the parser and the printer need.

use crate::header::{eth, ip};
use crate::model::GroupKind;

/// The flags of a flow, in the order of their `OFPFF_*` bits.
pub(super) const FLOW_FLAGS: [&str; 5] = [
    "send_flow_rem",
    "check_overlap",
    "reset_counts",
    "no_packet_counts",
    "no_byte_counts",
];

/// The types of groups. Of two names for one type, the first is printed.
pub(super) const GROUP_KINDS: [(&str, GroupKind); 5] = [
    ("all", GroupKind::All),
    ("select", GroupKind::Select),
    ("indirect", GroupKind::Indirect),
    ("ff", GroupKind::FastFailover),
    ("fast_failover", GroupKind::FastFailover),
];

/// A word such as `tcp` that stands for an EtherType, and perhaps an IP protocol.
pub(super) struct Shorthand {
    pub name: &'static str,
    pub ethertype: u128,
    pub ip_protocol: Option<u128>,
}

const fn shorthand(name: &'static str, ethertype: u128, ip_protocol: Option<u128>) -> Shorthand {
    Shorthand {
        name,
        ethertype,
        ip_protocol,
    }
}

/// The most specific come first, because the first one that fits a match is printed.
pub(super) static SHORTHANDS: [Shorthand; 15] = [
    shorthand("icmp", eth::IPV4, Some(ip::ICMP)),
    shorthand("tcp", eth::IPV4, Some(ip::TCP)),
    shorthand("udp", eth::IPV4, Some(ip::UDP)),
    shorthand("sctp", eth::IPV4, Some(ip::SCTP)),
    shorthand("icmp6", eth::IPV6, Some(ip::ICMP6)),
    shorthand("tcp6", eth::IPV6, Some(ip::TCP)),
    shorthand("udp6", eth::IPV6, Some(ip::UDP)),
    shorthand("sctp6", eth::IPV6, Some(ip::SCTP)),
    shorthand("ip", eth::IPV4, None),
    shorthand("ipv4", eth::IPV4, None),
    shorthand("ipv6", eth::IPV6, None),
    shorthand("arp", eth::ARP, None),
    shorthand("rarp", eth::RARP, None),
    shorthand("mpls", eth::MPLS, None),
    shorthand("mplsm", eth::MPLS_MULTICAST, None),
];
