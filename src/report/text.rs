//! Lays out text for a person. Findings look like a compiler's diagnostics.

use std::collections::BTreeMap;

use super::Unverified;
use super::words::{count, flow, flow_with_switch, grouped, plain, word};
use crate::finding::{Finding, Rule, Severity};

/// How many items of a long list are shown, unless the user asks for all.
pub(crate) const SHOWN: usize = 5;

/// The options that change how text looks.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub colour: bool,
    /// Whether lists are shown in full, however long they are.
    pub all: bool,
}

impl Style {
    /// Returns how many items of a list are shown, if `limit` applies without `--all`.
    pub(super) fn shown(self, length: usize, limit: usize) -> usize {
        if self.all { length } else { length.min(limit) }
    }
}

/// Lines of output. Control characters in the text are replaced.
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
        for note in notes {
            self.heading(Severity::Note, "", note);
        }
    }

    /// Writes a line such as `error[loop]: text`, where `[loop]` is the label.
    pub fn heading(&mut self, severity: Severity, label: &str, text: &str) {
        const RED: u8 = 31;
        const YELLOW: u8 = 33;
        const CYAN: u8 = 36;
        let colour = match severity {
            Severity::Error => RED,
            Severity::Warning => YELLOW,
            Severity::Note => CYAN,
        };
        let label = format!("{}{label}", word(severity));
        if self.style.colour {
            self.text += &format!("\x1b[1;{colour}m{label}\x1b[0m");
        } else {
            self.text += &label;
        }
        self.line(format!(": {text}"));
    }

    /// Writes one line for each item, and shortens a long list.
    pub fn list(&mut self, prefix: &str, items: impl ExactSizeIterator<Item = String>) {
        self.start_of_list(prefix, items.len(), items);
    }

    /// Does the same for a list of `length` items, of which `items` may yield only the first.
    pub fn start_of_list(
        &mut self,
        prefix: &str,
        length: usize,
        items: impl Iterator<Item = String>,
    ) {
        let shown = self.style.shown(length, SHOWN);
        for item in items.take(shown) {
            self.line(format!("{prefix}{item}"));
        }
        if shown < length {
            let left_out = grouped(length - shown);
            self.line(format!("{prefix}and {left_out} more; --all lists them"));
        }
    }

    pub fn findings(&mut self, findings: &[Finding]) {
        for finding in findings {
            self.finding(finding);
        }
    }

    fn finding(&mut self, finding: &Finding) {
        let label = format!("[{}]", word(finding.kind));
        self.heading(finding.severity, &label, &finding.message);
        match &finding.rule {
            Some(rule) => {
                self.line(format!("  --> {}, table {}", rule.switch, rule.table));
                self.line(format!("   |  {}", flow(rule)));
            }
            None if finding.link.is_empty() => self.line(format!("  --> {}", finding.switch)),
            None => self.line(format!("  --> {}", finding.link.join(" - "))),
        }
        self.list(
            "   = related:   ",
            finding.related.iter().map(flow_with_switch),
        );
        self.fact("traffic:", &finding.traffic);
        if finding.link.is_empty() {
            self.fact("packet:", &finding.packet);
        }
        self.fact("expected:", &finding.expected);
        self.fact("observed:", &finding.observed);
        if finding.cycle.is_empty() {
            self.fact("effect:", &word(finding.effect));
        } else {
            self.fact(
                "effect:",
                &format!("loop, entering at {}", finding.cycle.join(", ")),
            );
        }
        self.fact("reproduce:", &finding.reproduce);
        self.line("");
    }

    fn fact(&mut self, label: &str, text: &str) {
        if !text.is_empty() {
            self.line(format!("   = {label:<10} {text}"));
        }
    }

    /// Lists unverified rules, grouped by their reasons.
    pub fn unverified(&mut self, unverified: &[Unverified]) {
        let mut groups: BTreeMap<_, Vec<&Rule>> = BTreeMap::new();
        for entry in unverified {
            groups
                .entry((entry.reason, &entry.detail))
                .or_default()
                .push(&entry.rule);
        }
        for ((reason, detail), rules) in groups {
            let each = if rules.len() > 1 { "each " } else { "" };
            let number = count(rules.len(), "rule");
            let heading = format!("{number} unverified, {each}because {detail}");
            self.heading(Severity::Note, &format!("[{}]", word(reason)), &heading);
            self.list("   |  ", rules.into_iter().map(flow_with_switch));
            self.line("");
        }
    }
}
