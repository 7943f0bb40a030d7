//! Writes results to standard output and to files.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use serde::Serialize;

use super::flags::{Html, Json, Output};
use crate::error::{Error, Result};
use crate::report::Style;

const BUFFER_BYTES: usize = 64 * 1024;

/// Lets `write` write to standard output, through a buffer.
pub(super) fn write_out(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = io::BufWriter::with_capacity(BUFFER_BYTES, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Ok(()) => Ok(()),
        // A reader such as `head` has seen enough.
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        Err(cause) => Err(Error::input(format!("cannot write the result: {cause}"))),
    }
}

pub(super) fn print(text: &str) -> Result<()> {
    write_out(|out| out.write_all(text.as_bytes()))
}

pub(super) fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    std::fs::write(path, contents).map_err(|cause| Error::file(path, cause))
}

impl Json {
    /// Prints `value` if `--json` is given, and otherwise `text`.
    pub fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        if !self.json {
            return print(&text());
        }
        write_out(|out| {
            serde_json::to_writer_pretty(&mut *out, value)?;
            writeln!(out)
        })
    }
}

impl Output {
    pub fn style(self) -> Style {
        let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        Style {
            colour: io::stdout().is_terminal() && !no_color,
            all: self.all,
        }
    }

    /// Prints `value` if `--json` is given, and otherwise `text`.
    pub fn print(self, value: &impl Serialize, text: impl FnOnce(Style) -> String) -> Result<()> {
        self.json.print(value, || text(self.style()))
    }
}

impl Html {
    /// Writes the page if `--html` is given.
    pub fn write(self, page: impl FnOnce() -> String) -> Result<()> {
        match self.html {
            Some(path) => write_file(&path, page()),
            None => Ok(()),
        }
    }
}
