//! The types of the columns in the table of fields.

use super::numbers::oxm_class;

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

/// The protocol that a packet must have for a field to exist. OpenFlow calls it the prerequisite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layer {
    Any,
    /// A VLAN tag.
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
    /// IPv6 neighbour discovery.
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
}

/// Where a field's value comes from, and how long it lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// The port by which the packet entered the switch.
    Ingress,
    /// A part of the frame.
    Frame,
    /// Scratch space for the tables. It is zero when a packet enters.
    Register,
    /// What a `ct` or `conjunction` action found. It is zero when a packet enters.
    ActionResult,
    /// The outer header of a tunnel, which a tunnel port reads and writes.
    Tunnel,
    /// A mark that the switch shares with its operating system.
    Mark,
}

/// A field's identity on the wire, and the name that `load` and `move` give it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Code {
    pub class: u16,
    pub number: u8,
    pub name: &'static str,
}

pub(super) const fn oxm(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::OPENFLOW_BASIC,
        number,
        name,
    }
}

pub(super) const fn packet_register(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::PACKET_REGS,
        number,
        name,
    }
}

pub(super) const fn nxm(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::NXM_0,
        number,
        name,
    }
}

pub(super) const fn nicira(number: u8, name: &'static str) -> Code {
    Code {
        class: oxm_class::NXM_1,
        number,
        name,
    }
}
