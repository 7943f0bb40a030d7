//! The one table of header fields, read by the parser, the printer, the codec and the frame builder.

/// 64-bit words in a header.
pub(super) const WORDS: usize = 35;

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

/// A mask of the lowest `bits` bits.
pub(crate) const fn ones(bits: u32) -> u128 {
    if bits >= 128 {
        u128::MAX
    } else {
        (1 << bits) - 1
    }
}

/// How a field's value is written as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Decimal,
    Hex,
    Port,
    Mac,
    Ipv4,
    Ipv6,
    Fragment,
    TcpFlags,
    CtState,
}

/// The protocol layer a field lives in: its prerequisite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layer {
    Any,
    Tagged,
    Mpls,
    Pbb,
    Arp,
    Ip,
    Ipv4,
    Ipv6,
    Tcp,
    Udp,
    Sctp,
    Icmp,
    Icmp6,
    Nd,
    NdSolicit,
    NdAdvert,
}

impl Layer {
    pub(super) const ALL: [Layer; 16] = {
        use Layer::*;
        [
            Any, Tagged, Mpls, Pbb, Arp, Ip, Ipv4, Ipv6, Tcp, Udp, Sctp, Icmp, Icmp6, Nd,
            NdSolicit, NdAdvert,
        ]
    };

    /// Whether the layer is certainly there, given each field's value where that is known.
    #[inline(always)]
    pub fn holds(self, known: impl Fn(Field) -> Option<u128>) -> bool {
        let is = |field, values: &[u128]| known(field).is_some_and(|value| values.contains(&value));
        let ethertype = |types: &[u128]| is(Field::EthType, types);
        let carries =
            |types: &[u128], protocol| ethertype(types) && is(Field::IpProto, &[protocol]);
        let discovery =
            |types: &[u128]| carries(&[eth::IPV6], ip::ICMP6) && is(Field::Icmp6Type, types);
        const IP: &[u128] = &[eth::IPV4, eth::IPV6];
        match self {
            Layer::Any => true,
            Layer::Tagged => is(Field::VlanPresent, &[1]),
            Layer::Mpls => ethertype(&[eth::MPLS, eth::MPLS_MULTICAST]),
            Layer::Pbb => ethertype(&[eth::PBB]),
            Layer::Arp => ethertype(&[eth::ARP, eth::RARP]),
            Layer::Ip => ethertype(IP),
            Layer::Ipv4 => ethertype(&[eth::IPV4]),
            Layer::Ipv6 => ethertype(&[eth::IPV6]),
            Layer::Tcp => carries(IP, ip::TCP),
            Layer::Udp => carries(IP, ip::UDP),
            Layer::Sctp => carries(IP, ip::SCTP),
            Layer::Icmp => carries(&[eth::IPV4], ip::ICMP),
            Layer::Icmp6 => carries(&[eth::IPV6], ip::ICMP6),
            Layer::Nd => discovery(&[135, 136]),
            Layer::NdSolicit => discovery(&[135]),
            Layer::NdAdvert => discovery(&[136]),
        }
    }
}

/// A field's identity on the wire, and the name that `load` and `move` give it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Code {
    pub class: u16,
    pub number: u8,
    pub name: &'static str,
}

const fn oxm(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::OPENFLOW_BASIC,
        number,
        name,
    }
}

const fn packet_register(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::PACKET_REGS,
        number,
        name,
    }
}

const fn nxm(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::NXM_0,
        number,
        name,
    }
}

const fn nicira(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::NXM_1,
        number,
        name,
    }
}

struct Row {
    names: &'static [&'static str],
    offset: u32,
    bits: u32,
    format: Format,
    layer: Layer,
    codes: &'static [Code],
}

macro_rules! fields {
    ($($field:ident: [$($name:literal),*], ($word:literal, $shift:literal), $bits:literal,
       $format:ident, $layer:ident, [$($code:expr),*];)*) => {
        /// A header field. Fields of rival layers (TCP and UDP ports) share their bits.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub(crate) enum Field { $($field),* }

        const ALL: &[Field] = &[$(Field::$field),*];
        const ROWS: &[Row] = &[$(Row {
            names: &[$($name),*],
            offset: $word * 64 + $shift,
            bits: $bits,
            format: Format::$format,
            layer: Layer::$layer,
            codes: &[$($code),*],
        }),*];
    };
}

// field: names, (word, shift), bits, format, layer, wire codes. Prerequisites come before the
// fields that need them, which is the order OpenFlow wants.
fields! {
    InPort: ["in_port", "in_port_oxm"], (0, 0), 32, Port, Any, [oxm(0, "OXM_OF_IN_PORT")];
    InPhyPort: ["in_phy_port"], (26, 0), 32, Port, Any, [oxm(1, "OXM_OF_IN_PHY_PORT")];
    Metadata: ["metadata"], (5, 0), 64, Hex, Any, [oxm(2, "OXM_OF_METADATA")];
    EthSrc: ["dl_src", "eth_src"], (4, 0), 48, Mac, Any, [oxm(4, "OXM_OF_ETH_SRC"), nxm(2, "NXM_OF_ETH_SRC")];
    EthDst: ["dl_dst", "eth_dst"], (3, 0), 48, Mac, Any, [oxm(3, "OXM_OF_ETH_DST"), nxm(1, "NXM_OF_ETH_DST")];
    EthType: ["dl_type", "eth_type"], (0, 32), 16, Hex, Any, [oxm(5, "OXM_OF_ETH_TYPE"), nxm(3, "NXM_OF_ETH_TYPE")];
    VlanVid: ["vlan_vid"], (2, 32), 13, Decimal, Any, [oxm(6, "OXM_OF_VLAN_VID")];
    VlanPcp: ["vlan_pcp"], (2, 45), 3, Decimal, Tagged, [oxm(7, "OXM_OF_VLAN_PCP")];
    MplsLabel: ["mpls_label"], (17, 12), 20, Decimal, Mpls, [oxm(34, "OXM_OF_MPLS_LABEL")];
    MplsTc: ["mpls_tc"], (17, 9), 3, Decimal, Mpls, [oxm(35, "OXM_OF_MPLS_TC")];
    MplsBos: ["mpls_bos"], (17, 8), 1, Decimal, Mpls, [oxm(36, "OXM_OF_MPLS_BOS")];
    MplsTtl: ["mpls_ttl"], (17, 0), 8, Decimal, Mpls, [nicira(30, "NXM_NX_MPLS_TTL")];
    PbbIsid: ["pbb_isid"], (19, 20), 24, Decimal, Pbb, [oxm(37, "OXM_OF_PBB_ISID")];
    Ipv4Src: ["nw_src", "ip_src", "ipv4_src"], (1, 0), 32, Ipv4, Ipv4, [oxm(11, "OXM_OF_IPV4_SRC"), nxm(7, "NXM_OF_IP_SRC")];
    Ipv4Dst: ["nw_dst", "ip_dst", "ipv4_dst"], (1, 32), 32, Ipv4, Ipv4, [oxm(12, "OXM_OF_IPV4_DST"), nxm(8, "NXM_OF_IP_DST")];
    Ipv6Src: ["ipv6_src"], (6, 0), 128, Ipv6, Ipv6, [oxm(26, "OXM_OF_IPV6_SRC"), nicira(19, "NXM_NX_IPV6_SRC")];
    Ipv6Dst: ["ipv6_dst"], (8, 0), 128, Ipv6, Ipv6, [oxm(27, "OXM_OF_IPV6_DST"), nicira(20, "NXM_NX_IPV6_DST")];
    Ipv6Label: ["ipv6_label", "ipv6_flabel"], (19, 0), 20, Hex, Ipv6, [oxm(28, "OXM_OF_IPV6_FLABEL"), nicira(27, "NXM_NX_IPV6_LABEL")];
    Ipv6Exthdr: ["ipv6_exthdr"], (15, 48), 9, Hex, Ipv6, [oxm(39, "OXM_OF_IPV6_EXTHDR")];
    IpProto: ["nw_proto", "ip_proto"], (0, 48), 8, Decimal, Ip, [oxm(10, "OXM_OF_IP_PROTO"), nxm(6, "NXM_OF_IP_PROTO")];
    IpDscp: ["ip_dscp"], (0, 58), 6, Decimal, Ip, [oxm(8, "OXM_OF_IP_DSCP")];
    IpEcn: ["nw_ecn", "ip_ecn"], (0, 56), 2, Decimal, Ip, [oxm(9, "OXM_OF_IP_ECN"), nicira(28, "NXM_NX_IP_ECN")];
    IpTtl: ["nw_ttl"], (3, 48), 8, Decimal, Ip, [nicira(29, "NXM_NX_IP_TTL")];
    IpFrag: ["nw_frag", "ip_frag"], (2, 60), 2, Fragment, Ip, [nicira(26, "NXM_NX_IP_FRAG")];
    ArpSpa: ["arp_spa"], (12, 0), 32, Ipv4, Arp, [oxm(22, "OXM_OF_ARP_SPA"), nxm(16, "NXM_OF_ARP_SPA")];
    ArpTpa: ["arp_tpa"], (12, 32), 32, Ipv4, Arp, [oxm(23, "OXM_OF_ARP_TPA"), nxm(17, "NXM_OF_ARP_TPA")];
    ArpOp: ["arp_op"], (13, 48), 16, Decimal, Arp, [oxm(21, "OXM_OF_ARP_OP"), nxm(15, "NXM_OF_ARP_OP")];
    ArpSha: ["arp_sha"], (13, 0), 48, Mac, Arp, [oxm(24, "OXM_OF_ARP_SHA"), nicira(17, "NXM_NX_ARP_SHA")];
    ArpTha: ["arp_tha"], (14, 0), 48, Mac, Arp, [oxm(25, "OXM_OF_ARP_THA"), nicira(18, "NXM_NX_ARP_THA")];
    TcpSrc: ["tcp_src"], (2, 0), 16, Decimal, Tcp, [oxm(13, "OXM_OF_TCP_SRC"), nxm(9, "NXM_OF_TCP_SRC")];
    TcpDst: ["tcp_dst"], (2, 16), 16, Decimal, Tcp, [oxm(14, "OXM_OF_TCP_DST"), nxm(10, "NXM_OF_TCP_DST")];
    UdpSrc: ["udp_src"], (2, 0), 16, Decimal, Udp, [oxm(15, "OXM_OF_UDP_SRC"), nxm(11, "NXM_OF_UDP_SRC")];
    UdpDst: ["udp_dst"], (2, 16), 16, Decimal, Udp, [oxm(16, "OXM_OF_UDP_DST"), nxm(12, "NXM_OF_UDP_DST")];
    SctpSrc: ["sctp_src"], (2, 0), 16, Decimal, Sctp, [oxm(17, "OXM_OF_SCTP_SRC")];
    SctpDst: ["sctp_dst"], (2, 16), 16, Decimal, Sctp, [oxm(18, "OXM_OF_SCTP_DST")];
    TcpFlags: ["tcp_flags"], (2, 48), 12, TcpFlags, Tcp, [nicira(34, "NXM_NX_TCP_FLAGS")];
    IcmpType: ["icmp_type", "icmpv4_type"], (4, 48), 8, Decimal, Icmp, [oxm(19, "OXM_OF_ICMPV4_TYPE"), nxm(13, "NXM_OF_ICMP_TYPE")];
    IcmpCode: ["icmp_code", "icmpv4_code"], (4, 56), 8, Decimal, Icmp, [oxm(20, "OXM_OF_ICMPV4_CODE"), nxm(14, "NXM_OF_ICMP_CODE")];
    Icmp6Type: ["icmpv6_type"], (4, 48), 8, Decimal, Icmp6, [oxm(29, "OXM_OF_ICMPV6_TYPE"), nicira(21, "NXM_NX_ICMPV6_TYPE")];
    Icmp6Code: ["icmpv6_code"], (4, 56), 8, Decimal, Icmp6, [oxm(30, "OXM_OF_ICMPV6_CODE"), nicira(22, "NXM_NX_ICMPV6_CODE")];
    NdTarget: ["nd_target", "ipv6_nd_target"], (10, 0), 128, Ipv6, Nd, [oxm(31, "OXM_OF_IPV6_ND_TARGET"), nicira(23, "NXM_NX_ND_TARGET")];
    NdSll: ["nd_sll", "ipv6_nd_sll"], (15, 0), 48, Mac, NdSolicit, [oxm(32, "OXM_OF_IPV6_ND_SLL"), nicira(24, "NXM_NX_ND_SLL")];
    NdTll: ["nd_tll", "ipv6_nd_tll"], (16, 0), 48, Mac, NdAdvert, [oxm(33, "OXM_OF_IPV6_ND_TLL"), nicira(25, "NXM_NX_ND_TLL")];
    TunId: ["tun_id", "tunnel_id"], (20, 0), 64, Hex, Any, [oxm(38, "OXM_OF_TUNNEL_ID"), nicira(16, "NXM_NX_TUN_ID")];
    TunSrc: ["tun_src", "tun_ipv4_src"], (21, 0), 32, Ipv4, Any, [nicira(31, "NXM_NX_TUN_IPV4_SRC")];
    TunDst: ["tun_dst", "tun_ipv4_dst"], (21, 32), 32, Ipv4, Any, [nicira(32, "NXM_NX_TUN_IPV4_DST")];
    PktMark: ["pkt_mark"], (25, 0), 32, Hex, Any, [nicira(33, "NXM_NX_PKT_MARK")];
    ConjId: ["conj_id"], (25, 32), 32, Decimal, Any, [nicira(37, "NXM_NX_CONJ_ID")];
    CtState: ["ct_state"], (22, 0), 32, CtState, Any, [nicira(105, "NXM_NX_CT_STATE")];
    CtZone: ["ct_zone"], (16, 48), 16, Decimal, Any, [nicira(106, "NXM_NX_CT_ZONE")];
    CtMark: ["ct_mark"], (22, 32), 32, Hex, Any, [nicira(107, "NXM_NX_CT_MARK")];
    CtLabel: ["ct_label"], (23, 0), 128, Hex, Any, [nicira(108, "NXM_NX_CT_LABEL")];
    Reg0: ["reg0"], (28, 32), 32, Hex, Any, [nicira(0, "NXM_NX_REG0")];
    Reg1: ["reg1"], (28, 0), 32, Hex, Any, [nicira(1, "NXM_NX_REG1")];
    Reg2: ["reg2"], (27, 32), 32, Hex, Any, [nicira(2, "NXM_NX_REG2")];
    Reg3: ["reg3"], (27, 0), 32, Hex, Any, [nicira(3, "NXM_NX_REG3")];
    Reg4: ["reg4"], (30, 32), 32, Hex, Any, [nicira(4, "NXM_NX_REG4")];
    Reg5: ["reg5"], (30, 0), 32, Hex, Any, [nicira(5, "NXM_NX_REG5")];
    Reg6: ["reg6"], (29, 32), 32, Hex, Any, [nicira(6, "NXM_NX_REG6")];
    Reg7: ["reg7"], (29, 0), 32, Hex, Any, [nicira(7, "NXM_NX_REG7")];
    Reg8: ["reg8"], (32, 32), 32, Hex, Any, [nicira(8, "NXM_NX_REG8")];
    Reg9: ["reg9"], (32, 0), 32, Hex, Any, [nicira(9, "NXM_NX_REG9")];
    Reg10: ["reg10"], (31, 32), 32, Hex, Any, [nicira(10, "NXM_NX_REG10")];
    Reg11: ["reg11"], (31, 0), 32, Hex, Any, [nicira(11, "NXM_NX_REG11")];
    Reg12: ["reg12"], (34, 32), 32, Hex, Any, [nicira(12, "NXM_NX_REG12")];
    Reg13: ["reg13"], (34, 0), 32, Hex, Any, [nicira(13, "NXM_NX_REG13")];
    Reg14: ["reg14"], (33, 32), 32, Hex, Any, [nicira(14, "NXM_NX_REG14")];
    Reg15: ["reg15"], (33, 0), 32, Hex, Any, [nicira(15, "NXM_NX_REG15")];
    // Views: other names for bits that the fields above already cover.
    InPort16: ["in_port_nxm"], (0, 0), 16, Decimal, Any, [nxm(0, "NXM_OF_IN_PORT")];
    VlanTci: ["vlan_tci"], (2, 32), 16, Hex, Any, [nxm(4, "NXM_OF_VLAN_TCI")];
    IpTos: ["nw_tos"], (0, 56), 8, Decimal, Ip, [nxm(5, "NXM_OF_IP_TOS")];
    Xreg0: ["xreg0"], (28, 0), 64, Hex, Any, [packet_register(0, "OXM_OF_PKT_REG0")];
    Xreg1: ["xreg1"], (27, 0), 64, Hex, Any, [packet_register(1, "OXM_OF_PKT_REG1")];
    Xreg2: ["xreg2"], (30, 0), 64, Hex, Any, [packet_register(2, "OXM_OF_PKT_REG2")];
    Xreg3: ["xreg3"], (29, 0), 64, Hex, Any, [packet_register(3, "OXM_OF_PKT_REG3")];
    Xreg4: ["xreg4"], (32, 0), 64, Hex, Any, [packet_register(4, "OXM_OF_PKT_REG4")];
    Xreg5: ["xreg5"], (31, 0), 64, Hex, Any, [packet_register(5, "OXM_OF_PKT_REG5")];
    Xreg6: ["xreg6"], (34, 0), 64, Hex, Any, [packet_register(6, "OXM_OF_PKT_REG6")];
    Xreg7: ["xreg7"], (33, 0), 64, Hex, Any, [packet_register(7, "OXM_OF_PKT_REG7")];
    Xxreg0: ["xxreg0"], (27, 0), 128, Hex, Any, [nicira(111, "NXM_NX_XXREG0")];
    Xxreg1: ["xxreg1"], (29, 0), 128, Hex, Any, [nicira(112, "NXM_NX_XXREG1")];
    Xxreg2: ["xxreg2"], (31, 0), 128, Hex, Any, [nicira(113, "NXM_NX_XXREG2")];
    Xxreg3: ["xxreg3"], (33, 0), 128, Hex, Any, [nicira(114, "NXM_NX_XXREG3")];
    // Parts of a frame that no rule can name, but that push and pop uncover.
    VlanTpid: ["vlan_tpid"], (18, 0), 16, Hex, Any, [];
    InnerTci: ["inner_tci"], (18, 16), 16, Hex, Any, [];
    InnerTpid: ["inner_tpid"], (18, 32), 16, Hex, Any, [];
    MplsEntry: ["mpls_entry"], (17, 0), 32, Hex, Any, [];
    InnerMplsEntry: ["inner_mpls_entry"], (17, 32), 32, Hex, Any, [];
    MplsPayload: ["mpls_payload"], (14, 48), 16, Hex, Any, [];
    VlanPresent: ["vlan_present"], (2, 44), 1, Decimal, Any, [];
}

pub(super) const PRIMARY: &[Field] = ALL.split_at(Field::InPort16 as usize).0;

impl Field {
    /// The fields that cover every matchable bit, without the views onto them.
    pub fn primary() -> impl Iterator<Item = Field> + Clone {
        PRIMARY.iter().copied()
    }

    /// Every field that a rule can name.
    pub fn nameable() -> impl Iterator<Item = Field> {
        ALL[..Field::VlanTpid as usize].iter().copied()
    }

    /// Looks up any of a field's names, in any letter case.
    pub fn named(name: &str) -> Option<Field> {
        let is_name = |known: &&str| known.eq_ignore_ascii_case(name);
        Field::nameable()
            .find(|field| field.row().names.iter().any(is_name))
            .or_else(|| {
                Field::nameable().find(|field| field.codes().iter().any(|code| is_name(&code.name)))
            })
    }

    pub fn with_code(class: u16, number: u8) -> Option<Field> {
        Field::nameable().find(|field| {
            field
                .codes()
                .iter()
                .any(|code| (code.class, code.number) == (class, number))
        })
    }

    const fn row(self) -> &'static Row {
        &ROWS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.row().names[0]
    }

    /// Where the field's lowest bit lies in a header.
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

    /// The standard code first, where there is one.
    pub fn codes(self) -> &'static [Code] {
        self.row().codes
    }

    pub fn wire_bytes(self) -> usize {
        match self {
            Field::MplsLabel | Field::Ipv6Label => 4,
            _ => self.bits().div_ceil(8) as usize,
        }
    }

    /// Whether the field is state that a switch keeps beside the frame, zero when a probe enters.
    pub fn is_pipeline_state(self) -> bool {
        self.is_register() || (Field::TunId..=Field::CtLabel).contains(&self)
    }

    /// Whether the field is a part of the frame, and so crosses a link.
    pub fn is_in_frame(self) -> bool {
        !self.is_pipeline_state()
            && !matches!(self, Field::InPort | Field::InPhyPort | Field::InPort16)
    }

    /// Whether Open vSwitch takes any mask on it.
    pub fn is_maskable(self) -> bool {
        use Field::*;
        let is_address = matches!(
            self,
            EthSrc | EthDst | Ipv4Src | Ipv4Dst | Ipv6Src | Ipv6Dst | ArpSpa | ArpTpa
        );
        is_address
            || self.is_register()
            || matches!(
                self,
                TcpSrc | TcpDst | UdpSrc | UdpDst | SctpSrc | SctpDst | Metadata
            )
    }

    /// Whether the field is scratch space for the tables.
    pub fn is_register(self) -> bool {
        self == Field::Metadata
            || (Field::Reg0..=Field::Reg15).contains(&self)
            || (Field::Xreg0..=Field::Xxreg3).contains(&self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fields_of_rival_layers_share_bits() {
        let transport = |field: Field| {
            matches!(
                field.layer(),
                Layer::Tcp | Layer::Udp | Layer::Sctp | Layer::Icmp | Layer::Icmp6
            )
        };
        for a in Field::primary() {
            assert!(a.offset() + a.bits() <= WORDS as u32 * 64);
            for b in Field::primary().filter(|&b| b > a) {
                let apart =
                    a.offset() + a.bits() <= b.offset() || b.offset() + b.bits() <= a.offset();
                let rivals = transport(a) && transport(b) && a.layer() != b.layer();
                assert!(apart || rivals, "{a:?} and {b:?} share bits");
            }
        }
    }

    #[test]
    fn all_forty_openflow_13_fields_are_known() {
        for number in 0..40 {
            assert!(Field::with_code(0x8000, number).is_some(), "field {number}");
        }
    }
}
