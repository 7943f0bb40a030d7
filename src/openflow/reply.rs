//! What a switch sends to ofprobe, whatever the version of OpenFlow.

use std::time::Duration;

use super::error::OfpError;
use crate::model::{Cookie, Group, Port, PortNo, Rule, TableId};

/// A message from a switch.
#[derive(Clone, Debug)]
pub(crate) enum Reply {
    Error(OfpError),
    PacketIn(PacketIn),
    /// One part of the answer to a query.
    Stats {
        stats: Stats,
        /// Whether more parts follow.
        more: bool,
    },
    Barrier,
    /// A message of a type that ofprobe does not use.
    Unused,
}

/// A frame that a switch sends to the controller.
#[derive(Clone, Debug)]
pub(crate) struct PacketIn {
    /// The cookie of the rule that sent the frame. OpenFlow 1.0 does not give it, nor do some
    /// switches in later versions.
    pub cookie: Option<Cookie>,
    pub in_port: PortNo,
    /// Whether the switch names no rule, and gives a table miss as the reason.
    pub unmatched: bool,
    pub frame: Vec<u8>,
}

/// The entries in one part of the answer to a query.
#[derive(Clone, Debug)]
pub(crate) enum Stats {
    Flows(Vec<FlowStats>),
    FlowCount(u32),
    Tables(Vec<TableSize>),
    Description(Description),
    /// What each port has transmitted, or `None` if the port keeps no count.
    PortCounters(Vec<(PortNo, Option<Counter>)>),
    /// The counters of each meter, by its id.
    MeterCounters(Vec<(u32, MeterCounter)>),
    /// Each group, with its id.
    Groups(Vec<(u32, Group)>),
    Ports(Vec<(PortNo, Port)>),
}

impl Stats {
    /// The number of entries.
    pub fn len(&self) -> usize {
        match self {
            Stats::Flows(entries) => entries.len(),
            Stats::FlowCount(_) | Stats::Description(_) => 1,
            Stats::Tables(entries) => entries.len(),
            Stats::PortCounters(entries) => entries.len(),
            Stats::MeterCounters(entries) => entries.len(),
            Stats::Groups(entries) => entries.len(),
            Stats::Ports(entries) => entries.len(),
        }
    }
}

/// How a switch describes itself.
#[derive(Clone, Debug)]
pub(crate) struct Description {
    pub manufacturer: String,
    pub hardware: String,
}

impl Description {
    /// Whether this is Open vSwitch itself. Products that are built on it name their own makers,
    /// and need not have its extensions.
    pub fn is_open_vswitch(&self) -> bool {
        self.manufacturer.starts_with("Nicira") && self.hardware == "Open vSwitch"
    }
}

/// How full one table is. Only OpenFlow 1.0 gives both numbers in one reply.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TableSize {
    pub table: TableId,
    pub rules: Option<u32>,
    pub limit: Option<u32>,
}

/// One entry of a flow dump.
#[derive(Clone, Debug)]
pub(crate) struct FlowStats {
    pub rule: Rule,
    /// How long the rule has been installed.
    pub age: Duration,
    /// The packets that the rule has taken, or `None` if the switch keeps no count.
    pub packets: Option<u64>,
}

/// A count of packets and of their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counter {
    pub packets: u64,
    pub bytes: u64,
}

impl Counter {
    /// The increase since an earlier reading, or `None` if the counter was reset in between.
    pub fn since(self, before: Counter) -> Option<Counter> {
        Some(Counter {
            packets: self.packets.checked_sub(before.packets)?,
            bytes: self.bytes.checked_sub(before.bytes)?,
        })
    }
}

/// The packet counts of one meter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MeterCounter {
    /// The packets that the meter saw.
    pub packets: u64,
    /// The packets that one of its bands dropped or re-marked.
    pub band_packets: u64,
}
