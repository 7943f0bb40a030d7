//! Reaches switches through a Ryu controller.
//!
//! `ofprobe_relay.py` lists the switches, and carries raw OpenFlow over Ryu's HTTP port. If Ryu's
//! stock REST applications are loaded too, they give the flow tables and a list of links.

mod client;
mod connect;
mod relay;
mod tables;
mod topology;

pub(crate) use client::Ryu;
pub(crate) use relay::RELAY_APP;
pub(super) use tables::RestDump;
