//! The one table of header fields. The parser, the printer, the codec and the frame builder all
//! read it.

use std::ops::Range;

use super::numbers::{eth, icmp6, ip};
use super::properties::{Code, Format, Layer, Role, nicira, nxm, oxm, packet_register};

/// The number of 64-bit words in a header.
pub(super) const WORDS: usize = 35;

/// Returns a mask of the lowest `bits` bits.
pub(crate) const fn ones(bits: u32) -> u128 {
    if bits >= 128 {
        u128::MAX
    } else {
        (1 << bits) - 1
    }
}

/// Splits the position of a bit in a header into its word and its place in that word.
#[inline(always)]
pub(super) const fn locate(position: u32) -> (usize, u32) {
    ((position / 64) as usize, position % 64)
}

/// The properties of one field.
struct Row {
    names: &'static [&'static str],
    offset: u32,
    bits: u32,
    format: Format,
    layer: Layer,
    role: Role,
    codes: &'static [Code],
}

/// Defines `Field`, the row of each field, and a constant that lists the fields of each section.
macro_rules! fields {
    ($($(#[$attribute:meta])* $section:ident {
        $($field:ident: [$($name:literal),*], ($word:literal, $shift:literal), $bits:literal,
          $format:ident, $layer:ident, $role:ident, [$($code:expr),*];)*
    })*) => {
        /// A header field. Fields of layers that exclude each other, such as TCP and UDP, may share
        /// their bits.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub(crate) enum Field { $($($field,)*)* }

        $($(#[$attribute])* pub(super) const $section: &[Field] = &[$(Field::$field),*];)*

        const ROWS: &[Row] = &[$($(Row {
            names: &[$($name),*],
            offset: $word * 64 + $shift,
            bits: $bits,
            format: Format::$format,
            layer: Layer::$layer,
            role: Role::$role,
            codes: &[$($code),*],
        },)*)*];
    };
}

// The columns are: names, (word, shift), bits, format, layer, role, and codes on the wire.
// Matches are printed and encoded in the order of the primary rows. OpenFlow wants a prerequisite
// before the fields that need it.
fields! {
    /// The fields that together cover every bit that a rule can match.
    PRIMARY {
        InPort: ["in_port", "in_port_oxm"], (0, 0), 32, Port, Any, Ingress,
            [oxm(0, "OXM_OF_IN_PORT")];
        InPhyPort: ["in_phy_port"], (26, 0), 32, Port, Any, Ingress, [oxm(1, "OXM_OF_IN_PHY_PORT")];
        Metadata: ["metadata"], (5, 0), 64, Hex, Any, Register, [oxm(2, "OXM_OF_METADATA")];
        EthSrc: ["dl_src", "eth_src"], (4, 0), 48, Mac, Any, Frame,
            [oxm(4, "OXM_OF_ETH_SRC"), nxm(2, "NXM_OF_ETH_SRC")];
        EthDst: ["dl_dst", "eth_dst"], (3, 0), 48, Mac, Any, Frame,
            [oxm(3, "OXM_OF_ETH_DST"), nxm(1, "NXM_OF_ETH_DST")];
        EthType: ["dl_type", "eth_type"], (0, 32), 16, Hex, Any, Frame,
            [oxm(5, "OXM_OF_ETH_TYPE"), nxm(3, "NXM_OF_ETH_TYPE")];
        VlanVid: ["vlan_vid"], (2, 32), 13, Decimal, Any, Frame, [oxm(6, "OXM_OF_VLAN_VID")];
        VlanPcp: ["vlan_pcp"], (2, 45), 3, Decimal, Tagged, Frame, [oxm(7, "OXM_OF_VLAN_PCP")];
        MplsLabel: ["mpls_label"], (17, 12), 20, Decimal, Mpls, Frame,
            [oxm(34, "OXM_OF_MPLS_LABEL")];
        MplsTc: ["mpls_tc"], (17, 9), 3, Decimal, Mpls, Frame, [oxm(35, "OXM_OF_MPLS_TC")];
        MplsBos: ["mpls_bos"], (17, 8), 1, Decimal, Mpls, Frame, [oxm(36, "OXM_OF_MPLS_BOS")];
        MplsTtl: ["mpls_ttl"], (17, 0), 8, Decimal, Mpls, Frame, [nicira(30, "NXM_NX_MPLS_TTL")];
        PbbIsid: ["pbb_isid"], (19, 20), 24, Decimal, Pbb, Frame, [oxm(37, "OXM_OF_PBB_ISID")];
        Ipv4Src: ["nw_src", "ip_src", "ipv4_src"], (1, 0), 32, Ipv4, Ipv4, Frame,
            [oxm(11, "OXM_OF_IPV4_SRC"), nxm(7, "NXM_OF_IP_SRC")];
        Ipv4Dst: ["nw_dst", "ip_dst", "ipv4_dst"], (1, 32), 32, Ipv4, Ipv4, Frame,
            [oxm(12, "OXM_OF_IPV4_DST"), nxm(8, "NXM_OF_IP_DST")];
        Ipv6Src: ["ipv6_src"], (6, 0), 128, Ipv6, Ipv6, Frame,
            [oxm(26, "OXM_OF_IPV6_SRC"), nicira(19, "NXM_NX_IPV6_SRC")];
        Ipv6Dst: ["ipv6_dst"], (8, 0), 128, Ipv6, Ipv6, Frame,
            [oxm(27, "OXM_OF_IPV6_DST"), nicira(20, "NXM_NX_IPV6_DST")];
        Ipv6Label: ["ipv6_label", "ipv6_flabel"], (19, 0), 20, Hex, Ipv6, Frame,
            [oxm(28, "OXM_OF_IPV6_FLABEL"), nicira(27, "NXM_NX_IPV6_LABEL")];
        Ipv6Exthdr: ["ipv6_exthdr"], (15, 48), 9, Hex, Ipv6, Frame, [oxm(39, "OXM_OF_IPV6_EXTHDR")];
        IpProto: ["nw_proto", "ip_proto"], (0, 48), 8, Decimal, Ip, Frame,
            [oxm(10, "OXM_OF_IP_PROTO"), nxm(6, "NXM_OF_IP_PROTO")];
        IpDscp: ["ip_dscp"], (0, 58), 6, Decimal, Ip, Frame, [oxm(8, "OXM_OF_IP_DSCP")];
        IpEcn: ["nw_ecn", "ip_ecn"], (0, 56), 2, Decimal, Ip, Frame,
            [oxm(9, "OXM_OF_IP_ECN"), nicira(28, "NXM_NX_IP_ECN")];
        IpTtl: ["nw_ttl"], (3, 48), 8, Decimal, Ip, Frame, [nicira(29, "NXM_NX_IP_TTL")];
        IpFrag: ["nw_frag", "ip_frag"], (2, 60), 2, Fragment, Ip, Frame,
            [nicira(26, "NXM_NX_IP_FRAG")];
        ArpSpa: ["arp_spa"], (12, 0), 32, Ipv4, Arp, Frame,
            [oxm(22, "OXM_OF_ARP_SPA"), nxm(16, "NXM_OF_ARP_SPA")];
        ArpTpa: ["arp_tpa"], (12, 32), 32, Ipv4, Arp, Frame,
            [oxm(23, "OXM_OF_ARP_TPA"), nxm(17, "NXM_OF_ARP_TPA")];
        ArpOp: ["arp_op"], (13, 48), 16, Decimal, Arp, Frame,
            [oxm(21, "OXM_OF_ARP_OP"), nxm(15, "NXM_OF_ARP_OP")];
        ArpSha: ["arp_sha"], (13, 0), 48, Mac, Arp, Frame,
            [oxm(24, "OXM_OF_ARP_SHA"), nicira(17, "NXM_NX_ARP_SHA")];
        ArpTha: ["arp_tha"], (14, 0), 48, Mac, Arp, Frame,
            [oxm(25, "OXM_OF_ARP_THA"), nicira(18, "NXM_NX_ARP_THA")];
        TcpSrc: ["tcp_src"], (2, 0), 16, Decimal, Tcp, Frame,
            [oxm(13, "OXM_OF_TCP_SRC"), nxm(9, "NXM_OF_TCP_SRC")];
        TcpDst: ["tcp_dst"], (2, 16), 16, Decimal, Tcp, Frame,
            [oxm(14, "OXM_OF_TCP_DST"), nxm(10, "NXM_OF_TCP_DST")];
        UdpSrc: ["udp_src"], (2, 0), 16, Decimal, Udp, Frame,
            [oxm(15, "OXM_OF_UDP_SRC"), nxm(11, "NXM_OF_UDP_SRC")];
        UdpDst: ["udp_dst"], (2, 16), 16, Decimal, Udp, Frame,
            [oxm(16, "OXM_OF_UDP_DST"), nxm(12, "NXM_OF_UDP_DST")];
        SctpSrc: ["sctp_src"], (2, 0), 16, Decimal, Sctp, Frame, [oxm(17, "OXM_OF_SCTP_SRC")];
        SctpDst: ["sctp_dst"], (2, 16), 16, Decimal, Sctp, Frame, [oxm(18, "OXM_OF_SCTP_DST")];
        TcpFlags: ["tcp_flags"], (2, 48), 12, TcpFlags, Tcp, Frame,
            [nicira(34, "NXM_NX_TCP_FLAGS")];
        IcmpType: ["icmp_type", "icmpv4_type"], (4, 48), 8, Decimal, Icmp, Frame,
            [oxm(19, "OXM_OF_ICMPV4_TYPE"), nxm(13, "NXM_OF_ICMP_TYPE")];
        IcmpCode: ["icmp_code", "icmpv4_code"], (4, 56), 8, Decimal, Icmp, Frame,
            [oxm(20, "OXM_OF_ICMPV4_CODE"), nxm(14, "NXM_OF_ICMP_CODE")];
        Icmp6Type: ["icmpv6_type"], (4, 48), 8, Decimal, Icmp6, Frame,
            [oxm(29, "OXM_OF_ICMPV6_TYPE"), nicira(21, "NXM_NX_ICMPV6_TYPE")];
        Icmp6Code: ["icmpv6_code"], (4, 56), 8, Decimal, Icmp6, Frame,
            [oxm(30, "OXM_OF_ICMPV6_CODE"), nicira(22, "NXM_NX_ICMPV6_CODE")];
        NdTarget: ["nd_target", "ipv6_nd_target"], (10, 0), 128, Ipv6, Nd, Frame,
            [oxm(31, "OXM_OF_IPV6_ND_TARGET"), nicira(23, "NXM_NX_ND_TARGET")];
        NdSll: ["nd_sll", "ipv6_nd_sll"], (15, 0), 48, Mac, NdSolicit, Frame,
            [oxm(32, "OXM_OF_IPV6_ND_SLL"), nicira(24, "NXM_NX_ND_SLL")];
        NdTll: ["nd_tll", "ipv6_nd_tll"], (16, 0), 48, Mac, NdAdvert, Frame,
            [oxm(33, "OXM_OF_IPV6_ND_TLL"), nicira(25, "NXM_NX_ND_TLL")];
        TunId: ["tun_id", "tunnel_id"], (20, 0), 64, Hex, Any, Tunnel,
            [oxm(38, "OXM_OF_TUNNEL_ID"), nicira(16, "NXM_NX_TUN_ID")];
        TunSrc: ["tun_src", "tun_ipv4_src"], (21, 0), 32, Ipv4, Any, Tunnel,
            [nicira(31, "NXM_NX_TUN_IPV4_SRC")];
        TunDst: ["tun_dst", "tun_ipv4_dst"], (21, 32), 32, Ipv4, Any, Tunnel,
            [nicira(32, "NXM_NX_TUN_IPV4_DST")];
        PktMark: ["pkt_mark"], (25, 0), 32, Hex, Any, Mark, [nicira(33, "NXM_NX_PKT_MARK")];
        ConjId: ["conj_id"], (25, 32), 32, Decimal, Any, ActionResult,
            [nicira(37, "NXM_NX_CONJ_ID")];
        CtState: ["ct_state"], (22, 0), 32, CtState, Any, ActionResult,
            [nicira(105, "NXM_NX_CT_STATE")];
        CtZone: ["ct_zone"], (16, 48), 16, Decimal, Any, ActionResult,
            [nicira(106, "NXM_NX_CT_ZONE")];
        CtMark: ["ct_mark"], (22, 32), 32, Hex, Any, ActionResult, [nicira(107, "NXM_NX_CT_MARK")];
        CtLabel: ["ct_label"], (23, 0), 128, Hex, Any, ActionResult,
            [nicira(108, "NXM_NX_CT_LABEL")];
        Reg0: ["reg0"], (28, 32), 32, Hex, Any, Register, [nicira(0, "NXM_NX_REG0")];
        Reg1: ["reg1"], (28, 0), 32, Hex, Any, Register, [nicira(1, "NXM_NX_REG1")];
        Reg2: ["reg2"], (27, 32), 32, Hex, Any, Register, [nicira(2, "NXM_NX_REG2")];
        Reg3: ["reg3"], (27, 0), 32, Hex, Any, Register, [nicira(3, "NXM_NX_REG3")];
        Reg4: ["reg4"], (30, 32), 32, Hex, Any, Register, [nicira(4, "NXM_NX_REG4")];
        Reg5: ["reg5"], (30, 0), 32, Hex, Any, Register, [nicira(5, "NXM_NX_REG5")];
        Reg6: ["reg6"], (29, 32), 32, Hex, Any, Register, [nicira(6, "NXM_NX_REG6")];
        Reg7: ["reg7"], (29, 0), 32, Hex, Any, Register, [nicira(7, "NXM_NX_REG7")];
        Reg8: ["reg8"], (32, 32), 32, Hex, Any, Register, [nicira(8, "NXM_NX_REG8")];
        Reg9: ["reg9"], (32, 0), 32, Hex, Any, Register, [nicira(9, "NXM_NX_REG9")];
        Reg10: ["reg10"], (31, 32), 32, Hex, Any, Register, [nicira(10, "NXM_NX_REG10")];
        Reg11: ["reg11"], (31, 0), 32, Hex, Any, Register, [nicira(11, "NXM_NX_REG11")];
        Reg12: ["reg12"], (34, 32), 32, Hex, Any, Register, [nicira(12, "NXM_NX_REG12")];
        Reg13: ["reg13"], (34, 0), 32, Hex, Any, Register, [nicira(13, "NXM_NX_REG13")];
        Reg14: ["reg14"], (33, 32), 32, Hex, Any, Register, [nicira(14, "NXM_NX_REG14")];
        Reg15: ["reg15"], (33, 0), 32, Hex, Any, Register, [nicira(15, "NXM_NX_REG15")];
    }
    /// Other names for bits that the primary fields cover already.
    VIEWS {
        InPort16: ["in_port_nxm"], (0, 0), 16, Decimal, Any, Ingress, [nxm(0, "NXM_OF_IN_PORT")];
        VlanTci: ["vlan_tci"], (2, 32), 16, Hex, Any, Frame, [nxm(4, "NXM_OF_VLAN_TCI")];
        IpTos: ["nw_tos"], (0, 56), 8, Decimal, Ip, Frame, [nxm(5, "NXM_OF_IP_TOS")];
        Xreg0: ["xreg0"], (28, 0), 64, Hex, Any, Register, [packet_register(0, "OXM_OF_PKT_REG0")];
        Xreg1: ["xreg1"], (27, 0), 64, Hex, Any, Register, [packet_register(1, "OXM_OF_PKT_REG1")];
        Xreg2: ["xreg2"], (30, 0), 64, Hex, Any, Register, [packet_register(2, "OXM_OF_PKT_REG2")];
        Xreg3: ["xreg3"], (29, 0), 64, Hex, Any, Register, [packet_register(3, "OXM_OF_PKT_REG3")];
        Xreg4: ["xreg4"], (32, 0), 64, Hex, Any, Register, [packet_register(4, "OXM_OF_PKT_REG4")];
        Xreg5: ["xreg5"], (31, 0), 64, Hex, Any, Register, [packet_register(5, "OXM_OF_PKT_REG5")];
        Xreg6: ["xreg6"], (34, 0), 64, Hex, Any, Register, [packet_register(6, "OXM_OF_PKT_REG6")];
        Xreg7: ["xreg7"], (33, 0), 64, Hex, Any, Register, [packet_register(7, "OXM_OF_PKT_REG7")];
        Xxreg0: ["xxreg0"], (27, 0), 128, Hex, Any, Register, [nicira(111, "NXM_NX_XXREG0")];
        Xxreg1: ["xxreg1"], (29, 0), 128, Hex, Any, Register, [nicira(112, "NXM_NX_XXREG1")];
        Xxreg2: ["xxreg2"], (31, 0), 128, Hex, Any, Register, [nicira(113, "NXM_NX_XXREG2")];
        Xxreg3: ["xxreg3"], (33, 0), 128, Hex, Any, Register, [nicira(114, "NXM_NX_XXREG3")];
    }
    /// Parts of a frame that no rule can name, but that push and pop actions need.
    #[cfg(test)]
    UNNAMED {
        VlanTpid: ["vlan_tpid"], (18, 0), 16, Hex, Any, Frame, [];
        InnerTci: ["inner_tci"], (18, 16), 16, Hex, Any, Frame, [];
        InnerTpid: ["inner_tpid"], (18, 32), 16, Hex, Any, Frame, [];
        MplsEntry: ["mpls_entry"], (17, 0), 32, Hex, Any, Frame, [];
        InnerMplsEntry: ["inner_mpls_entry"], (17, 32), 32, Hex, Any, Frame, [];
        MplsPayload: ["mpls_payload"], (14, 48), 16, Hex, Any, Frame, [];
        VlanPresent: ["vlan_present"], (2, 44), 1, Decimal, Any, Frame, [];
    }
}

impl Field {
    /// The fields whose role is `Tunnel`.
    pub const TUNNEL: [Field; 3] = [Field::TunId, Field::TunSrc, Field::TunDst];

    /// Returns the fields that cover every matchable bit, without the views onto them.
    pub fn primary() -> impl Iterator<Item = Field> + Clone {
        PRIMARY.iter().copied()
    }

    /// Returns every field that a rule can name.
    pub fn nameable() -> impl Iterator<Item = Field> {
        PRIMARY.iter().chain(VIEWS).copied()
    }

    /// Finds a field by any of its names, in any letter case.
    pub fn named(name: &str) -> Option<Field> {
        let by_match_name = Field::nameable().find(|field| {
            field
                .row()
                .names
                .iter()
                .any(|own| own.eq_ignore_ascii_case(name))
        });
        by_match_name.or_else(|| {
            Field::nameable().find(|field| {
                field
                    .codes()
                    .iter()
                    .any(|code| code.name.eq_ignore_ascii_case(name))
            })
        })
    }

    /// Finds a field by its code on the wire.
    pub fn with_code(class: u16, number: u8) -> Option<Field> {
        Field::nameable().find(|field| {
            field
                .codes()
                .iter()
                .any(|code| code.class == class && code.number == number)
        })
    }

    const fn row(self) -> &'static Row {
        &ROWS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.row().names[0]
    }

    /// Returns the position of the field's lowest bit in a header.
    pub const fn offset(self) -> u32 {
        self.row().offset
    }

    pub const fn bits(self) -> u32 {
        self.row().bits
    }

    pub const fn full_mask(self) -> u128 {
        ones(self.bits())
    }

    pub fn format(self) -> Format {
        self.row().format
    }

    pub const fn layer(self) -> Layer {
        self.row().layer
    }

    /// Returns the field's codes on the wire. The standard one comes first, if there is one.
    pub fn codes(self) -> &'static [Code] {
        self.row().codes
    }

    pub fn wire_bytes(self) -> usize {
        match self {
            Field::MplsLabel | Field::Ipv6Label => 4,
            _ => self.bits().div_ceil(8) as usize,
        }
    }

    /// Returns the positions of the field's bits in a header.
    pub fn positions(self) -> Range<u32> {
        self.offset()..self.offset() + self.bits()
    }

    /// Whether the field is a part of the frame, and so crosses every link.
    pub fn is_in_frame(self) -> bool {
        self.row().role == Role::Frame
    }

    /// Whether the field is state that a switch keeps beside the frame. It is zero in a probe.
    pub fn is_pipeline_state(self) -> bool {
        match self.row().role {
            Role::Register | Role::ActionResult | Role::Tunnel | Role::Mark => true,
            Role::Ingress | Role::Frame => false,
        }
    }

    /// Whether the field is zero in every packet that enters a switch.
    pub(super) fn starts_at_zero(self) -> bool {
        match self.row().role {
            Role::Register | Role::ActionResult => true,
            Role::Ingress | Role::Frame | Role::Tunnel | Role::Mark => false,
        }
    }

    /// Whether the field is scratch space for the tables.
    pub fn is_register(self) -> bool {
        self.row().role == Role::Register
    }

    /// Whether the field is an `xreg` or an `xxreg`, which is made of several narrower registers.
    pub fn is_wide_register(self) -> bool {
        self.is_register() && VIEWS.contains(&self)
    }

    /// Whether Open vSwitch accepts any mask on the field.
    pub fn is_maskable(self) -> bool {
        use Field::*;
        let is_address = matches!(
            self,
            EthSrc | EthDst | Ipv4Src | Ipv4Dst | Ipv6Src | Ipv6Dst | ArpSpa | ArpTpa
        );
        let is_port = matches!(self, TcpSrc | TcpDst | UdpSrc | UdpDst | SctpSrc | SctpDst);
        is_address || is_port || self.is_register()
    }
}

impl Layer {
    /// Whether a packet is sure to have this layer. `known` gives a field's value if it is known.
    #[inline(always)]
    pub fn holds(self, known: impl Fn(Field) -> Option<u128>) -> bool {
        const IP: &[u128] = &[eth::IPV4, eth::IPV6];
        const SOLICITATION: u128 = icmp6::NEIGHBOUR_SOLICITATION;
        const ADVERTISEMENT: u128 = icmp6::NEIGHBOUR_ADVERTISEMENT;
        let fields = KnownFields(known);
        match self {
            Layer::Any => true,
            Layer::Tagged => fields.is(Field::VlanPresent, &[1]),
            Layer::Mpls => fields.is(Field::EthType, &[eth::MPLS, eth::MPLS_MULTICAST]),
            Layer::Pbb => fields.is(Field::EthType, &[eth::PBB]),
            Layer::Arp => fields.is(Field::EthType, &[eth::ARP, eth::RARP]),
            Layer::Ip => fields.is(Field::EthType, IP),
            Layer::Ipv4 => fields.is(Field::EthType, &[eth::IPV4]),
            Layer::Ipv6 => fields.is(Field::EthType, &[eth::IPV6]),
            Layer::Tcp => fields.carry(IP, ip::TCP),
            Layer::Udp => fields.carry(IP, ip::UDP),
            Layer::Sctp => fields.carry(IP, ip::SCTP),
            Layer::Icmp => fields.carry(&[eth::IPV4], ip::ICMP),
            Layer::Icmp6 => fields.carry(&[eth::IPV6], ip::ICMP6),
            Layer::Nd => fields.carry_icmp6(&[SOLICITATION, ADVERTISEMENT]),
            Layer::NdSolicit => fields.carry_icmp6(&[SOLICITATION]),
            Layer::NdAdvert => fields.carry_icmp6(&[ADVERTISEMENT]),
        }
    }
}

/// The fields of a packet, as far as their values are known.
struct KnownFields<F>(F);

impl<F: Fn(Field) -> Option<u128>> KnownFields<F> {
    #[inline]
    fn is(&self, field: Field, values: &[u128]) -> bool {
        (self.0)(field).is_some_and(|value| values.contains(&value))
    }

    #[inline]
    fn carry(&self, ethertypes: &[u128], protocol: u128) -> bool {
        self.is(Field::EthType, ethertypes) && self.is(Field::IpProto, &[protocol])
    }

    #[inline]
    fn carry_icmp6(&self, types: &[u128]) -> bool {
        self.carry(&[eth::IPV6], ip::ICMP6) && self.is(Field::Icmp6Type, types)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_transport(field: Field) -> bool {
        matches!(
            field.layer(),
            Layer::Tcp | Layer::Udp | Layer::Sctp | Layer::Icmp | Layer::Icmp6
        )
    }

    #[test]
    fn only_fields_of_different_transport_layers_share_bits() {
        for (index, &a) in PRIMARY.iter().enumerate() {
            assert!(a.positions().end <= WORDS as u32 * 64);
            for &b in &PRIMARY[index + 1..] {
                if a.positions()
                    .any(|position| b.positions().contains(&position))
                {
                    let may_share = is_transport(a) && is_transport(b) && a.layer() != b.layer();
                    assert!(may_share, "{a:?} and {b:?} share bits");
                }
            }
        }
    }

    #[test]
    fn a_view_has_the_role_of_the_fields_that_it_covers() {
        for view in VIEWS.iter().chain(UNNAMED) {
            for field in PRIMARY
                .iter()
                .filter(|field| view.positions().contains(&field.offset()))
            {
                assert_eq!(view.row().role, field.row().role, "{view:?}");
            }
        }
    }

    #[test]
    fn the_list_of_tunnel_fields_agrees_with_the_table() {
        let by_role = Field::nameable().filter(|field| field.row().role == Role::Tunnel);
        assert_eq!(by_role.collect::<Vec<Field>>(), Field::TUNNEL);
    }

    #[test]
    fn all_forty_openflow_13_fields_are_known() {
        for number in 0..40 {
            assert!(Field::with_code(0x8000, number).is_some(), "field {number}");
        }
    }
}
