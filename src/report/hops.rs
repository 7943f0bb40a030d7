//! The hops of a network trace, as `trace` and `verify` show them.

use serde::Serialize;

use super::outputs::{PacketAtSwitch, on_wire};
use super::text::Page;
use super::words::flow;
use crate::finding::Rule;
use crate::formats::ofctl::Printer;
use crate::forward::{self, Emission, NetworkTrace};
use crate::model::{Destination, Endpoint, Network, PortNo};

/// The greatest width of the left column. A longer line gets a row of its own.
const MAX_COLUMN: usize = 72;

/// What one switch does with the packet.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Hop {
    switch: String,
    in_port: u32,
    /// Empty if no rule took the packet, or none is known to have.
    rules: Vec<Rule>,
    outputs: Vec<Output>,
    /// The outputs in words.
    outcome: String,
    /// The ingress port, as `SWITCH:PORT`.
    #[serde(skip)]
    label: String,
    /// False if ofprobe does not know what the switch does with the packet.
    #[serde(skip)]
    is_known: bool,
}

#[derive(Clone, Debug, Serialize)]
struct Output {
    port: u32,
    /// The far end of the port's link.
    to: Option<String>,
    rewrite: Vec<String>,
    /// The copy left by an edge port, where it was counted. Its header was not seen.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    only_counted: bool,
}

impl Output {
    fn of(packet: PacketAtSwitch, copy: &Emission) -> Output {
        let exit = Endpoint {
            dpid: packet.switch.dpid,
            port: copy.port,
        };
        let far_end = packet.network.destination(exit).far_end();
        let printer = Printer::of(packet.switch);
        Output {
            port: copy.port.0,
            to: far_end.map(|end| packet.network.label(end)),
            rewrite: printer.changes(&on_wire(packet.packet), &on_wire(&copy.header)),
            only_counted: false,
        }
    }
}

impl Hop {
    pub fn all_of(network: &Network, trace: &NetworkTrace) -> Vec<Hop> {
        trace.hops.iter().map(|hop| Hop::of(network, hop)).collect()
    }

    /// The hops as probes showed them. A rewrite on the way to an edge port is not among that.
    pub fn all_observed(network: &Network, trace: &NetworkTrace) -> Vec<Hop> {
        trace
            .hops
            .iter()
            .map(|hop| Hop::observed(network, hop))
            .collect()
    }

    fn observed(network: &Network, hop: &forward::Hop) -> Hop {
        let dpid = hop.arrival.entry.dpid;
        let is_edge = |port| network.destination(Endpoint { dpid, port }) == Destination::Edge;
        let mut seen = hop.clone();
        let mut hides_rewrite = false;
        for copy in seen
            .alternatives
            .iter_mut()
            .flat_map(|trace| &mut trace.emissions)
        {
            if is_edge(copy.port) {
                hides_rewrite |= on_wire(&copy.header) != on_wire(&hop.arrival.header);
                copy.header = hop.arrival.header.clone();
            }
        }
        let mut observed = Hop::of(network, &seen);
        for output in &mut observed.outputs {
            output.only_counted = is_edge(PortNo(output.port));
        }
        if hides_rewrite {
            observed.outcome += " (only counted, so the rewrite was not seen)";
        }
        observed
    }

    fn of(network: &Network, hop: &forward::Hop) -> Hop {
        let entry = hop.arrival.entry;
        let switch = &network.switches[&entry.dpid];
        let packet = PacketAtSwitch {
            network,
            switch,
            packet: &hop.arrival.header,
        };
        let rules = hop
            .alternatives
            .first()
            .into_iter()
            .flat_map(forward::Trace::rules);
        let copies = hop.alternatives.iter().flat_map(|trace| &trace.emissions);
        Hop {
            switch: switch.name.clone(),
            in_port: entry.port.0,
            rules: rules.map(|id| Rule::of(switch, switch.rule(id))).collect(),
            outputs: copies.map(|copy| Output::of(packet, copy)).collect(),
            outcome: packet.describe_traces(&hop.alternatives),
            label: network.label(entry),
            is_known: hop
                .alternatives
                .iter()
                .all(|trace| trace.unmodelled.is_none()),
        }
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = vec![self.label.clone()];
        for rule in &self.rules {
            lines.push(format!("  table={},{}", rule.table, flow(rule)));
        }
        if self.rules.is_empty() && self.is_known {
            lines.push("  no reported rule".into());
        }
        lines.push(format!("  {}", self.outcome));
        lines
    }
}

/// Writes the expected hops, and beside them the observed hops if there are any. `divergence` is
/// the index of the observed hop to mark.
pub(super) fn write_side_by_side(
    page: &mut Page,
    expected: &[Hop],
    observed: &[Hop],
    divergence: Option<usize>,
) {
    let widths = expected
        .iter()
        .flat_map(Hop::lines)
        .map(|line| line.chars().count());
    let width = widths.max().unwrap_or(0).min(MAX_COLUMN);
    if !observed.is_empty() {
        write_row(page, width, "", "expected", "observed");
    }
    for index in 0..expected.len().max(observed.len()) {
        let left = expected.get(index).map(Hop::lines).unwrap_or_default();
        let mut right = observed.get(index).map(Hop::lines).unwrap_or_default();
        if divergence == Some(index)
            && let Some(first) = right.first_mut()
        {
            *first += "  <-- first divergence";
        }
        let number = (index + 1).to_string();
        for line in 0..left.len().max(right.len()) {
            let margin = if line == 0 { &number } else { "" };
            let left = left.get(line).map_or("", String::as_str);
            let right = right.get(line).map_or("", String::as_str);
            write_row(page, width, margin, left, right);
        }
    }
}

fn write_row(page: &mut Page, width: usize, margin: &str, left: &str, right: &str) {
    if right.is_empty() {
        page.line(format!("{margin:<4}{left}"));
    } else if left.chars().count() > width {
        page.line(format!("{margin:<4}{left}"));
        page.line(format!("{:<4}{:<width$}  | {right}", "", ""));
    } else {
        page.line(format!("{margin:<4}{left:<width$}  | {right}"));
    }
}
