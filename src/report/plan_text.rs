//! The result of `plan`, as text.

use super::text::Page;
use super::words::{count, flow, flow_with_switch, grouped};
use super::{Plan, PlannedProbe, Style};

impl Plan {
    pub(crate) fn text(&self, style: Style) -> String {
        let summary = &self.summary;
        let mut page = Page::new(style);
        page.line("probes:");
        page.start_of_list("   |  ", summary.probes, self.probes.iter().map(describe));
        page.line("");
        if !self.catch_rules.is_empty() {
            page.line("catch rules:");
            page.list("   |  ", self.catch_rules.iter().map(flow_with_switch));
            page.line("");
        }
        page.unverified(&self.unverified);
        page.line(format!(
            "{} on {}: {} to be probed, {} unverified; {}, {}",
            count(summary.rules, "rule"),
            count(summary.switches, "switch"),
            grouped(summary.verified),
            grouped(summary.unverified),
            count(summary.probes, "probe"),
            count(summary.catch_rules, "catch rule"),
        ));
        page.into_text()
    }
}

fn describe(probe: &PlannedProbe) -> String {
    let tested = if probe.path.len() > 1 {
        format!(
            "{} at {}",
            count(probe.rules.len(), "rule"),
            probe.path.join(", ")
        )
    } else if let Some(rule) = probe.rules.last() {
        flow(rule)
    } else {
        "the table miss".into()
    };
    format!("{}: {}  tests  {tested}", probe.switch, probe.packet)
}
