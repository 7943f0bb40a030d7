//! Parses one flow: its attributes, its match and its actions.

use super::actions::parse_instructions;
use super::keywords::FLOW_FLAGS;
use super::lexer::{self, Item, Parsed, SyntaxError};
use super::matches::MatchBuilder;
use super::number::integer;
use super::ports::PortNames;
use super::selector::Selector;
use crate::error::{Error, Result};
use crate::header::Cube;
use crate::model::{Cookie, Instructions, Priority, Rule, RuleKey, TableId};

/// What a dump prints about a rule besides the rule itself. These attributes are ignored.
const STATISTICS: [&str; 10] = [
    "duration",
    "duration_sec",
    "duration_nsec",
    "n_packets",
    "n_bytes",
    "n_offload_packets",
    "n_offload_bytes",
    "idle_age",
    "hard_age",
    "importance",
];

/// Parses one whole flow that was given as an argument.
pub(crate) fn parse_flow(text: &str, ports: &mut PortNames) -> Result<Rule> {
    parse(text, ports).map_err(|error| error.in_argument(text))
}

/// Parses what follows `actions=`, for a rule with this key.
pub(crate) fn parse_actions(
    text: &str,
    key: &RuleKey,
    ports: &mut PortNames,
) -> Result<Instructions> {
    let actions = text.strip_prefix("actions=").unwrap_or(text);
    parse_instructions(actions, &key.matches.cube, ports).map_err(|error| error.in_argument(text))
}

/// Parses a packet, or a set of packets: a match and nothing else.
pub(crate) fn parse_packets(text: &str) -> Result<Cube> {
    let selector = Selector::parse(text, &mut PortNames::default())?;
    let is_rule = selector.table.is_some()
        || selector.priority.is_some()
        || selector.cookie_mask != 0
        || lexer::contains(text, "actions=");
    if is_rule {
        return Err(Error::input(format!(
            "{text:?} is a rule; a packet has only header fields"
        )));
    }
    let matches = selector.rule.key.matches;
    if let Some(condition) = matches.opaque.first() {
        return Err(Error::input(format!(
            "a packet cannot be given {condition}"
        )));
    }
    Ok(matches.cube)
}

impl Selector {
    /// Parses a flow and ignores any actions, so that a line of a dump can be used as it is.
    pub fn parse(text: &str, ports: &mut PortNames) -> Result<Selector> {
        let (head, _) = split_actions(text);
        parse_head(head, ports).map_err(|error| error.in_argument(text))
    }
}

pub(super) fn parse<'a>(line: &'a str, ports: &mut PortNames) -> Parsed<'a, Rule> {
    let (head, actions) = split_actions(line);
    let mut rule = parse_head(head, ports)?.rule;
    let Some(actions) = actions else {
        let end_of_line = &line[line.trim_end().len()..];
        return Err(SyntaxError::new(end_of_line, "the flow has no `actions=`"));
    };
    rule.instructions = parse_instructions(actions, rule.cube(), ports)?;
    let table = rule.key.table;
    if let Some(goto) = rule.instructions.goto
        && goto <= table
    {
        let cause = format!("goto_table must lead to a later table, not from {table} to {goto}");
        return Err(SyntaxError::new(actions, cause));
    }
    Ok(rule)
}

/// Returns the text before `actions=`, and the text after it if it is there.
fn split_actions(line: &str) -> (&str, Option<&str>) {
    match lexer::split_at_word(line, "actions=") {
        (_, None) => lexer::split_at_word(line, "action="),
        split => split,
    }
}

/// Parses all that comes before the actions.
fn parse_head<'a>(mut rest: &'a str, ports: &mut PortNames) -> Parsed<'a, Selector> {
    let mut selector = Selector::default();
    let mut matches = MatchBuilder::default();
    while let Some(item) = lexer::next_item(&mut rest)? {
        if set_attribute(&mut selector, &item)? {
            continue;
        }
        let key = &*item.key;
        let is_known = item.parse_value(|text| matches.add(key, text, item.whole, ports))?;
        if !is_known {
            return Err(SyntaxError::new(
                item.whole,
                format!("unknown field `{key}`"),
            ));
        }
    }
    let key = &mut selector.rule.key;
    key.matches = matches.finish(ports)?;
    key.table = selector.table.unwrap_or(TableId::FIRST);
    key.priority = selector.priority.unwrap_or(Priority::DEFAULT);
    Ok(selector)
}

/// Stores an attribute of the flow. Returns false if the item is not an attribute.
fn set_attribute<'a>(selector: &mut Selector, item: &Item<'a>) -> Parsed<'a, bool> {
    let rule = &mut selector.rule;
    match &*item.key {
        "table" | "table_id" => selector.table = Some(TableId(item.parse_value(integer)?)),
        "priority" => selector.priority = Some(Priority(item.parse_value(integer)?)),
        "cookie" => (rule.cookie, selector.cookie_mask) = item.parse_value(parse_cookie)?,
        "idle_timeout" => rule.idle_timeout = item.parse_value(integer)?,
        "hard_timeout" => rule.hard_timeout = item.parse_value(integer)?,
        "add" => {}
        key if STATISTICS.contains(&key) => {}
        key => match FLOW_FLAGS.iter().position(|&flag| flag == key) {
            Some(bit) => rule.flags |= 1 << bit,
            None => return Ok(false),
        },
    }
    Ok(true)
}

/// Parses `VALUE` or `VALUE/MASK`. A mask of `-1` means all bits.
fn parse_cookie(text: &str) -> Result<(Cookie, u64), String> {
    let (value, mask) = text.split_once('/').unwrap_or((text, "-1"));
    let cookie = Cookie(integer(value)?);
    let mask = if mask == "-1" {
        u64::MAX
    } else {
        integer(mask)?
    };
    Ok((cookie, mask))
}
