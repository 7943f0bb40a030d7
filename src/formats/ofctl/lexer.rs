//! Cuts a line into `key=value`, `key:value` and `key(value)` items.

use std::borrow::Cow;

pub(super) type Parsed<'a, T> = Result<T, Mistake<'a>>;

/// What is wrong, and the piece of the line it is about.
#[derive(Debug)]
pub(super) struct Mistake<'a> {
    pub at: &'a str,
    pub cause: String,
}

impl<'a> Mistake<'a> {
    pub fn new(at: &'a str, cause: impl Into<String>) -> Mistake<'a> {
        Mistake {
            at,
            cause: cause.into(),
        }
    }

    /// The column, from 1, within the line that `at` was cut from.
    pub fn column(&self, line: &str) -> usize {
        let offset = (self.at.as_ptr() as usize).saturating_sub(line.as_ptr() as usize);
        line.get(..offset)
            .map_or(0, |before| before.chars().count())
            + 1
    }
}

pub(super) struct Item<'a> {
    /// In lower case.
    pub key: Cow<'a, str>,
    pub value: &'a str,
    pub whole: &'a str,
}

impl<'a> Item<'a> {
    /// Reads the value, placing any error at it.
    pub fn read<T>(&self, reader: impl FnOnce(&'a str) -> Result<T, String>) -> Parsed<'a, T> {
        reader(self.value)
            .map_err(|cause| Mistake::new(self.value, format!("{}: {cause}", self.key)))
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
    let whole;
    (whole, *rest) = text.split_at(item_length(text)?);
    let (key, tail) = whole.split_at(whole.find(['=', ':', '(']).unwrap_or(whole.len()));
    let value = match tail.strip_prefix('(') {
        Some(inner) => inner.strip_suffix(')').unwrap_or(inner),
        None => tail.get(1..).unwrap_or(tail),
    };
    let has_capitals = key.bytes().any(|byte| byte.is_ascii_uppercase());
    let key = if has_capitals {
        key.to_ascii_lowercase().into()
    } else {
        key.into()
    };
    Ok(Some(Item { key, value, whole }))
}

fn item_length(text: &str) -> Parsed<'_, usize> {
    let (mut depth, mut quoted) = (0usize, false);
    for (at, character) in text.char_indices() {
        match character {
            '"' => quoted = !quoted,
            _ if quoted => {}
            '(' => depth += 1,
            ')' => {
                depth = depth
                    .checked_sub(1)
                    .ok_or_else(|| Mistake::new(&text[at..], "this `)` closes nothing"))?
            }
            _ if depth == 0 && is_separator(character) => return Ok(at),
            _ => {}
        }
    }
    match (quoted, depth) {
        (true, _) => Err(Mistake::new(text, "a `\"` is never closed")),
        (_, 1..) => Err(Mistake::new(text, "a `(` is never closed")),
        _ => Ok(text.len()),
    }
}

pub(crate) fn without_comment(line: &str) -> &str {
    let mut unquoted = line
        .match_indices('#')
        .filter(|&(at, _)| line[..at].matches('"').count().is_multiple_of(2));
    unquoted.next().map_or(line, |(at, _)| &line[..at])
}

/// Finds an ASCII word in any letter case.
pub(super) fn find(text: &str, word: &str) -> Option<usize> {
    let first = *word.as_bytes().first()?;
    let mut starts = memchr::memchr2_iter(
        first.to_ascii_lowercase(),
        first.to_ascii_uppercase(),
        text.as_bytes(),
    );
    starts.find(|&at| strip_prefix(&text[at..], word).is_some())
}

/// Strips an ASCII prefix in any letter case.
pub(super) fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len())
        .filter(|(head, _)| head.eq_ignore_ascii_case(prefix))
        .map(|(_, rest)| rest)
}
