//! Parses a whole file of flows and groups, which may have been pasted from a terminal.

use super::lexer::{self, Parsed, SyntaxError};
use super::ports::PortNames;
use super::{flow, group};
use crate::error::{Error, Result};
use crate::model::{Group, MAX_RULES, Rule};

/// An OpenFlow message has at most 64 KiB, and its text is a few times that.
const MAX_LINE_BYTES: usize = 1 << 20;

/// What a file of flows, of groups, or of both holds.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Tables {
    pub rules: Vec<Rule>,
    /// Each group with its id.
    pub groups: Vec<(u32, Group)>,
}

/// Parses the text of a file. `origin` names the file in errors.
pub(crate) fn parse(text: &str, origin: &str, ports: &mut PortNames) -> Result<Tables> {
    if estimate_rules(text) > MAX_RULES {
        return Err(Error::input(format!(
            "{origin}: it has more than the limit of {MAX_RULES} rules for one switch"
        )));
    }
    let mut tables = Tables::default();
    for (line, number) in text.lines().zip(1..) {
        if let Err(error) = parse_line(line, ports, &mut tables)
            && !is_shell_prompt(line)
        {
            let column = error.column(line);
            return Err(Error::input(format!(
                "{origin}:{number}:{column}: {}",
                error.cause
            )));
        }
    }
    Ok(tables)
}

/// Returns an upper bound on the number of rules in a text, without parsing them.
pub(crate) fn estimate_rules(text: &str) -> usize {
    text.lines()
        .filter(|line| !line.trim_start().starts_with('#') && line.contains('='))
        .count()
}

fn parse_line<'a>(line: &'a str, ports: &mut PortNames, tables: &mut Tables) -> Parsed<'a, ()> {
    let content = lexer::without_comment(without_reply_header(line));
    if content.trim().is_empty() {
        return Ok(());
    }
    if content.len() > MAX_LINE_BYTES {
        let cause = format!("the line is longer than the limit of {MAX_LINE_BYTES} bytes");
        return Err(SyntaxError::new(content, cause));
    }
    if lexer::contains(content, "group_id=") {
        tables.groups.push(group::parse(content, ports)?);
    } else {
        tables.rules.push(flow::parse(content, ports)?);
    }
    Ok(())
}

/// Drops a header such as `OFPST_FLOW reply (OF1.3) (xid=0x2): flags=[more]`.
fn without_reply_header(line: &str) -> &str {
    let has_header =
        lexer::contains(line, "ST_FLOW reply") || lexer::contains(line, "ST_GROUP_DESC reply");
    if has_header && let Some((_, rest)) = line.split_once("):") {
        let rest = rest.trim_start();
        return lexer::strip_prefix(rest, "flags=[more]").unwrap_or(rest);
    }
    line
}

/// Returns whether a line is a pasted command, or the bare prompt after its output. A line that
/// holds a rule never is.
fn is_shell_prompt(line: &str) -> bool {
    if lexer::contains(line, "actions=") {
        return false;
    }
    let is_command = ["dump-flows", "dump-groups", "[sudo]"]
        .iter()
        .any(|word| lexer::contains(line, word));
    let is_bare_prompt = !line.contains('=') && line.trim_end().ends_with(['$', '#', '>', '%']);
    is_command || is_bare_prompt
}
