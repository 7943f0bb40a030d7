//! Results as text for a person: findings like a compiler's diagnostics, and the summary last.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Plan, Report, Unverified};
use crate::finding::{Finding, Rule, Severity};

/// How many items of a long list are shown unless all are asked for.
pub(crate) const SHOWN: usize = 5;

#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub colour: bool,
    /// List everything, however long.
    pub all: bool,
}

/// `1 rule`, `3,840 rules`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", grouped(number))
}

pub(super) fn grouped(number: usize) -> String {
    indicatif::HumanCount(number as u64).to_string()
}

/// Text from the network, with nothing in it that a terminal would act on.
pub(crate) fn plain(text: &str) -> String {
    text.chars()
        .map(|character| {
            if character.is_control() {
                char::REPLACEMENT_CHARACTER
            } else {
                character
            }
        })
        .collect()
}

/// The name that a value has in JSON.
pub(crate) fn word(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|value| value.as_str().map(str::to_owned))
        .unwrap_or_default()
}

pub(super) fn flow(rule: &Rule) -> String {
    let cookie = if rule.cookie == "0x0" {
        String::new()
    } else {
        format!("cookie={},", rule.cookie)
    };
    let comma = if rule.matches.is_empty() { "" } else { "," };
    format!(
        "{cookie}priority={}{comma}{} actions={}",
        rule.priority, rule.matches, rule.actions
    )
}

pub(super) fn placed(rule: &Rule) -> String {
    format!("{}: table={},{}", rule.switch, rule.table, flow(rule))
}

/// Lines of output. Everything that goes in is made plain.
pub(super) struct Page {
    text: String,
    style: Style,
}

impl Page {
    pub fn new(style: Style) -> Page {
        Page {
            text: String::new(),
            style,
        }
    }

    pub fn line(&mut self, text: impl AsRef<str>) {
        self.text += &plain(text.as_ref());
        self.text.push('\n');
    }

    pub fn into_text(self) -> String {
        self.text
    }

    pub fn notes(&mut self, notes: &[String]) {
        notes
            .iter()
            .for_each(|note| self.heading(Severity::Note, "", note));
    }

    pub fn heading(&mut self, severity: Severity, label: &str, text: &str) {
        let colour = match severity {
            Severity::Error => 31,
            Severity::Warning => 33,
            Severity::Note => 36,
        };
        let label = format!("{}{label}", word(severity));
        self.text += &if self.style.colour {
            format!("\x1b[1;{colour}m{label}\x1b[0m")
        } else {
            label
        };
        self.line(format!(": {text}"));
    }

    pub fn list(&mut self, prefix: &str, items: impl ExactSizeIterator<Item = String>) {
        self.start_of_list(prefix, items.len(), items);
    }

    fn start_of_list(&mut self, prefix: &str, length: usize, items: impl Iterator<Item = String>) {
        let left_out = if self.style.all {
            0
        } else {
            length.saturating_sub(SHOWN)
        };
        let shown = length - left_out;
        items
            .take(shown)
            .for_each(|item| self.line(format!("{prefix}{item}")));
        if left_out > 0 {
            self.line(format!(
                "{prefix}and {} more; --all lists them",
                grouped(left_out)
            ));
        }
    }

    pub fn finding(&mut self, finding: &Finding) {
        self.heading(
            finding.severity,
            &format!("[{}]", word(finding.kind)),
            &finding.message,
        );
        match &finding.rule {
            Some(rule) => {
                self.line(format!("  --> {}, table {}", rule.switch, rule.table));
                self.line(format!("   |  {}", flow(rule)));
            }
            None if finding.link.is_empty() => self.line(format!("  --> {}", finding.switch)),
            None => self.line(format!("  --> {}", finding.link.join(" - "))),
        }
        self.list("   = related:   ", finding.related.iter().map(placed));
        let packet = if finding.link.is_empty() {
            finding.packet.as_str()
        } else {
            ""
        };
        let effect = if finding.cycle.is_empty() {
            word(finding.effect)
        } else {
            format!("loop, entering at {}", finding.cycle.join(", "))
        };
        let facts = [
            ("traffic:", finding.traffic.as_str()),
            ("packet:", packet),
            ("expected:", &finding.expected),
            ("observed:", &finding.observed),
            ("effect:", &effect),
            ("reproduce:", &finding.reproduce),
        ];
        facts
            .iter()
            .filter(|(_, fact)| !fact.is_empty())
            .for_each(|(label, fact)| self.line(format!("   = {label:<10} {fact}")));
        self.line("");
    }

    fn unverified(&mut self, unverified: &[Unverified]) {
        let mut groups: BTreeMap<_, Vec<&Rule>> = BTreeMap::new();
        unverified.iter().for_each(|entry| {
            groups
                .entry((entry.reason, &entry.detail))
                .or_default()
                .push(&entry.rule)
        });
        for ((reason, detail), rules) in groups {
            let each = if rules.len() > 1 { "each " } else { "" };
            self.heading(
                Severity::Note,
                &format!("[{}]", word(reason)),
                &format!(
                    "{} unverified, {each}because {detail}",
                    count(rules.len(), "rule")
                ),
            );
            self.list("   |  ", rules.into_iter().map(placed));
            self.line("");
        }
    }
}

impl Report {
    pub(crate) fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        self.findings
            .iter()
            .for_each(|finding| page.finding(finding));
        page.unverified(&self.unverified);
        page.notes(&self.notes);
        for alike in self
            .unfinished
            .chunk_by(|a, b| a.cause.to_string() == b.cause.to_string())
        {
            page.heading(
                Severity::Error,
                "[unfinished]",
                &format!(
                    "not finished on {}: {}",
                    count(alike.len(), "switch"),
                    alike[0].cause
                ),
            );
            page.list(
                "   |  ",
                alike.iter().map(|unfinished| unfinished.switch.clone()),
            );
            page.line("");
        }
        let (summary, times) = (&self.summary, &self.timings_ms);
        page.line(format!(
            "{} on {}: {} verified, {} faulty, {} unverified; {} ({}, {:.1} s)",
            count(summary.rules, "rule"),
            count(summary.switches, "switch"),
            grouped(summary.verified),
            grouped(summary.faulty),
            grouped(summary.unverified),
            count(self.findings.len(), "finding"),
            count(summary.probes, "probe"),
            (times.fetch + times.plan + times.install + times.probe) as f64 / 1000.0,
        ));
        page.text
    }
}

impl Plan {
    pub(crate) fn text(&self, style: Style) -> String {
        let mut page = Page::new(style);
        page.line("probes:");
        let probes = self.probes.iter().map(|probe| {
            let tested = probe
                .rules
                .last()
                .map_or_else(|| "the table miss".into(), flow);
            let tested = if probe.path.len() > 1 {
                format!(
                    "{} at {}",
                    count(probe.rules.len(), "rule"),
                    probe.path.join(", ")
                )
            } else {
                tested
            };
            format!("{}: {}  tests  {tested}", probe.switch, probe.packet)
        });
        page.start_of_list("   |  ", self.summary.probes, probes);
        page.line("");
        if !self.catch_rules.is_empty() {
            page.line("catch rules:");
            page.list("   |  ", self.catch_rules.iter().map(placed));
            page.line("");
        }
        page.unverified(&self.unverified);
        let summary = &self.summary;
        page.line(format!(
            "{} on {}: {} to be probed, {} unverified; {}, {}",
            count(summary.rules, "rule"),
            count(summary.switches, "switch"),
            grouped(summary.verified),
            grouped(summary.unverified),
            count(summary.probes, "probe"),
            count(summary.catch_rules, "catch rule"),
        ));
        page.text
    }
}
