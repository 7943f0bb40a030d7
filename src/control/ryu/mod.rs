//! Reaches switches through a Ryu controller.
//!
//! Ryu's stock REST API lists the switches, ports, links and flows. Everything else is raw
//! OpenFlow, which `ofprobe_relay.py` carries over the same HTTP port.

mod client;
mod connect;
mod relay;
mod tables;
mod topology;

pub(crate) use client::Ryu;
pub(crate) use relay::RELAY_APP;
pub(super) use tables::RestDump;
