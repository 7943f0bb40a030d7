//! What the readers of TOML files have in common.

use std::fmt::Display;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::{Spanned, Value};

use super::text;
use crate::error::{Error, Result};

/// What is wrong in a TOML file, and where.
#[derive(Debug)]
pub(crate) struct ParseError {
    /// The place, in bytes from the start of the file.
    pub offset: usize,
    pub cause: String,
}

impl ParseError {
    /// Makes an error at the place of a value.
    pub fn at<T>(value: &Spanned<T>, cause: impl Display) -> ParseError {
        ParseError {
            offset: value.span().start,
            cause: cause.to_string(),
        }
    }

    /// Makes an error that has no single place. It is reported at the start of the file.
    pub fn in_file(cause: impl Display) -> ParseError {
        ParseError {
            offset: 0,
            cause: cause.to_string(),
        }
    }

    /// Turns this into an error that names the file, the line and the column.
    pub(super) fn locate(self, path: &Path, text: &str) -> Error {
        let before = text.get(..self.offset).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        let start_of_line = before.rsplit('\n').next().unwrap_or_default();
        let column = start_of_line.chars().count() + 1;
        Error::input(format!(
            "{}:{line}:{column}: {}",
            path.display(),
            self.cause
        ))
    }
}

/// Reads a file, and hands its text to `parse`.
pub(crate) fn load<T>(path: &Path, parse: impl Fn(&str) -> Result<T, ParseError>) -> Result<T> {
    let text = text::read(path)?;
    parse(&text).map_err(|error| error.locate(path, &text))
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, ParseError> {
    if let Some(offset) = text.find(char::REPLACEMENT_CHARACTER) {
        let cause = "this is not UTF-8; save the file as UTF-8".into();
        return Err(ParseError { offset, cause });
    }
    toml::from_str(text).map_err(|error| ParseError {
        offset: error.span().map_or(0, |span| span.start),
        cause: error.message().to_owned(),
    })
}

/// Parses a value that is one string, or a list of them. A missing value gives an empty list.
pub(crate) fn parse_list<T>(
    value: Option<&Spanned<Value>>,
    parse_item: impl Fn(&str) -> Result<T>,
) -> Result<Vec<T>, ParseError> {
    let Some(value) = value else {
        return Ok(Vec::new());
    };
    let items = match value.get_ref() {
        Value::Array(items) => items.as_slice(),
        item => std::slice::from_ref(item),
    };
    if items.is_empty() {
        return Err(ParseError::at(value, "the list is empty"));
    }
    let mut list = Vec::new();
    for item in items {
        let parsed = match item {
            Value::String(text) => parse_item(text.trim()),
            // A datapath id needs no quotes.
            Value::Integer(number) => parse_item(&number.to_string()),
            _ => Err(Error::input("expected a name in quotes, or a list of them")),
        };
        list.push(parsed.map_err(|error| ParseError::at(value, error))?);
    }
    Ok(list)
}
