//! The record of what one switch does with one packet.

use std::fmt;

use super::Rewrite;
use crate::header::Header;
use crate::model::{PortNo, RuleId, TableId};

/// The lookups and outputs of one packet in one switch. A packet has several alternative traces
/// only if a select group leaves a choice.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trace {
    pub lookups: Vec<Lookup>,
    pub emissions: Vec<Emission>,
    /// Why it is unknown what happens after the last lookup, if it is.
    pub unmodelled: Option<Unmodelled>,
    /// Rules of equal priority match the packet. They do the same, but either may count it.
    pub tied: bool,
    /// A copy to the ingress port was suppressed.
    pub skipped_output_to_in_port: bool,
    /// A meter on the way may drop or re-mark the packet.
    pub metered: bool,
    /// Open vSwitch recirculates the packet: it runs it through its flow cache a second time.
    pub recirculates: bool,
    /// The packet is recirculated while it has a large action set. Open vSwitch 3.1 then fails an
    /// assertion and exits.
    pub may_crash: bool,
}

impl Trace {
    /// Returns the rules that the packet meets, in order.
    pub fn rules(&self) -> impl Iterator<Item = RuleId> {
        self.lookups.iter().filter_map(|lookup| lookup.rule)
    }
}

/// One table lookup.
#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    pub table: TableId,
    /// `None` on a table miss.
    pub rule: Option<RuleId>,
    /// Turns the packet that entered the switch into the packet that was looked up.
    pub rewrite: Rewrite,
}

/// One copy that leaves the switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Emission {
    pub port: PortNo,
    pub header: Header,
    /// Turns the packet that entered the switch into this copy.
    pub rewrite: Rewrite,
    /// For a copy to the controller: how many bytes of the frame it carries.
    pub max_len: u16,
    /// For a copy to the controller: the id of the connections that get it.
    pub controller_id: u16,
}

impl Emission {
    /// Makes a copy that was observed, and not derived from the tables.
    pub fn seen(port: PortNo, header: Header) -> Emission {
        Emission {
            port,
            header,
            rewrite: Rewrite::default(),
            max_len: u16::MAX,
            controller_id: 0,
        }
    }
}

/// The reason why a trace cannot be followed further. Its text completes "the packet meets ...".
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Unmodelled {
    /// Rules of equal priority overlap here, and OpenFlow leaves the winner undefined.
    Tie,
    /// A rule that might match has a condition on this unmodelled field.
    OpaqueMatch(String),
    /// This action is unmodelled.
    OpaqueAction(String),
    /// This action would store something about the packet in the switch.
    Stateful(String),
    /// There are too many lookups, groups or choices to follow.
    TooDeep,
    /// The packet crossed a link with tunnel metadata, and it matters whether the link is a tunnel.
    Tunnel,
    /// No probe could show what happens here, for this reason.
    Unprobed(String),
}

impl fmt::Display for Unmodelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Unmodelled::Tie => f.write_str("rules that overlap at equal priority"),
            Unmodelled::OpaqueMatch(field) => write!(f, "a match on {field}"),
            Unmodelled::OpaqueAction(action) | Unmodelled::Stateful(action) => f.write_str(action),
            Unmodelled::TooDeep => f.write_str("too many tables or groups"),
            Unmodelled::Tunnel => {
                f.write_str("the end of a possible tunnel, which is not modelled")
            }
            Unmodelled::Unprobed(why) => write!(f, "a rule that was not probed, because {why}"),
        }
    }
}

/// Ends a trace at an action whose effect is not known.
pub(super) fn unmodelled<T>(action: impl Into<String>) -> Result<T, Unmodelled> {
    Err(Unmodelled::OpaqueAction(action.into()))
}
