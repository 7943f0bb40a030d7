//! What the model does with a packet: the only place that knows OpenFlow's semantics.
//!
//! [`traces`] runs one packet through one switch. Each lookup on the way records a [`Rewrite`],
//! from which a [`LookupPoint`] derives the whole set of packets that take the same way.

mod action_set;
mod network_trace;
mod packet;
mod pipeline;
mod region;
mod rewrite;

pub(crate) use action_set::in_action_set_order;
pub(crate) use network_trace::{Arrival, Hop, NetworkTrace};
pub(crate) use pipeline::{Hypothesis, trace_as_written, traces, traces_with};
pub(crate) use region::{LookupPoint, Region};
pub(crate) use rewrite::Rewrite;

use crate::header::Header;
use crate::model::{PortNo, RuleId, TableId};

/// One way through a switch. A packet has several only where a select group leaves a choice.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trace {
    pub lookups: Vec<Lookup>,
    pub emissions: Vec<Emission>,
    /// Why the trace cannot be trusted beyond its last step.
    pub unmodelled: Option<Unmodelled>,
    /// Rules of equal priority overlap on the way. They do the same, but either may count the packet.
    pub tied: bool,
    /// A copy to the ingress port was suppressed.
    pub suppressed: bool,
    /// A meter on the way may drop or re-mark the packet.
    pub metered: bool,
    /// Open vSwitch sets the packet aside and runs it through again, by way of its flow cache.
    pub recirculates: bool,
    /// It does so while the packet holds a large action set, on which Open vSwitch 3.1
    /// fails an assertion and exits.
    pub may_crash: bool,
}

/// One table lookup.
#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    pub table: TableId,
    /// `None` on a table miss.
    pub rule: Option<RuleId>,
    /// From the packet as it entered the switch to the packet that was looked up.
    pub rewrite: Rewrite,
}

/// One copy that leaves the switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Emission {
    pub port: PortNo,
    pub header: Header,
    /// From the packet as it entered the switch to this copy.
    pub rewrite: Rewrite,
    /// For a copy to the controller: how many bytes it carries, and to which connections.
    pub max_len: u16,
    pub controller_id: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Unmodelled {
    /// Rules of equal priority overlap here, and OpenFlow leaves the winner undefined.
    Tie,
    /// A rule that might match has a condition outside the model.
    OpaqueMatch(String),
    /// An action outside the model.
    OpaqueAction(String),
    /// An action that would remember the packet.
    Stateful(String),
    /// Too many lookups, groups or choices to follow.
    TooDeep,
    /// No probe could show what happens here, for this reason.
    Unprobed(String),
}

impl std::fmt::Display for Unmodelled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Unmodelled::Tie => f.write_str("rules that overlap at equal priority"),
            Unmodelled::OpaqueMatch(field) => write!(f, "a match on {field}"),
            Unmodelled::OpaqueAction(action) | Unmodelled::Stateful(action) => f.write_str(action),
            Unmodelled::TooDeep => f.write_str("too many tables or groups"),
            Unmodelled::Unprobed(why) => write!(f, "a rule that was not probed, because {why}"),
        }
    }
}

impl Trace {
    pub fn rules(&self) -> impl Iterator<Item = RuleId> {
        self.lookups.iter().filter_map(|step| step.rule)
    }
}
