//! The points of header space that are real frames, as a switch first sees them.

use std::sync::LazyLock;

use rand::prelude::*;

use super::marker::TEST_NET_BITS;
use crate::header::{Cube, Field, Header, VLAN_PRESENT, eth, ip, ones};

/// What holds for every injected packet: no state yet, no fragment, and at most one tag.
pub(super) static INJECTED: LazyLock<Cube> = LazyLock::new(|| {
    let absent = [Field::IpFrag, Field::Ipv6Exthdr, Field::InnerTci];
    Cube::around(&Header::default(), Field::primary().filter(|field| field.is_pipeline_state()).chain(absent))
});

/// Headers that a switch would not read back from the frame built for them.
pub(super) static UNBUILDABLE: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    let masked = |field, value, mask| {
        let mut cube = Cube::default();
        cube.set(field, value, mask);
        cube
    };
    // Below 0x600 an EtherType is a length.
    let lengths = [masked(Field::EthType, 0, 0xfc00), masked(Field::EthType, 0x400, 0xfe00)];
    let tags = [eth::VLAN, eth::QINQ, eth::PBB].map(of_type);
    let extension_headers = [0, 43, 44, 51, 60].map(|protocol| of_type(eth::IPV6).with(Field::IpProto, protocol));
    let long_arp_codes = (8..16).flat_map(|bit| {
        [eth::ARP, eth::RARP].map(|ethertype| masked(Field::ArpOp, 1 << bit, 1 << bit).with(Field::EthType, ethertype))
    });
    lengths.into_iter().chain(tags).chain(extension_headers).chain(long_arp_codes).collect()
});

/// Kinds of frame, the most ordinary first: every kind untagged, and then every kind tagged.
pub(super) static SHAPES: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    let ip = |ethertype| {
        [Some(ip::UDP), Some(ip::TCP), None].map(|protocol| match protocol {
            Some(protocol) => of_type(ethertype).with(Field::IpProto, protocol),
            None => of_type(ethertype),
        })
    };
    let mpls = [eth::MPLS, eth::MPLS_MULTICAST].into_iter().flat_map(|ethertype| {
        let stacks = [(1, eth::IPV4), (1, eth::IPV6), (1, eth::ARP), (0, eth::IPV4), (0, eth::IPV6)];
        stacks.map(|(last, payload)| of_type(ethertype).with(Field::MplsBos, last).with(Field::MplsPayload, payload))
    });
    let others = [of_type(eth::EXPERIMENTAL), of_type(eth::ARP)].into_iter().chain(mpls).chain([Cube::default()]);
    let kinds: Vec<Cube> = ip(eth::IPV4).into_iter().chain(ip(eth::IPV6)).chain(others).collect();
    let tagging = [(Field::VlanTci, 0), (Field::VlanPresent, 1)];
    tagging.iter().flat_map(|&(field, value)| kinds.iter().map(move |kind| kind.clone().with(field, value))).collect()
});

fn of_type(ethertype: u128) -> Cube {
    Cube::default().with(Field::EthType, ethertype)
}

/// Each field that varies between probes, and how many of its low bits do if no rule narrows it.
const VARYING: [(Field, u32); 9] = [
    (Field::Ipv4Src, TEST_NET_BITS),
    (Field::Ipv4Dst, TEST_NET_BITS),
    (Field::Ipv6Src, 80),
    (Field::Ipv6Dst, 80),
    (Field::ArpSpa, TEST_NET_BITS),
    (Field::ArpTpa, TEST_NET_BITS),
    (Field::UdpSrc, 16),
    (Field::UdpDst, 16),
    (Field::MplsLabel, 8),
];

fn varying(inside: &Cube) -> impl Iterator<Item = (Field, u128)> {
    VARYING.iter().map(|&(field, bits)| (field, if inside.constrains(field) { field.full_mask() } else { ones(bits) }))
}

/// A point near `plain`, at random within a rule's prefixes, and elsewhere within the test ranges.
pub(super) fn scatter(plain: &Header, inside: &Cube, random: &mut impl Rng) -> Header {
    let mut header = plain.clone();
    varying(inside).for_each(|(field, mask)| header.set_masked(field, random.random(), mask));
    header.with(Field::VlanTci, VLAN_PRESENT | random.random_range(2..4000))
}

/// The opposite point, so that two probes fall in different halves of every field.
pub(super) fn mirror(point: &Header, inside: &Cube) -> Header {
    let mut header = point.clone();
    varying(inside).for_each(|(field, mask)| header.set_masked(field, !point.get(field), mask));
    header.with(Field::IpProto, ip::TCP)
}
