//! One packet's way through the network: as the tables say, and beside it as it was seen.

use serde::Serialize;

use super::text::{Page, flow};
use super::traffic::Passage;
use super::{Report, Style};
use crate::finding::{Paths, Rule, Step};
use crate::formats::ofctl::Printer;
use crate::forward::{self, NetworkTrace};
use crate::header::frame;
use crate::model::{Endpoint, Network};
use crate::sweep::LiveTrace;

/// The widest that the left column grows for the sake of alignment.
const MAX_COLUMN: usize = 72;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Hop {
    switch: String,
    in_port: u32,
    /// Empty if no rule took the packet, or none is known to have.
    rules: Vec<Rule>,
    outputs: Vec<Output>,
    /// The outputs in words.
    outcome: String,
    #[serde(skip)]
    label: String,
}

#[derive(Clone, Debug, Serialize)]
struct Output {
    port: u32,
    /// The far end of the port's link.
    to: Option<String>,
    rewrite: Vec<String>,
}

impl Hop {
    pub(super) fn all_of(network: &Network, network_trace: &NetworkTrace) -> Vec<Hop> {
        network_trace
            .hops
            .iter()
            .map(|hop| Hop::of(network, hop))
            .collect()
    }

    fn of(network: &Network, hop: &forward::Hop) -> Hop {
        let (entry, packet) = (hop.arrival.entry, &hop.arrival.header);
        let (switch, on_wire) = (&network.switches[&entry.dpid], |header| {
            frame::parse(&frame::build(header, &[]))
        });
        let output = |copy: &'_ forward::Emission| Output {
            port: copy.port.0,
            to: network
                .destination(Endpoint {
                    dpid: entry.dpid,
                    port: copy.port,
                })
                .far_end()
                .map(|far| network.label(far)),
            rewrite: Printer::of(switch).changes(
                &on_wire(packet),
                &frame::parse(&frame::build(&copy.header, &[])),
            ),
        };
        Hop {
            switch: switch.name.clone(),
            in_port: entry.port.0,
            rules: hop
                .alternatives
                .iter()
                .take(1)
                .flat_map(forward::Trace::rules)
                .map(|id| Rule::of(switch, switch.rule(id)))
                .collect(),
            outputs: hop
                .alternatives
                .iter()
                .flat_map(|way| &way.emissions)
                .map(output)
                .collect(),
            outcome: Passage {
                network,
                switch,
                packet,
            }
            .ways(&hop.alternatives),
            label: network.label(entry),
        }
    }

    fn lines(&self) -> Vec<String> {
        let rules = self
            .rules
            .iter()
            .map(|rule| format!("  table={},{}", rule.table, flow(rule)));
        let none = (self.rules.is_empty() && !self.outcome.contains("not probed"))
            .then(|| "  no reported rule".to_owned());
        [self.label.clone()]
            .into_iter()
            .chain(rules)
            .chain(none)
            .chain([format!("  {}", self.outcome)])
            .collect()
    }
}

/// Writes hops side by side. `right` may be empty.
pub(super) fn side_by_side(page: &mut Page, left: &[Hop], right: &[Hop], marked: Option<usize>) {
    let width = left
        .iter()
        .flat_map(Hop::lines)
        .map(|line| line.chars().count())
        .max()
        .unwrap_or(0)
        .min(MAX_COLUMN);
    let mut row = |margin: String, left: &str, right: &str| {
        if left.chars().count() > width && !right.is_empty() {
            page.line(format!("{margin:<4}{left}"));
            return page.line(format!("{:<4}{:<width$}  | {right}", "", ""));
        }
        page.line(if right.is_empty() {
            format!("{margin:<4}{left}")
        } else {
            format!("{margin:<4}{left:<width$}  | {right}")
        });
    };
    if !right.is_empty() {
        row(String::new(), "expected", "observed");
    }
    for at in 0..left.len().max(right.len()) {
        let [left, mut right] =
            [left, right].map(|hops| hops.get(at).map(Hop::lines).unwrap_or_default());
        if let Some(first) = right.first_mut().filter(|_| marked == Some(at)) {
            *first += "  <-- first divergence";
        }
        for line in 0..left.len().max(right.len()) {
            let [left, right] =
                [&left, &right].map(|lines| lines.get(line).map_or("", String::as_str));
            row(
                if line == 0 {
                    (at + 1).to_string()
                } else {
                    String::new()
                },
                left,
                right,
            );
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct TraceReport {
    #[serde(flatten)]
    pub report: Report,
    packet: String,
    expected: Vec<Hop>,
    /// Empty unless the network is live.
    observed: Vec<Hop>,
    /// The place in `observed` of the first hop that did not do as its tables say.
    divergence: Option<usize>,
    paths: Paths,
    /// The last line of the text.
    pub result: String,
    /// Whether probes followed the packet to its end.
    #[serde(skip)]
    pub is_finished: bool,
}

impl TraceReport {
    pub fn of(
        mut report: Report,
        network: &Network,
        expected: &NetworkTrace,
        live_trace: Option<&LiveTrace>,
    ) -> TraceReport {
        let result = match live_trace {
            None => format!("by the tables, {}", fate(network, expected)),
            Some(LiveTrace {
                network_trace,
                divergence: Some(at),
                ..
            }) => {
                format!(
                    "{}; by the tables {}; they part at {}",
                    fate(network, network_trace),
                    fate(network, expected),
                    network.label(network_trace.hops[*at].arrival.entry)
                )
            }
            Some(LiveTrace { network_trace, .. }) if network_trace.is_uncertain() => {
                "the packet could not be followed to its end".into()
            }
            Some(LiveTrace { network_trace, .. }) => {
                format!("{}, as the tables say", fate(network, network_trace))
            }
        };
        let is_unexplained = live_trace.is_some_and(|live_trace| {
            live_trace.end_to_end == Some(false) && live_trace.divergence.is_none()
        }) && !report.has_errors();
        if is_unexplained {
            report.notes.push(
                "a probe along the whole path failed, though each hop works by itself; try --inject neighbour".into(),
            );
        }
        TraceReport {
            report,
            packet: expected
                .hops
                .first()
                .map(|hop| Printer::default().packet(&hop.arrival.header))
                .unwrap_or_default(),
            expected: Hop::all_of(network, expected),
            observed: live_trace
                .map(|live_trace| Hop::all_of(network, &live_trace.network_trace))
                .unwrap_or_default(),
            divergence: live_trace.and_then(|live_trace| live_trace.divergence),
            paths: Paths {
                expected: Step::along(network, expected),
                observed: live_trace
                    .map(|live_trace| Step::along(network, &live_trace.network_trace))
                    .unwrap_or_default(),
            },
            result,
            is_finished: !is_unexplained
                && live_trace.is_none_or(|live_trace| !live_trace.network_trace.is_uncertain()),
        }
    }

    pub fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        [self.packet.as_str(), ""]
            .into_iter()
            .for_each(|line| page.line(line));
        side_by_side(&mut page, &self.expected, &self.observed, self.divergence);
        page.line("");
        self.report
            .findings
            .iter()
            .for_each(|finding| page.finding(finding));
        page.notes(&self.report.notes);
        page.line(&self.result);
        page.into_text()
    }
}

fn fate(network: &Network, network_trace: &NetworkTrace) -> String {
    let ends: Vec<String> = network_trace
        .deliveries()
        .into_iter()
        .map(|end| network.label(end))
        .collect();
    let mut parts =
        Vec::from_iter((!ends.is_empty()).then(|| format!("gets to {}", ends.join(", "))));
    parts.extend(network_trace.loops().first().map(|set| {
        format!(
            "loops through {}",
            network.cycle_text(&network_trace.cycle(set))
        )
    }));
    parts.extend(
        network_trace
            .is_uncertain()
            .then(|| "meets something that cannot be followed".into()),
    );
    let last = network_trace
        .hops
        .last()
        .map(|hop| network.name(hop.arrival.entry.dpid))
        .unwrap_or_default();
    if parts.is_empty() {
        format!("it is dropped at {last}")
    } else {
        format!("it {}", parts.join(" and "))
    }
}
