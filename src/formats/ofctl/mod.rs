//! The syntax of `ovs-ofctl`: what `add-flows` and `add-groups` load, and what the dumps print.

mod actions;
mod file;
mod flow;
mod group;
mod keywords;
mod lexer;
mod matches;
mod number;
pub(crate) mod opaque;
mod ports;
mod print_match;
mod print_rule;
mod printer;
mod selector;
#[cfg(test)]
mod tests;
mod value;

pub(super) use file::estimate_rules;
pub(crate) use file::parse;
pub(crate) use flow::{parse_actions, parse_flow, parse_packets};
pub(super) use lexer::without_comment;
pub(super) use matches::MatchBuilder;
pub(super) use number::integer;
pub(crate) use ports::PortNames;
pub(crate) use printer::Printer;
pub(crate) use selector::Selector;
pub(super) use value::masked;
