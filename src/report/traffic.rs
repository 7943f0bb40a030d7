//! Puts the fate of a packet into words.

use crate::diagnose::Exit;
use crate::formats::ofctl::Printer;
use crate::forward::{Trace, Unmodelled};
use crate::header::{Header, frame};
use crate::model::{Endpoint, Network, PortNo, Switch};

/// One packet at one switch.
#[derive(Clone, Copy)]
pub(super) struct Passage<'a> {
    pub network: &'a Network,
    pub switch: &'a Switch,
    pub packet: &'a Header,
}

impl Passage<'_> {
    pub fn exits(self, exits: &[Exit]) -> String {
        let (sent, printer) = (
            frame::parse(&frame::build(self.packet, &[])),
            Printer::of(self.switch),
        );
        let describe = |exit: &Exit| {
            let port = printer.port(exit.port);
            let way = match self
                .network
                .destination(Endpoint {
                    dpid: self.switch.dpid,
                    port: exit.port,
                })
                .far_end()
            {
                Some(far) => format!("out of port {port} to {}", self.network.label(far)),
                None if exit.port == PortNo::CONTROLLER => "to the controller".into(),
                None if self.network.links().next().is_none() => format!("out of port {port}"),
                None => format!("out of edge port {port}"),
            };
            let changes = exit
                .header
                .as_ref()
                .map(|header| printer.changes(&sent, header))
                .unwrap_or_default();
            if changes.is_empty() {
                way
            } else {
                format!("{way} with {}", changes.join(","))
            }
        };
        if exits.is_empty() {
            "dropped".into()
        } else {
            exits.iter().map(describe).collect::<Vec<_>>().join(" and ")
        }
    }

    /// What the tables say, with every way that a select group allows.
    pub fn ways(self, traces: &[Trace]) -> String {
        let describe = |trace: &Trace| {
            let exits = Exit::all(trace);
            let last = || {
                trace.rules().last().map(|id| {
                    Printer::of(self.switch).instructions(&self.switch.rule(id).instructions)
                })
            };
            let beyond = match &trace.unmodelled {
                None => return self.exits(&exits),
                Some(Unmodelled::Tie) => "left to rules of equal priority".to_owned(),
                Some(Unmodelled::OpaqueMatch(field)) => format!("left to a match on {field}"),
                Some(Unmodelled::Unprobed(why)) => format!("not probed, because {why}"),
                Some(_) => format!("left to {}", last().unwrap_or_default()),
            };
            if exits.is_empty() {
                beyond
            } else {
                format!("{}, and then {beyond}", self.exits(&exits))
            }
        };
        let mut ways: Vec<String> = traces.iter().map(describe).collect();
        ways.dedup();
        ways.join(", or ")
    }
}
