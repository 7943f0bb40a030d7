//! Builds frames from headers, and reads headers from frames.
//!
//! Transport checksums are wrong on purpose. Switches never check them, and a host that receives
//! such a frame discards it without an answer. IPv4 header checksums are right.

use bytes::BufMut;
use etherparse::checksum::Sum16BitWords;
use etherparse::{
    Ethernet2Header, Ethernet2HeaderSlice, IpDscp, IpEcn, IpNumber, Ipv4Header, Ipv4HeaderSlice,
    Ipv6FlowLabel, Ipv6Header, Ipv6HeaderSlice,
};

use super::{Field, Header, Layer, VLAN_PRESENT, eth};

/// One part of a protocol header: a field of whole bytes, or constant bytes between fields.
enum Part {
    Field(Field),
    Fixed(&'static [u8]),
    /// TCP's data offset and flags.
    TcpFlags,
}

const ARP: &[Part] = &[
    Part::Fixed(&[0, 1, 8, 0, 6, 4]),
    Part::Field(Field::ArpOp),
    Part::Field(Field::ArpSha),
    Part::Field(Field::ArpSpa),
    Part::Field(Field::ArpTha),
    Part::Field(Field::ArpTpa),
];
const TCP: &[Part] = &[
    Part::Field(Field::TcpSrc),
    Part::Field(Field::TcpDst),
    Part::Fixed(&[0; 8]),
    Part::TcpFlags,
    Part::Fixed(&[0; 6]),
];
const UDP: &[Part] = &[
    Part::Field(Field::UdpSrc),
    Part::Field(Field::UdpDst),
    Part::Fixed(&[0; 4]),
];
const SCTP: &[Part] = &[
    Part::Field(Field::SctpSrc),
    Part::Field(Field::SctpDst),
    Part::Fixed(&[0; 8]),
];
const ICMP: &[Part] = &[
    Part::Field(Field::IcmpType),
    Part::Field(Field::IcmpCode),
    Part::Fixed(&[0; 6]),
];
const SOLICIT: &[Part] = &[
    Part::Field(Field::NdTarget),
    Part::Fixed(&[1, 1]),
    Part::Field(Field::NdSll),
];
const ADVERT: &[Part] = &[
    Part::Field(Field::NdTarget),
    Part::Fixed(&[2, 1]),
    Part::Field(Field::NdTll),
];

/// The layers that can follow the Ethernet or IP header, in the order in which they appear.
const UPPER_LAYERS: [(Layer, &[Part]); 8] = [
    (Layer::Arp, ARP),
    (Layer::Tcp, TCP),
    (Layer::Udp, UDP),
    (Layer::Sctp, SCTP),
    (Layer::Icmp, ICMP),
    (Layer::Icmp6, ICMP),
    (Layer::NdSolicit, SOLICIT),
    (Layer::NdAdvert, ADVERT),
];

/// The fields of the outer and the inner VLAN tag.
const TAGS: [(Field, Field); 2] = [
    (Field::VlanTpid, Field::VlanTci),
    (Field::InnerTpid, Field::InnerTci),
];
/// An experimental neighbour-discovery option (RFC 4727), which carries the payload.
const ND_OPTION: u8 = 253;
/// The bottom-of-stack bit of an MPLS entry.
const BOTTOM_OF_STACK: u32 = 0x100;
/// The data offset of a TCP header without options, in the word that also holds the flags.
const TCP_DATA_OFFSET: u16 = 5 << 12;

/// Builds the frame with this header and payload.
pub(crate) fn build(header: &Header, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(payload.len() + 96);
    put(&mut frame, header, Field::EthDst);
    put(&mut frame, header, Field::EthSrc);
    for (tpid, tci) in TAGS {
        if header.get(tci) & VLAN_PRESENT == 0 {
            break;
        }
        let ethertype = if header.get(tpid) == eth::QINQ {
            eth::QINQ
        } else {
            eth::VLAN
        };
        frame.put_u16(ethertype as u16);
        frame.put_u16((header.get(tci) & !VLAN_PRESENT) as u16);
    }
    put(&mut frame, header, Field::EthType);
    let mut inner = header.clone();
    if header.has(Layer::Mpls) {
        put(&mut frame, header, Field::MplsEntry);
        if header.get(Field::MplsBos) == 0 {
            frame.put_u32(header.get(Field::InnerMplsEntry) as u32 | BOTTOM_OF_STACK);
        }
        inner.set(Field::EthType, header.get(Field::MplsPayload));
    }
    let upper = upper_layers(&inner, payload);
    if inner.has(Layer::Ipv4) {
        frame.extend(ipv4(&inner, upper.len()).to_bytes());
    } else if inner.has(Layer::Ipv6) {
        frame.extend(ipv6(&inner, upper.len()).to_bytes());
    }
    frame.extend(upper);
    frame
}

/// Returns the length of the frame with this header and a payload of this length.
pub(crate) fn length(header: &Header, payload: usize) -> usize {
    // Only neighbour discovery pads the payload, and to a multiple of 8.
    build(header, &[0; 8][..payload % 8]).len() + payload / 8 * 8
}

fn put(out: &mut Vec<u8>, header: &Header, field: Field) {
    out.extend(&header.get(field).to_be_bytes()[16 - field.wire_bytes()..]);
}

fn ipv4(header: &Header, payload_length: usize) -> Ipv4Header {
    let mut ip = Ipv4Header {
        dscp: IpDscp::try_new(header.get(Field::IpDscp) as u8).unwrap_or_default(),
        ecn: IpEcn::try_new(header.get(Field::IpEcn) as u8).unwrap_or_default(),
        total_len: (Ipv4Header::MIN_LEN + payload_length) as u16,
        time_to_live: header.get(Field::IpTtl) as u8,
        protocol: IpNumber(header.get(Field::IpProto) as u8),
        source: (header.get(Field::Ipv4Src) as u32).to_be_bytes(),
        destination: (header.get(Field::Ipv4Dst) as u32).to_be_bytes(),
        ..Ipv4Header::default()
    };
    ip.header_checksum = ip.calc_header_checksum();
    ip
}

fn ipv6(header: &Header, payload_length: usize) -> Ipv6Header {
    Ipv6Header {
        traffic_class: header.get(Field::IpTos) as u8,
        flow_label: Ipv6FlowLabel::try_new(header.get(Field::Ipv6Label) as u32).unwrap_or_default(),
        payload_length: payload_length as u16,
        next_header: IpNumber(header.get(Field::IpProto) as u8),
        hop_limit: header.get(Field::IpTtl) as u8,
        source: header.get(Field::Ipv6Src).to_be_bytes(),
        destination: header.get(Field::Ipv6Dst).to_be_bytes(),
    }
}

fn upper_layers(header: &Header, payload: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(payload.len() + 40);
    let layers = UPPER_LAYERS.iter().filter(|(layer, _)| header.has(*layer));
    for part in layers.flat_map(|(_, parts)| *parts) {
        match part {
            Part::Field(field) => put(&mut out, header, *field),
            Part::Fixed(bytes) => out.extend(*bytes),
            Part::TcpFlags => out.put_u16(TCP_DATA_OFFSET | header.get(Field::TcpFlags) as u16),
        }
    }
    if header.has(Layer::Nd) {
        // A switch that finds malformed options ignores the target as well.
        let units = (payload.len() + 2).div_ceil(8);
        let end = out.len() + units * 8;
        out.extend([ND_OPTION, units as u8].iter().chain(payload));
        out.resize(end, 0);
    } else {
        out.extend(payload);
    }
    if header.has(Layer::Udp) {
        let length = out.len() as u16;
        out[4..6].copy_from_slice(&length.to_be_bytes());
    }
    spoil_checksum(header, &mut out);
    out
}

/// Writes a checksum that is certain to be wrong. SCTP's stays zero.
fn spoil_checksum(header: &Header, segment: &mut [u8]) {
    let checksum_offsets = [
        (Layer::Tcp, 16),
        (Layer::Udp, 6),
        (Layer::Icmp, 2),
        (Layer::Icmp6, 2),
    ];
    let Some(&(layer, at)) = checksum_offsets
        .iter()
        .find(|(layer, _)| header.has(*layer))
    else {
        return;
    };
    let mut pseudo_header = Vec::new();
    if layer != Layer::Icmp {
        let addresses = if header.has(Layer::Ipv4) {
            [Field::Ipv4Src, Field::Ipv4Dst]
        } else {
            [Field::Ipv6Src, Field::Ipv6Dst]
        };
        for field in addresses {
            put(&mut pseudo_header, header, field);
        }
        pseudo_header.put_u16(header.get(Field::IpProto) as u16);
        pseudo_header.put_u16(segment.len() as u16);
    }
    let right = Sum16BitWords::new()
        .add_slice(&pseudo_header)
        .add_slice(segment)
        .ones_complement();
    // Zero would mean "no checksum" to UDP, and a host would accept the datagram.
    let wrong = (right ^ 0x5555).max(1);
    segment[at..at + 2].copy_from_slice(&wrong.to_ne_bytes());
}

/// Reads the header of a frame.
pub(crate) fn parse(frame: &[u8]) -> Header {
    let mut header = Header::default();
    // A truncated frame leaves the remaining fields zero.
    let _ = read(frame, &mut header);
    header
}

/// Reads a big-endian number of `length` bytes off the front.
fn take(rest: &mut &[u8], length: usize) -> Option<u128> {
    let (bytes, tail) = rest.split_at_checked(length)?;
    *rest = tail;
    Some(number(bytes))
}

/// Reads the big-endian number in the last 16 of `bytes`.
pub(crate) fn number(bytes: &[u8]) -> u128 {
    bytes
        .iter()
        .fold(0, |value, &byte| value << 8 | u128::from(byte))
}

fn read(frame: &[u8], header: &mut Header) -> Option<()> {
    let ethernet = Ethernet2HeaderSlice::from_slice(frame).ok()?;
    header.set(Field::EthDst, number(&ethernet.destination()));
    header.set(Field::EthSrc, number(&ethernet.source()));
    let mut ethertype = u128::from(ethernet.ether_type().0);
    let mut rest = &frame[Ethernet2Header::LEN..];
    for (tpid, tci) in TAGS {
        if ethertype == eth::VLAN || ethertype == eth::QINQ {
            header.set(tpid, ethertype);
            header.set(tci, take(&mut rest, 2)? | VLAN_PRESENT);
            ethertype = take(&mut rest, 2)?;
        }
    }
    header.set(Field::EthType, ethertype);
    if header.has(Layer::Mpls) {
        header.set(Field::MplsEntry, take(&mut rest, 4)?);
        if header.get(Field::MplsBos) == 0 {
            header.set(Field::InnerMplsEntry, take(&mut rest, 4)?);
        }
        // MPLS does not name its payload, so the IP version is read from the first four bits.
        let payload = match rest.first()? >> 4 {
            4 => eth::IPV4,
            6 => eth::IPV6,
            _ => return Some(()),
        };
        header.set(Field::MplsPayload, payload);
        header.set(Field::EthType, payload);
    }
    let outcome = read_network(rest, header);
    header.set(Field::EthType, ethertype);
    outcome
}

fn read_network(mut rest: &[u8], header: &mut Header) -> Option<()> {
    if header.has(Layer::Ipv4) {
        let ip = Ipv4HeaderSlice::from_slice(rest).ok()?;
        header.set(Field::IpDscp, ip.dcp().value().into());
        header.set(Field::IpEcn, ip.ecn().value().into());
        header.set(Field::IpTtl, ip.ttl().into());
        header.set(Field::IpProto, ip.protocol().0.into());
        header.set(Field::Ipv4Src, number(&ip.source()));
        header.set(Field::Ipv4Dst, number(&ip.destination()));
        rest = &rest[ip.slice().len()..];
    } else if header.has(Layer::Ipv6) {
        let ip = Ipv6HeaderSlice::from_slice(rest).ok()?;
        header.set(Field::IpTos, ip.traffic_class().into());
        header.set(Field::Ipv6Label, ip.flow_label().value().into());
        header.set(Field::IpTtl, ip.hop_limit().into());
        header.set(Field::IpProto, ip.next_header().0.into());
        header.set(Field::Ipv6Src, number(&ip.source()));
        header.set(Field::Ipv6Dst, number(&ip.destination()));
        rest = &rest[Ipv6Header::LEN..];
    }
    for (layer, parts) in UPPER_LAYERS {
        if !header.has(layer) {
            continue;
        }
        for part in parts {
            match part {
                Part::Field(field) => header.set(*field, take(&mut rest, field.wire_bytes())?),
                Part::Fixed(bytes) => rest = rest.get(bytes.len()..)?,
                Part::TcpFlags => header.set(Field::TcpFlags, take(&mut rest, 2)?),
            }
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use etherparse::{NetHeaders, PacketHeaders, TransportHeader};

    use super::*;
    use crate::header::ip;

    fn tagged(protocol: u128) -> Header {
        let fields = [
            (Field::EthType, eth::IPV4),
            (Field::VlanTpid, eth::VLAN),
            (Field::VlanTci, 0x7005),
            (Field::IpProto, protocol),
            (Field::IpDscp, 11),
            (Field::IpTtl, 64),
            (Field::Ipv4Src, 0x0a00_0001),
            (Field::Ipv4Dst, 0x0a00_0002),
            (Field::TcpSrc, 1234),
            (Field::TcpDst, 80),
        ];
        let mut header = Header::default();
        for (field, value) in fields {
            header.set(field, value);
        }
        header
    }

    #[test]
    fn frames_are_well_formed_but_for_the_transport_checksum() {
        for protocol in [ip::TCP, ip::UDP] {
            let frame = build(&tagged(protocol), b"payload");
            let read = PacketHeaders::from_ethernet_slice(&frame).unwrap();
            let Some(NetHeaders::Ipv4(network, _)) = read.net else {
                panic!("not IPv4")
            };
            assert_eq!(network.header_checksum, network.calc_header_checksum());
            assert_eq!(
                (network.dscp.value(), network.destination),
                (11, [10, 0, 0, 2])
            );
            assert_eq!(read.payload.slice(), b"payload");
            let (port, written, right) = match read.transport.unwrap() {
                TransportHeader::Tcp(tcp) => (
                    tcp.destination_port,
                    tcp.checksum,
                    tcp.calc_checksum_ipv4(&network, b"payload"),
                ),
                TransportHeader::Udp(udp) => (
                    udp.destination_port,
                    udp.checksum,
                    udp.calc_checksum_ipv4(&network, b"payload"),
                ),
                other => panic!("{other:?}"),
            };
            assert_eq!((port, written), (80, right.unwrap() ^ 0x5555));
            assert_eq!(parse(&frame), tagged(protocol));
        }
    }

    #[test]
    fn a_truncated_frame_gives_the_fields_it_has() {
        let frame = build(&tagged(ip::TCP), b"");
        for length in 0..frame.len() {
            let expected = if length >= 38 { 0x0a00_0002 } else { 0 };
            assert_eq!(parse(&frame[..length]).get(Field::Ipv4Dst), expected);
        }
    }
}
