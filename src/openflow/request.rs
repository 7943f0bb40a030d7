//! What ofprobe sends to a switch, whatever the version of OpenFlow.

use crate::header::Cube;
use crate::model::{Cookie, PortNo, Rule, TableId};

/// A message to a switch.
///
/// No request can delete a rule that is not ofprobe's own. This is the first safeguard for the
/// rules of the network.
#[derive(Clone, Debug)]
pub(crate) enum Request {
    /// Adds one of ofprobe's rules, or renews it.
    Add(Rule),
    /// Deletes those of ofprobe's rules whose cookie matches under the mask.
    Delete {
        cookie: Cookie,
        mask: u64,
    },
    /// Makes the switch output a frame as if it had arrived on `in_port`.
    PacketOut {
        in_port: PortNo,
        output: PortNo,
        frame: Vec<u8>,
    },
    Query(Query),
    Barrier,
}

/// What a multipart request asks for.
#[derive(Clone, Debug)]
pub(crate) enum Query {
    Flows(FlowFilter),
    PortCounters,
    Groups,
    MeterCounters,
    Ports,
}

/// Selects rules by table, cookie and match. The default selects every rule.
#[derive(Clone, Debug, Default)]
pub(crate) struct FlowFilter {
    /// `None` stands for all tables.
    pub table: Option<TableId>,
    pub cookie: Cookie,
    pub cookie_mask: u64,
    /// A rule is selected only if its whole match lies inside this cube.
    pub inside: Cube,
}

impl FlowFilter {
    /// Selects every rule that any run of ofprobe installed.
    pub fn own() -> FlowFilter {
        FlowFilter {
            cookie: Cookie::OWN_PREFIX,
            cookie_mask: Cookie::PREFIX_MASK,
            ..FlowFilter::default()
        }
    }

    pub fn selects(&self, rule: &Rule) -> bool {
        self.table.is_none_or(|table| table == rule.key.table)
            && (rule.cookie.0 ^ self.cookie.0) & self.cookie_mask == 0
            && self.inside.covers(rule.cube())
    }
}
