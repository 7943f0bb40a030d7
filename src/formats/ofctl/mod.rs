//! The syntax of `ovs-ofctl`: what `add-flows` and `add-groups` load, and the dumps print.

mod actions;
mod flow;
mod group;
mod lexer;
mod matches;
pub(crate) mod opaque;
mod ports;
mod print;
#[cfg(test)]
mod tests;
mod value;

pub(super) use lexer::without_comment;
pub(crate) use matches::MatchBuilder;
pub(crate) use ports::PortNames;
pub(crate) use print::Printer;
pub(crate) use value::{integer, masked};

use crate::error::{Error, Result};
use crate::header::Cube;
use crate::model::{Group, Instructions, MAX_RULES, Priority, Rule, RuleKey, TableId};
use lexer::Mistake;

/// An OpenFlow message has at most 64 KiB, and its text is a few times that.
const MAX_LINE: usize = 1 << 20;

/// What a file of flows, of groups, or of both holds.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Tables {
    pub rules: Vec<Rule>,
    pub groups: Vec<(u32, Group)>,
}

/// Reads a file. `origin` names it in errors.
pub(crate) fn parse(text: &str, origin: &str, ports: &mut PortNames) -> Result<Tables> {
    if count_rules(text) > MAX_RULES {
        return Err(Error::input(format!(
            "{origin}: it has more than the limit of {MAX_RULES} rules for one switch"
        )));
    }
    let mut tables = Tables::default();
    for (line, number) in text.lines().zip(1..) {
        let content = lexer::without_comment(after_reply_header(line));
        let outcome = match content.trim() {
            "" => Ok(()),
            _ if content.len() > MAX_LINE => Err(Mistake::new(
                content,
                format!("the line is longer than the limit of {MAX_LINE} bytes"),
            )),
            _ if lexer::find(content, "group_id=").is_some() => {
                group::parse(content, ports).map(|group| tables.groups.push(group))
            }
            _ => flow::parse(content, ports).map(|rule| tables.rules.push(rule)),
        };
        if let Some(mistake) = outcome.err().filter(|_| !is_shell_prompt(line)) {
            return Err(Error::input(format!(
                "{origin}:{number}:{}: {}",
                mistake.column(line),
                mistake.cause
            )));
        }
    }
    Ok(tables)
}

/// At least as many as the text has, without reading them.
pub(super) fn count_rules(text: &str) -> usize {
    text.lines()
        .filter(|line| !line.trim_start().starts_with('#') && line.contains('='))
        .count()
}

/// Reads one whole flow.
pub(crate) fn parse_flow(text: &str, ports: &mut PortNames) -> Result<Rule> {
    flow::parse(text, ports).map_err(|mistake| mistake.in_argument(text))
}

/// A flow without its actions, used to pick rules out.
#[derive(Clone, Debug)]
pub(crate) struct Selector {
    pub table: Option<TableId>,
    pub priority: Option<Priority>,
    /// Zero if no cookie was given.
    pub cookie_mask: u64,
    pub rule: Rule,
}

impl Selector {
    pub fn parse(text: &str, ports: &mut PortNames) -> Result<Selector> {
        flow::parse_selector(text, ports).map_err(|mistake| mistake.in_argument(text))
    }

    /// Whether the rule has the cookie, table and priority given, and matches nothing outside this.
    pub fn covers(&self, rule: &Rule) -> bool {
        (rule.cookie.0 ^ self.rule.cookie.0) & self.cookie_mask == 0
            && self.rule.cube().covers(rule.cube())
            && self
                .rule
                .key
                .matches
                .opaque
                .iter()
                .all(|condition| rule.key.matches.opaque.contains(condition))
            && self.is_at(&rule.key)
    }

    fn is_at(&self, key: &RuleKey) -> bool {
        self.table.is_none_or(|table| table == key.table)
            && self
                .priority
                .is_none_or(|priority| priority == key.priority)
    }

    /// Whether this names the rule: the same match, and the same table and priority if given.
    pub fn names(&self, key: &RuleKey) -> bool {
        key.matches == self.rule.key.matches && self.is_at(key)
    }
}

/// Reads a packet, or a set of them: a match and nothing else.
pub(crate) fn parse_packets(text: &str) -> Result<Cube> {
    let Selector {
        table,
        priority,
        cookie_mask,
        rule,
    } = Selector::parse(text, &mut PortNames::default())?;
    match rule.key.matches.opaque.first() {
        _ if table.is_some()
            || priority.is_some()
            || cookie_mask != 0
            || lexer::find(text, "actions=").is_some() =>
        {
            Err(Error::input(format!(
                "{text:?} is a rule; a packet has only header fields"
            )))
        }
        Some(condition) => Err(Error::input(format!(
            "a packet cannot be given {condition}"
        ))),
        None => Ok(rule.key.matches.cube),
    }
}

/// Reads what follows `actions=`, for a rule with this key.
pub(crate) fn parse_actions(
    text: &str,
    key: &RuleKey,
    ports: &mut PortNames,
) -> Result<Instructions> {
    let actions = text.strip_prefix("actions=").unwrap_or(text);
    actions::instructions(actions, &key.matches.cube, ports)
        .map_err(|mistake| mistake.in_argument(text))
}

/// Drops a header such as `OFPST_FLOW reply (OF1.3) (xid=0x2): flags=[more]`.
fn after_reply_header(line: &str) -> &str {
    let is_header = ["ST_FLOW reply", "ST_GROUP_DESC reply"]
        .iter()
        .any(|kind| lexer::find(line, kind).is_some());
    match line.split_once("):") {
        Some((_, rest)) if is_header => {
            let rest = rest.trim_start();
            lexer::strip_prefix(rest, "flags=[more]").unwrap_or(rest)
        }
        _ => line,
    }
}

/// A pasted command line, or the bare prompt after its output. Never a line that holds a rule.
fn is_shell_prompt(line: &str) -> bool {
    let holds = |word| lexer::find(line, word).is_some();
    let is_command = holds("dump-flows") || holds("dump-groups") || holds("[sudo]");
    let is_bare = !line.contains('=') && line.trim_end().ends_with(['$', '#', '>', '%']);
    !holds("actions=") && (is_command || is_bare)
}

impl Mistake<'_> {
    fn in_argument(&self, text: &str) -> Error {
        Error::input(format!(
            "{text:?}, column {}: {}",
            self.column(text),
            self.cause
        ))
    }
}
