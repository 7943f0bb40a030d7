//! A composition of policy files: `nat.flows >> (lb.flows + monitor.flows) |> default.flows`.

use crate::error::{Error, Result};

const MAX_OPERANDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Override,
    Parallel,
    Sequential,
}

/// From the loosest to the tightest.
const OPERATORS: [(&str, Operator); 3] = [
    ("|>", Operator::Override),
    ("+", Operator::Parallel),
    (">>", Operator::Sequential),
];

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expression {
    /// A place in the list of files.
    File(usize),
    Of(Operator, Box<[Expression; 2]>),
}

/// The expression, and the files that it names.
pub(crate) fn parse(text: &str) -> Result<(Expression, Vec<&str>)> {
    let mut parser = Parser {
        rest: text,
        files: Vec::new(),
        operands: 0,
    };
    let parsed = parser.level(0).and_then(|whole| {
        if parser.rest.trim().is_empty() {
            Ok(whole)
        } else {
            Err("expected `>>`, `+` or `|>`")
        }
    });
    let column = text[..text.len() - parser.rest.trim_start().len()]
        .chars()
        .count()
        + 1;
    parsed
        .map(|whole| (whole, parser.files))
        .map_err(|cause| Error::input(format!("the expression, column {column}: {cause}")))
}

struct Parser<'t> {
    rest: &'t str,
    files: Vec<&'t str>,
    operands: usize,
}

impl Parser<'_> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest
            .trim_start()
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn level(&mut self, level: usize) -> Result<Expression, &'static str> {
        let Some(&(token, operator)) = OPERATORS.get(level) else {
            return self.operand();
        };
        let mut left = self.level(level + 1)?;
        while self.eat(token) {
            left = Expression::Of(operator, Box::new([left, self.level(level + 1)?]));
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Expression, &'static str> {
        self.operands += 1;
        if self.operands > MAX_OPERANDS {
            return Err("too many files and brackets");
        }
        if self.eat("(") {
            return self.level(0).and_then(|inner| {
                if self.eat(")") {
                    Ok(inner)
                } else {
                    Err("expected `)`")
                }
            });
        }
        let (name, rest) = if self.eat("\"") {
            self.rest.split_once('"').ok_or("the quote is not closed")?
        } else {
            let rest = self.rest.trim_start();
            rest.split_at(
                rest.find(|next: char| next.is_whitespace() || "()+>|".contains(next))
                    .unwrap_or(rest.len()),
            )
        };
        if name.is_empty() {
            return Err("expected a file's name or `(`");
        }
        self.rest = rest;
        let known = self.files.iter().position(|&other| other == name);
        self.files.extend(known.is_none().then_some(name));
        Ok(Expression::File(known.unwrap_or(self.files.len() - 1)))
    }
}
