//! Turns a file's bytes into text, however an editor or a terminal saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::{Error, Result};

/// Some five million rules.
const MAX_BYTES: u64 = 256 << 20;

/// Reads a file, or with `-` standard input.
pub(crate) fn read(path: &Path) -> Result<String> {
    let too_large = || {
        Error::file(
            path,
            format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20),
        )
    };
    let source: Box<dyn Read> = match path.metadata() {
        _ if path == Path::new("-") => Box::new(std::io::stdin()),
        Ok(about) if about.len() > MAX_BYTES => return Err(too_large()),
        _ => Box::new(File::open(path).map_err(|cause| Error::file(path, cause))?),
    };
    let mut bytes = Vec::new();
    if source
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|cause| Error::file(path, cause))? as u64
        > MAX_BYTES
    {
        return Err(too_large());
    }
    decode(&bytes).map_err(|cause| Error::file(path, cause))
}

/// An error at a byte offset of a file's text.
pub(super) fn error_at(origin: &str, text: &str, offset: usize, cause: &str) -> Error {
    let before = text.get(..offset).unwrap_or_default();
    let column = before
        .rsplit('\n')
        .next()
        .unwrap_or_default()
        .chars()
        .count()
        + 1;
    Error::input(format!(
        "{origin}:{}:{column}: {cause}",
        before.matches('\n').count() + 1
    ))
}

/// Decodes UTF-8 or UTF-16, with line ends made `\n` and terminal colour codes removed.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        // The syntax is all ASCII, so a legacy code page can only affect comments and names.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        return Err("this is not a text file: it holds NUL bytes".into());
    }
    if text.is_ascii() && !text.contains(['\r', '\x1b']) {
        return Ok(text);
    }
    let text = text
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace('\u{feff}', "")
        .replace('\u{a0}', " ");
    Ok(console::strip_ansi_codes(&text).into_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text =
        char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect::<Result<String, _>>();
    text.ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| "the file starts as UTF-16, but is not valid UTF-16".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "ip actions=drop\n";
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
        };
        let saved = [
            format!("\u{feff}{text}").into_bytes(),
            b"ip \x1b[31m\x1b[Kactions=\x1b[mdrop\r\n".to_vec(),
            wide(&format!("\u{feff}{text}"), u16::to_le_bytes),
            wide(&format!("\u{feff}{text}"), u16::to_be_bytes),
            wide(text, u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).as_deref(), Ok(text));
        }
        assert!(
            decode(b"\x7fELF\0\0")
                .unwrap_err()
                .contains("not a text file")
        );
    }
}
