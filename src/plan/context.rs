//! The input of planning.

use std::collections::{BTreeMap, BTreeSet};

use super::{MarkerField, Markers, Options, SkipReason};
use crate::model::{Dpid, Endpoint, Instructions, Network, Priority, Rule, TableId};

/// Everything that planning reads.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub network: &'a Network,
    pub markers: &'a Markers,
    pub options: &'a Options,
    /// The ports that no probe may leave by, such as those of dead links, each with the reason.
    pub closed: &'a BTreeMap<Endpoint, SkipReason>,
    /// The switches that were seen to parse the headers behind two VLAN tags.
    pub reads_two_tags: &'a BTreeSet<Dpid>,
}

impl Context<'_> {
    /// The rule that drops the probes that miss one of a switch's tables.
    ///
    /// An OpenFlow 1.0 controller gets every table miss, and nothing tells ofprobe whether a switch
    /// has one. Returns `None` if it may see probes, or if the guard would tie with another rule.
    pub fn miss_guard(&self, dpid: Dpid, table: TableId) -> Option<Rule> {
        if !self.options.needs_miss_guard() {
            return None;
        }
        let marker = self.markers.of_switch(dpid, MarkerField::SourceMac)?;
        let switch = &self.network.switches[&dpid];
        let lowest = switch.overlapping(table, &marker).pop();
        if lowest.is_some_and(|id| switch.rule(id).key.priority == Priority::LOWEST) {
            return None;
        }
        Some(Rule::new(
            table,
            Priority::LOWEST,
            marker,
            Instructions::default(),
        ))
    }
}
