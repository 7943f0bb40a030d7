//! What ofprobe sends to a switch, whatever the version of OpenFlow.

use crate::header::Cube;
use crate::model::{Cookie, PortNo, Rule, TableId};

/// A message to a switch.
#[derive(Clone, Debug)]
pub(crate) enum Request {
    /// Adds one of ofprobe's rules, or renews it.
    Add(Rule),
    /// Deletes one of ofprobe's rules. For a rule with any other cookie, nothing is sent.
    ///
    /// The rule is named by its exact match and priority. A delete by cookie alone would empty the
    /// tables of a switch that ignores cookies.
    Delete(Rule),
    /// Makes the switch output a frame as if it had arrived on `in_port`.
    PacketOut {
        in_port: PortNo,
        output: PortNo,
        frame: Vec<u8>,
    },
    Query(Query),
    Barrier,
}

/// What ofprobe can ask a switch.
#[derive(Clone, Debug)]
pub(crate) enum Query {
    Flows(FlowFilter),
    /// The same in Open vSwitch's own format. Over OpenFlow 1.0, only this shows masks and IPv6.
    NiciraFlows(FlowFilter),
    /// The number of rules in all tables.
    FlowCount,
    /// The number of rules in each table.
    TableCounts,
    /// The most rules that each table can hold.
    TableLimits,
    Description,
    PortCounters,
    Groups,
    MeterCounters,
    Ports,
}

/// Selects rules by table, cookie and match. The default selects every rule. A switch may return
/// more rules than a filter selects.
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
