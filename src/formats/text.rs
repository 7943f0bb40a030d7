//! Turns a file's bytes into text, however an editor or a terminal saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::error::{Error, Result};

/// The largest file that is read. That is about five million rules.
const MAX_MIB: u64 = 256;
const MAX_BYTES: u64 = MAX_MIB << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';
const NO_BREAK_SPACE: char = '\u{a0}';
/// A terminal's colour codes start with this character.
const ESCAPE: char = '\x1b';

pub(super) fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// Reads a file, or standard input if `path` is `-`.
pub(crate) fn read(path: &Path) -> Result<String> {
    let bytes = read_bytes(path).map_err(|cause| Error::file(path, cause))?;
    decode(&bytes).map_err(|cause| Error::file(path, cause))
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    if is_stdin(path) {
        return read_limited(io::stdin());
    }
    if path
        .metadata()
        .is_ok_and(|metadata| metadata.len() > MAX_BYTES)
    {
        return Err(too_large());
    }
    read_limited(File::open(path)?)
}

/// Reads up to the limit. A pipe or a device has no size that could be checked beforehand.
fn read_limited(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(too_large());
    }
    Ok(bytes)
}

fn too_large() -> io::Error {
    io::Error::other(format!("it is larger than the limit of {MAX_MIB} MiB"))
}

/// Decodes UTF-8 or UTF-16, with line ends made `\n` and terminal colour codes removed.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes)?,
        // Without a byte order mark, UTF-16 shows by the zero byte of its first character.
        [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        // The syntax is all ASCII, so a legacy code page can only affect comments and names.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        return Err("this is not a text file: it holds NUL bytes".into());
    }
    if text.is_ascii() && !text.contains(['\r', ESCAPE]) {
        return Ok(text);
    }
    let text = text
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(BYTE_ORDER_MARK, "")
        .replace(NO_BREAK_SPACE, " ");
    Ok(console::strip_ansi_codes(&text).into_owned())
}

fn decode_utf16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let units = pairs.iter().map(|&pair| read_unit(pair));
    match char::decode_utf16(units).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err("the file starts as UTF-16, but is not valid UTF-16".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode_utf16(text: &str, write_unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(write_unit).collect()
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "ip actions=drop\n";
        let saved = [
            format!("\u{feff}{text}").into_bytes(),
            b"ip \x1b[31m\x1b[Kactions=\x1b[mdrop\r\n".to_vec(),
            encode_utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
            encode_utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
            encode_utf16(text, u16::to_le_bytes),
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
