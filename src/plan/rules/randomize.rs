//! Chooses where in a rule's traffic its probes fall, so that each sweep tests other addresses.

use std::ops::Range;

use rand::prelude::*;

use crate::header::shape::TEST_NET_BITS;
use crate::header::{Cube, Field, Header, VLAN_PRESENT, ip, ones};

/// The fields that vary between probes. The number says how many low bits vary if the rule does
/// not match on the field, which keeps addresses within the ranges that are reserved for tests.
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
/// The VLAN ids of tagged probes. Those from 4000 on are left for markers.
const VLAN_IDS: Range<u128> = 2..4000;

/// Each varying field, with the mask of the bits that vary for a rule with this match.
fn varying_bits(rule_match: &Cube) -> impl Iterator<Item = (Field, u128)> {
    VARYING.iter().map(|&(field, bits)| {
        if rule_match.constrains(field) {
            (field, field.full_mask())
        } else {
            (field, ones(bits))
        }
    })
}

/// Returns `default` with random values in the varying fields. The search for a probe starts from
/// this header, and changes only the bits that it must.
pub(super) fn randomize(default: &Header, rule_match: &Cube, random: &mut impl Rng) -> Header {
    let mut header = default.clone();
    for (field, mask) in varying_bits(rule_match) {
        header.set_masked(field, random.random(), mask);
    }
    for tag in [Field::VlanTci, Field::InnerTci] {
        header.set(tag, VLAN_PRESENT | random.random_range(VLAN_IDS));
    }
    header
}

/// Inverts the varying bits, so that two probes fall in different halves of each field's range.
/// The result also prefers TCP, where a first probe prefers UDP.
pub(super) fn invert(first: &Header, rule_match: &Cube) -> Header {
    let mut header = first.clone();
    for (field, mask) in varying_bits(rule_match) {
        header.set_masked(field, !first.get(field), mask);
    }
    header.with(Field::IpProto, ip::TCP)
}
