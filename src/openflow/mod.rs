//! The OpenFlow 1.3 wire format: a [`Request`] is encoded, a [`Reply`] is decoded.
//!
//! Decoding never panics and never reads past a stated length. A field or an action outside the
//! model is kept as opaque text, so that the rest of its table stays usable.

mod actions;
pub(crate) mod handshake;
mod nicira;
mod nicira_text;
mod oxm;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use reply::{
    Counter, FlowStats, MeterCounter, OfpError, PacketIn, Reply, Stats, flow_entry,
};
pub(crate) use request::{FlowFilter, Query, Request};
pub(crate) use wire::{Head, Malformed};

pub(crate) const VERSION: u8 = 4;

/// `OFPT_*`.
pub(crate) mod kind {
    pub const ERROR: u8 = 1;
    pub const PACKET_IN: u8 = 10;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
}

/// `OFPMP_*`.
pub(crate) mod multipart {
    pub const FLOW: u16 = 1;
    pub const AGGREGATE: u16 = 2;
    pub const TABLE: u16 = 3;
    pub const PORT_STATS: u16 = 4;
    pub const GROUP_DESC: u16 = 7;
    pub const METER: u16 = 9;
    pub const PORT_DESC: u16 = 13;
}
