//! What the readers of TOML files have in common.

use std::path::Path;

use serde::de::DeserializeOwned;
use toml::{Spanned, Value};

use super::text;
use crate::error::{Error, Result};

/// A byte offset, and what is wrong there.
pub(crate) type Mistake = (usize, String);

pub(crate) fn load<T>(path: &Path, parse: impl Fn(&str) -> Result<T, Mistake>) -> Result<T> {
    let text = text::read(path)?;
    parse(&text).map_err(|(offset, cause)| {
        text::error_at(&path.display().to_string(), &text, offset, &cause)
    })
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Mistake> {
    if let Some(offset) = text.find(char::REPLACEMENT_CHARACTER) {
        return Err((offset, "this is not UTF-8; save the file as UTF-8".into()));
    }
    toml::from_str(text).map_err(|error| {
        (
            error.span().map_or(0, |span| span.start),
            error.message().to_owned(),
        )
    })
}

/// Reads a value that is one name, or a list of them.
pub(crate) fn each<T>(
    names: Option<&Spanned<Value>>,
    read: impl Fn(&str) -> Result<T>,
) -> Result<Vec<T>, Mistake> {
    let Some(names) = names else {
        return Ok(Vec::new());
    };
    let list = names
        .get_ref()
        .as_array()
        .map_or(std::slice::from_ref(names.get_ref()), Vec::as_slice);
    let one = |name: &Value| match name {
        Value::String(name) => read(name.trim()),
        Value::Integer(dpid) => read(&dpid.to_string()),
        _ => Err(Error::input("expected a name in quotes, or a list of them")),
    };
    let read = if list.is_empty() {
        Err(Error::input("the list is empty"))
    } else {
        list.iter().map(one).collect()
    };
    read.map_err(|error| (names.span().start, error.to_string()))
}
