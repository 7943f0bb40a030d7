//! One flow: attributes, match and actions.

use super::lexer::{self, Mistake, Parsed};
use super::{MatchBuilder, PortNames, Selector, actions, integer};
use crate::model::{Cookie, Priority, Rule, TableId};

/// Flow flags, in the order of their `OFPFF_*` bits.
pub(super) const FLAGS: [&str; 5] = [
    "send_flow_rem",
    "check_overlap",
    "reset_counts",
    "no_packet_counts",
    "no_byte_counts",
];

/// What a dump says about a rule that is no part of the rule.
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

pub(super) fn parse<'a>(line: &'a str, ports: &mut PortNames) -> Parsed<'a, Rule> {
    let (head, actions) = split_actions(line);
    let mut rule = parse_head(head, ports)?.rule;
    let end = &line[line.trim_end().len()..];
    let actions = actions.ok_or_else(|| Mistake::new(end, "the flow has no `actions=`"))?;
    rule.instructions = actions::instructions(actions, rule.cube(), ports)?;
    if let Some(goto) = rule
        .instructions
        .goto
        .filter(|&goto| goto <= rule.key.table)
    {
        let cause = format!(
            "goto_table must lead to a later table, not from {} to {goto}",
            rule.key.table
        );
        return Err(Mistake::new(actions, cause));
    }
    Ok(rule)
}

/// Any actions are passed over, so that a line of a dump serves as it is.
pub(super) fn parse_selector<'a>(line: &'a str, ports: &mut PortNames) -> Parsed<'a, Selector> {
    parse_head(split_actions(line).0, ports)
}

fn split_actions(line: &str) -> (&str, Option<&str>) {
    let split = ["actions=", "action="]
        .iter()
        .find_map(|word| lexer::find(line, word).map(|at| (at, word.len())));
    split.map_or((line, None), |(at, length)| {
        (&line[..at], Some(&line[at + length..]))
    })
}

fn parse_head<'a>(mut rest: &'a str, ports: &mut PortNames) -> Parsed<'a, Selector> {
    let mut selector = Selector {
        table: None,
        priority: None,
        cookie_mask: 0,
        rule: Rule::default(),
    };
    let rule = &mut selector.rule;
    let mut matches = MatchBuilder::default();
    while let Some(item) = lexer::next_item(&mut rest)? {
        match &*item.key {
            "table" | "table_id" => selector.table = Some(TableId(item.read(integer)?)),
            "priority" => selector.priority = Some(Priority(item.read(integer)?)),
            "cookie" => {
                let (value, mask) = item.value.split_once('/').unwrap_or((item.value, "-1"));
                rule.cookie = Cookie(item.read(|_| integer(value))?);
                selector.cookie_mask = if mask == "-1" {
                    u64::MAX
                } else {
                    item.read(|_| integer(mask))?
                };
            }
            "idle_timeout" => rule.idle_timeout = item.read(integer)?,
            "hard_timeout" => rule.hard_timeout = item.read(integer)?,
            "add" => {}
            key if STATISTICS.contains(&key) => {}
            key => match FLAGS.iter().position(|&flag| flag == key) {
                Some(bit) => rule.flags |= 1 << bit,
                None if item.read(|text| matches.add(key, text, item.whole, ports))? => {}
                None => return Err(Mistake::new(item.whole, format!("unknown field `{key}`"))),
            },
        }
    }
    rule.key.matches = matches
        .finish(ports)
        .map_err(|(at, cause)| Mistake::new(at, cause))?;
    rule.key.table = selector.table.unwrap_or(TableId::FIRST);
    rule.key.priority = selector.priority.unwrap_or(Priority::DEFAULT);
    Ok(selector)
}
