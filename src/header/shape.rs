//! The points of header space that are real frames, as a switch first sees them.

use std::sync::LazyLock;

use super::{Cube, Field, Header, VLAN_PRESENT, eth, ip};

/// 198.18.0.0/15 and 2001:2::/48 are set aside for tests of network devices, and are not routed.
pub(crate) const TEST_NET: u128 = 0xc612_0000;
pub(crate) const TEST_NET_BITS: u32 = 17;
const TEST_NET6: u128 = 0x2001_0002 << 96;

/// The most harmless packet: what each field holds unless a rule needs otherwise.
pub(crate) static ORDINARY: LazyLock<Header> = LazyLock::new(|| {
    const EXPERIMENTAL_ARP: u128 = 24;
    const EXPERIMENTAL_ICMP: u128 = 253;
    const DISCARD_PORT: u128 = 9;
    const ACK: u128 = 0x10;
    let fields = [
        (Field::EthSrc, 0x0e00_0000_0000),
        (Field::EthDst, 0x0a00_0000_0000),
        (Field::EthType, eth::IPV4),
        (Field::VlanTpid, eth::VLAN),
        (Field::MplsEntry, 0x10_0140),
        (Field::InnerMplsEntry, 0x11_0140),
        (Field::MplsPayload, eth::IPV4),
        (Field::Ipv4Src, TEST_NET + 1),
        (Field::Ipv4Dst, TEST_NET + 2),
        (Field::Ipv6Src, TEST_NET6 + 1),
        (Field::Ipv6Dst, TEST_NET6 + 2),
        (Field::NdTarget, TEST_NET6 + 3),
        (Field::IpProto, ip::UDP),
        // Switches differ on whether a pushed MPLS label takes these low bits as its class.
        (Field::IpDscp, 0),
        (Field::IpTtl, 64),
        (Field::UdpSrc, 49152),
        (Field::UdpDst, DISCARD_PORT),
        (Field::TcpFlags, ACK),
        (Field::IcmpType, EXPERIMENTAL_ICMP),
        (Field::ArpOp, EXPERIMENTAL_ARP),
        (Field::ArpSpa, TEST_NET + 1),
        (Field::ArpTpa, TEST_NET + 2),
    ];
    fields
        .into_iter()
        .fold(Header::default(), |header, (field, value)| {
            header.with(field, value)
        })
});

/// What holds for every packet that enters a switch: the tables have set nothing yet.
pub(crate) static ARRIVING: LazyLock<Cube> = LazyLock::new(|| {
    let is_unset =
        |field: &Field| field.is_register() || (Field::ConjId..=Field::CtLabel).contains(field);
    Cube::from_fields(&Header::default(), Field::primary().filter(is_unset))
});

pub(crate) fn entering_by(port: u128) -> Cube {
    Cube::default()
        .with(Field::InPort, port)
        .with(Field::InPhyPort, port)
}

/// What holds for every injected packet: no state yet, and no fragment.
pub(crate) static INJECTED: LazyLock<Cube> = LazyLock::new(|| {
    let absent = [Field::IpFrag, Field::Ipv6Exthdr];
    Cube::from_fields(
        &Header::default(),
        Field::primary()
            .filter(|field| field.is_pipeline_state())
            .chain(absent),
    )
});

/// Headers that a switch would not read back from the frame built for them.
pub(crate) static UNBUILDABLE: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    let masked = |field, value, mask| {
        let mut cube = Cube::default();
        cube.set(field, value, mask);
        cube
    };
    // Below 0x600 an EtherType is a length.
    let lengths = [
        masked(Field::EthType, 0, 0xfc00),
        masked(Field::EthType, 0x400, 0xfe00),
    ];
    let tags = [eth::VLAN, eth::QINQ, eth::PBB].map(of_type);
    let extension_headers =
        [0, 43, 44, 51, 60].map(|protocol| of_type(eth::IPV6).with(Field::IpProto, protocol));
    let long_arp_codes = (8..16).flat_map(|bit| {
        [eth::ARP, eth::RARP].map(|ethertype| {
            masked(Field::ArpOp, 1 << bit, 1 << bit).with(Field::EthType, ethertype)
        })
    });
    lengths
        .into_iter()
        .chain(tags)
        .chain(extension_headers)
        .chain(long_arp_codes)
        .collect()
});

/// What no packet has: bits of an absent VLAN tag, and connection states that ovs-fields(7) rules out.
pub(crate) static IMPOSSIBLE: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    let [new, established, related, reply, invalid, tracked] = [1, 2, 4, 8, 0x10, 0x20];
    let state = |set: u128, clear: u128| {
        let mut cube = Cube::default();
        cube.set(Field::CtState, set, set | clear);
        cube
    };
    let together = [
        new | established,
        new | reply,
        invalid | new,
        invalid | established,
        invalid | related,
        invalid | reply,
    ];
    let untracked = [new, established, related, reply, invalid].map(|flag| state(flag, tracked));
    let stray_tag_bits = (0..16)
        .map(|bit| 1 << bit)
        .filter(|&bit| bit != VLAN_PRESENT)
        .map(|bit| {
            let mut cube = Cube::default();
            cube.set(Field::VlanTci, bit, bit | VLAN_PRESENT);
            cube
        });
    together
        .map(|flags| state(flags, 0))
        .into_iter()
        .chain(untracked)
        .chain(stray_tag_bits)
        .collect()
});

/// Kinds of frame, the most ordinary first: every kind untagged, then with one tag, then with two.
pub(crate) static SHAPES: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    let ip = |ethertype| {
        [Some(ip::UDP), Some(ip::TCP), None].map(|protocol| match protocol {
            Some(protocol) => of_type(ethertype).with(Field::IpProto, protocol),
            None => of_type(ethertype),
        })
    };
    let mpls = [eth::MPLS, eth::MPLS_MULTICAST]
        .into_iter()
        .flat_map(|ethertype| {
            let stacks = [
                (1, eth::IPV4),
                (1, eth::IPV6),
                (1, eth::ARP),
                (0, eth::IPV4),
                (0, eth::IPV6),
            ];
            stacks.map(|(last, payload)| {
                of_type(ethertype)
                    .with(Field::MplsBos, last)
                    .with(Field::MplsPayload, payload)
            })
        });
    let others = [of_type(eth::EXPERIMENTAL), of_type(eth::ARP)]
        .into_iter()
        .chain(mpls)
        .chain([Cube::default()]);
    let kinds: Vec<Cube> = ip(eth::IPV4)
        .into_iter()
        .chain(ip(eth::IPV6))
        .chain(others)
        .collect();
    let tagged = Cube::default().with(Field::VlanPresent, 1);
    let mut twice = tagged
        .clone()
        .with(Field::VlanTpid, eth::QINQ)
        .with(Field::InnerTpid, eth::VLAN);
    twice.set(Field::InnerTci, VLAN_PRESENT, VLAN_PRESENT);
    let tagging = [
        Cube::default()
            .with(Field::VlanTci, 0)
            .with(Field::InnerTci, 0),
        tagged.with(Field::InnerTci, 0),
        twice,
    ];
    tagging
        .iter()
        .flat_map(|tags| kinds.iter().map(|kind| kind.overwritten_by(tags)))
        .collect()
});

fn of_type(ethertype: u128) -> Cube {
    Cube::default().with(Field::EthType, ethertype)
}
