//! The result of `trace`: a packet's path as the tables predict it, and as probes showed it.

use serde::Serialize;

use super::hops::{Hop, write_side_by_side};
use super::text::Page;
use super::{Report, Style};
use crate::finding::{Paths, Step};
use crate::formats::ofctl::Printer;
use crate::forward::NetworkTrace;
use crate::model::{Network, PortNo};
use crate::sweep::LiveTrace;

#[derive(Debug, Serialize)]
pub(crate) struct TraceReport {
    #[serde(flatten)]
    pub report: Report,
    packet: String,
    expected: Vec<Hop>,
    /// Empty unless the network is live.
    observed: Vec<Hop>,
    /// The index in `observed` of the first hop that did not do what its tables say.
    divergence: Option<usize>,
    paths: Paths,
    /// The last line of the text.
    pub result: String,
    /// False if probes could not follow the packet to its end.
    #[serde(skip)]
    pub is_finished: bool,
}

impl TraceReport {
    pub fn of(
        report: Report,
        network: &Network,
        expected: &NetworkTrace,
        live: Option<&LiveTrace>,
    ) -> TraceReport {
        let packet = expected
            .hops
            .first()
            .map(|hop| Printer::default().packet(&hop.arrival.header));
        let mut trace = TraceReport {
            report,
            packet: packet.unwrap_or_default(),
            expected: Hop::all_of(network, expected),
            observed: Vec::new(),
            divergence: None,
            paths: Paths {
                expected: Step::along(network, expected),
                observed: Vec::new(),
            },
            result: format!("by the tables, {}", describe_end(network, expected)),
            is_finished: true,
        };
        if let Some(live) = live {
            trace.add_observations(network, expected, live);
        }
        trace
    }

    fn add_observations(&mut self, network: &Network, expected: &NetworkTrace, live: &LiveTrace) {
        let observed = &live.network_trace;
        self.observed = Hop::all_observed(network, observed);
        self.divergence = live.divergence;
        self.paths.observed = Step::along(network, observed);
        self.is_finished = !observed.is_uncertain();
        self.result = match live.divergence {
            Some(index) => format!(
                "{}; by the tables {}; the two paths differ from {} on",
                describe_end(network, observed),
                describe_end(network, expected),
                network.label(observed.hops[index].arrival.entry)
            ),
            None if observed.is_uncertain() => "the packet could not be followed to its end".into(),
            None => format!("{}, as the tables say", describe_end(network, observed)),
        };
        let whole_path_failed = live.end_to_end == Some(false);
        if whole_path_failed && live.divergence.is_none() && !self.report.has_errors() {
            let note = "a probe along the whole path failed, though each hop works by itself; \
                        try --inject neighbour";
            self.report.notes.push(note.into());
            self.is_finished = false;
        }
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        page.line(&self.packet);
        page.line("");
        write_side_by_side(&mut page, &self.expected, &self.observed, self.divergence);
        page.line("");
        page.findings(&self.report.findings);
        page.notes(&self.report.notes);
        page.line(&self.result);
        page.into_text()
    }
}

/// Says where a packet and its copies end.
fn describe_end(network: &Network, trace: &NetworkTrace) -> String {
    let mut ports = Vec::new();
    let mut sent_to_controller_by = Vec::new();
    for end in trace.deliveries() {
        if end.port == PortNo::CONTROLLER {
            sent_to_controller_by.push(network.name(end.dpid));
        } else {
            ports.push(network.label(end));
        }
    }
    let mut parts = Vec::new();
    if !ports.is_empty() {
        parts.push(format!("gets to {}", ports.join(", ")));
    }
    if !sent_to_controller_by.is_empty() {
        parts.push(format!(
            "is sent to the controller by {}",
            sent_to_controller_by.join(", ")
        ));
    }
    if let Some(hops) = trace.loops().first() {
        parts.push(format!(
            "loops through {}",
            network.cycle_text(&trace.cycle(hops))
        ));
    }
    if trace.is_uncertain() {
        parts.push("meets something that cannot be followed".into());
    }
    if parts.is_empty() {
        let last = trace
            .hops
            .last()
            .map(|hop| network.name(hop.arrival.entry.dpid));
        parts.push(format!("is dropped at {}", last.unwrap_or_default()));
    }
    format!("it {}", parts.join(" and "))
}
