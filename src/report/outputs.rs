//! Says in words what one switch does with one packet.

use crate::diagnose::OutputCopy;
use crate::formats::ofctl::Printer;
use crate::forward::{Trace, Unmodelled};
use crate::header::{Header, frame};
use crate::model::{Endpoint, Network, PortNo, Switch};

/// One packet at one switch.
#[derive(Clone, Copy)]
pub(super) struct PacketAtSwitch<'a> {
    pub network: &'a Network,
    pub switch: &'a Switch,
    pub packet: &'a Header,
}

impl PacketAtSwitch<'_> {
    /// Describes the copies that leave the switch.
    pub fn describe_outputs(self, copies: &[OutputCopy]) -> String {
        if copies.is_empty() {
            return "dropped".into();
        }
        let sent = on_wire(self.packet);
        let copies: Vec<String> = copies
            .iter()
            .map(|copy| self.describe_output(&sent, copy))
            .collect();
        copies.join(" and ")
    }

    /// Describes the alternative traces of the packet.
    pub fn describe_traces(self, traces: &[Trace]) -> String {
        let mut alternatives: Vec<String> = traces
            .iter()
            .map(|trace| self.describe_trace(trace))
            .collect();
        alternatives.dedup();
        alternatives.join(", or ")
    }

    fn describe_output(self, sent: &Header, copy: &OutputCopy) -> String {
        let printer = Printer::of(self.switch);
        let port = printer.port(copy.port);
        let end = Endpoint {
            dpid: self.switch.dpid,
            port: copy.port,
        };
        let mut text = match self.network.destination(end).far_end() {
            Some(far) => format!("out of port {port} to {}", self.network.label(far)),
            None if copy.port == PortNo::CONTROLLER => "to the controller".into(),
            None if self.network.links().next().is_none() => format!("out of port {port}"),
            None => format!("out of edge port {port}"),
        };
        if let Some(header) = &copy.header {
            let changes = printer.changes(sent, header);
            if !changes.is_empty() {
                text += &format!(" with {}", changes.join(","));
            }
        }
        text
    }

    fn describe_trace(self, trace: &Trace) -> String {
        let copies = OutputCopy::all(trace);
        let Some(unmodelled) = &trace.unmodelled else {
            return self.describe_outputs(&copies);
        };
        let rest = match unmodelled {
            Unmodelled::Tie => "decided by rules of equal priority".into(),
            Unmodelled::OpaqueMatch(field) => format!("decided by a match on {field}"),
            Unmodelled::Tunnel => "decided by tunnel metadata, which is not modelled".into(),
            Unmodelled::Unprobed(reason) => format!("not probed, because {reason}"),
            Unmodelled::OpaqueAction(_) | Unmodelled::Stateful(_) | Unmodelled::TooDeep => {
                format!(
                    "decided by {}",
                    self.last_actions(trace).unwrap_or_default()
                )
            }
        };
        if copies.is_empty() {
            rest
        } else {
            format!("{}, and then {rest}", self.describe_outputs(&copies))
        }
    }

    fn last_actions(self, trace: &Trace) -> Option<String> {
        let rule = self.switch.rule(trace.rules().last()?);
        Some(Printer::of(self.switch).instructions(&rule.instructions))
    }
}

/// Returns a header as the next switch would read it from the frame.
pub(super) fn on_wire(header: &Header) -> Header {
    frame::parse(&frame::build(header, &[]))
}
