//! Says which points of header space are real frames, and which frames are the most ordinary.

use std::sync::LazyLock;

use super::{Cube, Field, Header, VLAN_PRESENT, eth, ip};

/// 198.18.0.0/15 and 2001:2::/48 are set aside for tests of network devices, and are not routed.
pub(crate) const TEST_NET: u128 = 0xc612_0000;
pub(crate) const TEST_NET_BITS: u32 = 17;
const TEST_NET6: u128 = 0x2001_0002 << 96;

/// The most harmless packet. Each field of a sample has this value unless a rule needs another.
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
        // Labels 256 and 272, each at the bottom of its stack and with a TTL of 64.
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
    let mut header = Header::default();
    for (field, value) in fields {
        header.set(field, value);
    }
    header
});

/// The packets that can enter a switch: those in which the tables have set nothing yet.
pub(crate) static ARRIVING: LazyLock<Cube> = LazyLock::new(|| {
    let fields = Field::primary().filter(|field| field.starts_at_zero());
    Cube::from_fields(&Header::default(), fields)
});

/// Returns the packets that enter by a port.
pub(crate) fn entering_by(port: u128) -> Cube {
    Cube::default()
        .with(Field::InPort, port)
        .with(Field::InPhyPort, port)
}

/// The packets that ofprobe can inject. They have no pipeline state, and are no fragments.
pub(crate) static INJECTABLE: LazyLock<Cube> = LazyLock::new(|| {
    let state = Field::primary().filter(|field| field.is_pipeline_state());
    Cube::from_fields(
        &Header::default(),
        state.chain([Field::IpFrag, Field::Ipv6Exthdr]),
    )
});

/// The headers that a switch would not read back from the frame that is built for them.
pub(crate) static UNBUILDABLE: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    // Hop-by-hop options, routing, fragment, authentication and destination options.
    const IPV6_EXTENSION_HEADERS: [u128; 5] = [0, 43, 44, 51, 60];
    // Below 0x600, an EtherType is a length.
    let mut cubes = vec![
        Cube::masked(Field::EthType, 0, 0xfc00),
        Cube::masked(Field::EthType, 0x400, 0xfe00),
    ];
    // A switch reads past tags and extension headers to the type behind them.
    cubes.extend([eth::VLAN, eth::QINQ, eth::PBB].map(of_type));
    for protocol in IPV6_EXTENSION_HEADERS {
        cubes.push(of_type(eth::IPV6).with(Field::IpProto, protocol));
    }
    // Open vSwitch reads only ARP codes that fit in one byte.
    for bit in 8..16 {
        for ethertype in [eth::ARP, eth::RARP] {
            let long_code = Cube::masked(Field::ArpOp, 1 << bit, 1 << bit);
            cubes.push(long_code.with(Field::EthType, ethertype));
        }
    }
    cubes
});

/// The headers that no packet has: connection states that ovs-fields(7) rules out, and bits that
/// are set in an absent VLAN tag.
pub(crate) static IMPOSSIBLE: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    const NEW: u128 = 0x01;
    const ESTABLISHED: u128 = 0x02;
    const RELATED: u128 = 0x04;
    const REPLY: u128 = 0x08;
    const INVALID: u128 = 0x10;
    const TRACKED: u128 = 0x20;
    let never_together = [
        NEW | ESTABLISHED,
        NEW | REPLY,
        INVALID | NEW,
        INVALID | ESTABLISHED,
        INVALID | RELATED,
        INVALID | REPLY,
    ];
    let mut cubes = Vec::new();
    for flags in never_together {
        cubes.push(Cube::masked(Field::CtState, flags, flags));
    }
    // An untracked packet has no other flag.
    for flag in [NEW, ESTABLISHED, RELATED, REPLY, INVALID] {
        cubes.push(Cube::masked(Field::CtState, flag, flag | TRACKED));
    }
    for shift in 0..Field::VlanTci.bits() {
        let bit = 1 << shift;
        if bit != VLAN_PRESENT {
            cubes.push(Cube::masked(Field::VlanTci, bit, bit | VLAN_PRESENT));
        }
    }
    cubes
});

/// The shapes of frames, the most ordinary first: every protocol without a VLAN tag, then with one
/// tag, and then with two.
pub(crate) static SHAPES: LazyLock<Vec<Cube>> = LazyLock::new(|| {
    let no_tag = Cube::default()
        .with(Field::VlanTci, 0)
        .with(Field::InnerTci, 0);
    let one_tag = Cube::default()
        .with(Field::VlanPresent, 1)
        .with(Field::InnerTci, 0);
    let two_tags = Cube::masked(Field::InnerTci, VLAN_PRESENT, VLAN_PRESENT)
        .with(Field::VlanPresent, 1)
        .with(Field::VlanTpid, eth::QINQ)
        .with(Field::InnerTpid, eth::VLAN);
    let protocols = protocols();
    let mut shapes = Vec::new();
    for tags in [no_tag, one_tag, two_tags] {
        shapes.extend(
            protocols
                .iter()
                .map(|protocol| protocol.overwritten_by(&tags)),
        );
    }
    shapes
});

/// Lists the protocols of frames, the most ordinary first. The last cube stands for all others.
fn protocols() -> Vec<Cube> {
    let mut cubes = Vec::new();
    for ethertype in [eth::IPV4, eth::IPV6] {
        cubes.push(of_type(ethertype).with(Field::IpProto, ip::UDP));
        cubes.push(of_type(ethertype).with(Field::IpProto, ip::TCP));
        cubes.push(of_type(ethertype));
    }
    cubes.push(of_type(eth::EXPERIMENTAL));
    cubes.push(of_type(eth::ARP));
    for ethertype in [eth::MPLS, eth::MPLS_MULTICAST] {
        let one_label = of_type(ethertype).with(Field::MplsBos, 1);
        let two_labels = of_type(ethertype).with(Field::MplsBos, 0);
        for payload in [eth::IPV4, eth::IPV6, eth::ARP] {
            cubes.push(one_label.clone().with(Field::MplsPayload, payload));
        }
        for payload in [eth::IPV4, eth::IPV6] {
            cubes.push(two_labels.clone().with(Field::MplsPayload, payload));
        }
    }
    cubes.push(Cube::default());
    cubes
}

fn of_type(ethertype: u128) -> Cube {
    Cube::default().with(Field::EthType, ethertype)
}
