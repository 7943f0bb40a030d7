//! Where in a rule's traffic its probes fall.

use rand::prelude::*;

use crate::header::shape::TEST_NET_BITS;
use crate::header::{Cube, Field, Header, VLAN_PRESENT, ip, ones};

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
    VARYING.iter().map(|&(field, bits)| {
        (
            field,
            if inside.constrains(field) {
                field.full_mask()
            } else {
                ones(bits)
            },
        )
    })
}

/// A point near `plain`, at random within a rule's prefixes, and elsewhere within the test ranges.
pub(super) fn randomize(plain: &Header, inside: &Cube, random: &mut impl Rng) -> Header {
    let mut header = plain.clone();
    varying(inside).for_each(|(field, mask)| header.set_masked(field, random.random(), mask));
    [Field::VlanTci, Field::InnerTci]
        .into_iter()
        .fold(header, |header, tag| {
            header.with(tag, VLAN_PRESENT | random.random_range(2..4000))
        })
}

/// The opposite point, so that two probes fall in different halves of every field.
pub(super) fn mirror(point: &Header, inside: &Cube) -> Header {
    let mut header = point.clone();
    varying(inside).for_each(|(field, mask)| header.set_masked(field, !point.get(field), mask));
    header.with(Field::IpProto, ip::TCP)
}
