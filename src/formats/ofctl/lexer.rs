//! Cuts a line into `key=value`, `key:value` and `key(value)` items.

use std::borrow::Cow;

use crate::error::Error;

pub(super) type Parsed<'a, T> = Result<T, SyntaxError<'a>>;

/// What is wrong in a line, and where.
#[derive(Debug)]
pub(crate) struct SyntaxError<'a> {
    /// The part of the line that is wrong. This must be a slice of the line itself, because its
    /// address gives the column.
    place: &'a str,
    pub cause: String,
}

impl<'a> SyntaxError<'a> {
    pub(super) fn new(place: &'a str, cause: impl Into<String>) -> SyntaxError<'a> {
        SyntaxError {
            place,
            cause: cause.into(),
        }
    }

    /// Returns the column of the error in its line, counted from 1.
    pub(super) fn column(&self, line: &str) -> usize {
        let offset = self
            .place
            .as_ptr()
            .addr()
            .saturating_sub(line.as_ptr().addr());
        let before = line.get(..offset).unwrap_or_default();
        before.chars().count() + 1
    }

    /// Turns this into an error about `text`, which the user gave as an argument.
    pub(super) fn in_argument(&self, text: &str) -> Error {
        let column = self.column(text);
        Error::input(format!("{text:?}, column {column}: {}", self.cause))
    }
}

pub(super) struct Item<'a> {
    /// The key in lower case.
    pub key: Cow<'a, str>,
    /// The value, which is empty for a bare word.
    pub value: &'a str,
    /// The item as it was written.
    pub whole: &'a str,
}

impl<'a> Item<'a> {
    /// Parses the value with `parse`. An error names the key, and points at the value.
    pub fn parse_value<T>(
        &self,
        parse: impl FnOnce(&'a str) -> Result<T, String>,
    ) -> Parsed<'a, T> {
        parse(self.value)
            .map_err(|cause| SyntaxError::new(self.value, format!("{}: {cause}", self.key)))
    }
}

fn is_separator(character: char) -> bool {
    character == ',' || character.is_whitespace()
}

/// Takes the next item off the front of `rest`.
pub(super) fn next_item<'a>(rest: &mut &'a str) -> Parsed<'a, Option<Item<'a>>> {
    let text = rest.trim_start_matches(is_separator);
    if text.is_empty() {
        return Ok(None);
    }
    let (whole, after_item) = text.split_at(item_length(text)?);
    *rest = after_item;

    let key_length = whole.find(['=', ':', '(']).unwrap_or(whole.len());
    let (key, after_key) = whole.split_at(key_length);
    let value = match after_key.strip_prefix('(') {
        Some(inner) => inner.strip_suffix(')').unwrap_or(inner),
        None => after_key.get(1..).unwrap_or(after_key),
    };
    // Most keys are in lower case already, and need no copy.
    let key = if key.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Cow::Owned(key.to_ascii_lowercase())
    } else {
        Cow::Borrowed(key)
    };
    Ok(Some(Item { key, value, whole }))
}

/// Returns the length of the text up to the first separator outside of brackets and quotes.
fn item_length(text: &str) -> Parsed<'_, usize> {
    let mut depth = 0usize;
    let mut is_quoted = false;
    for (offset, character) in text.char_indices() {
        match character {
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '(' => depth += 1,
            ')' if depth == 0 => {
                return Err(SyntaxError::new(&text[offset..], "this `)` closes nothing"));
            }
            ')' => depth -= 1,
            _ if depth == 0 && is_separator(character) => return Ok(offset),
            _ => {}
        }
    }
    if is_quoted {
        return Err(SyntaxError::new(text, "a `\"` is never closed"));
    }
    if depth > 0 {
        return Err(SyntaxError::new(text, "a `(` is never closed"));
    }
    Ok(text.len())
}

/// Returns a line up to the first `#` that is not inside quotes.
pub(crate) fn without_comment(line: &str) -> &str {
    for (offset, _) in line.match_indices('#') {
        let before = &line[..offset];
        if before.matches('"').count().is_multiple_of(2) {
            return before;
        }
    }
    line
}

/// Returns whether the text contains an ASCII word, in any letter case.
pub(super) fn contains(text: &str, word: &str) -> bool {
    find(text, word).is_some()
}

/// Returns the text before an ASCII word in any letter case, and the text after it. If the word is
/// not there, returns the whole text and `None`.
pub(super) fn split_at_word<'a>(text: &'a str, word: &str) -> (&'a str, Option<&'a str>) {
    match find(text, word) {
        Some(offset) => (&text[..offset], Some(&text[offset + word.len()..])),
        None => (text, None),
    }
}

fn find(text: &str, word: &str) -> Option<usize> {
    let first = *word.as_bytes().first()?;
    let mut candidates = memchr::memchr2_iter(
        first.to_ascii_lowercase(),
        first.to_ascii_uppercase(),
        text.as_bytes(),
    );
    candidates.find(|&offset| strip_prefix(&text[offset..], word).is_some())
}

/// Strips an ASCII prefix in any letter case.
pub(super) fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}
