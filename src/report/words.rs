//! How every report writes its version, numbers, names and rules.

use serde::Serialize;

use crate::finding::Rule;

/// The `version` of every JSON report.
pub(super) const FORMAT_VERSION: u32 = 1;

/// Writes a number with its noun, as in `1 rule` and `3,840 rules`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", grouped(number))
}

/// Writes a number with commas between the thousands.
pub(super) fn grouped(number: usize) -> String {
    indicatif::HumanCount(number as u64).to_string()
}

/// Replaces control characters, so that a terminal does not act on text from the network.
pub(crate) fn plain(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Returns the name that an enum's variant has in JSON.
pub(crate) fn word(value: impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(name)) => name,
        _ => String::new(),
    }
}

/// Writes a rule in ovs-ofctl syntax, without its table.
pub(super) fn flow(rule: &Rule) -> String {
    let mut text = String::new();
    if rule.cookie != "0x0" {
        text += &format!("cookie={},", rule.cookie);
    }
    text += &format!("priority={}", rule.priority);
    if !rule.matches.is_empty() {
        text += &format!(",{}", rule.matches);
    }
    text + " actions=" + &rule.actions
}

/// Writes a rule with its switch and its table.
pub(super) fn flow_with_switch(rule: &Rule) -> String {
    format!("{}: table={},{}", rule.switch, rule.table, flow(rule))
}
