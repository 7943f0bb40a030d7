//! Parses a composition of policy files, such as
//! `nat.flows >> (lb.flows + monitor.flows) |> default.flows`.

use crate::error::{Error, Result};

/// This also limits the depth of brackets, and so of the parser's recursion.
const MAX_OPERANDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Override,
    Parallel,
    Sequential,
}

/// The operators, from the one that binds most loosely to the one that binds most tightly.
const OPERATORS: [(&str, Operator); 3] = [
    ("|>", Operator::Override),
    ("+", Operator::Parallel),
    (">>", Operator::Sequential),
];

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expression {
    /// An index into the list of files.
    File(usize),
    /// An operator with its left and right operands.
    Of(Operator, Box<[Expression; 2]>),
}

/// Returns the expression, and the files that it names, each only once.
pub(crate) fn parse(text: &str) -> Result<(Expression, Vec<&str>)> {
    let mut parser = Parser {
        rest: text,
        files: Vec::new(),
        operands: 0,
    };
    match parser.whole_expression() {
        Ok(expression) => Ok((expression, parser.files)),
        Err(cause) => {
            let offset = text.len() - parser.rest.trim_start().len();
            let column = text[..offset].chars().count() + 1;
            Err(Error::input(format!(
                "the expression, column {column}: {cause}"
            )))
        }
    }
}

struct Parser<'t> {
    /// The text that has not been read yet.
    rest: &'t str,
    files: Vec<&'t str>,
    operands: usize,
}

impl<'t> Parser<'t> {
    /// Skips `token` if it comes next, and returns whether it did.
    fn accept(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(token) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn whole_expression(&mut self) -> Result<Expression, &'static str> {
        let expression = self.expression(&OPERATORS)?;
        if !self.rest.trim().is_empty() {
            return Err("expected `>>`, `+` or `|>`");
        }
        Ok(expression)
    }

    /// Reads an expression that uses only these operators outside of brackets.
    fn expression(&mut self, operators: &[(&str, Operator)]) -> Result<Expression, &'static str> {
        let Some((&(token, operator), tighter)) = operators.split_first() else {
            return self.operand();
        };
        let mut left = self.expression(tighter)?;
        while self.accept(token) {
            let right = self.expression(tighter)?;
            left = Expression::Of(operator, Box::new([left, right]));
        }
        Ok(left)
    }

    /// Reads a file's name, or an expression in brackets.
    fn operand(&mut self) -> Result<Expression, &'static str> {
        self.operands += 1;
        if self.operands > MAX_OPERANDS {
            return Err("too many files and brackets");
        }
        if self.accept("(") {
            let inner = self.expression(&OPERATORS)?;
            if !self.accept(")") {
                return Err("expected `)`");
            }
            return Ok(inner);
        }
        let name = self.file_name()?;
        if let Some(index) = self.files.iter().position(|&known| known == name) {
            return Ok(Expression::File(index));
        }
        self.files.push(name);
        Ok(Expression::File(self.files.len() - 1))
    }

    fn file_name(&mut self) -> Result<&'t str, &'static str> {
        let (name, rest) = if self.accept("\"") {
            self.rest.split_once('"').ok_or("the quote is not closed")?
        } else {
            let text = self.rest.trim_start();
            let end = text.find(|next: char| next.is_whitespace() || "()+>|".contains(next));
            text.split_at(end.unwrap_or(text.len()))
        };
        if name.is_empty() {
            return Err("expected a file's name or `(`");
        }
        self.rest = rest;
        Ok(name)
    }
}
