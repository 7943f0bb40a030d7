//! Output, progress, logs and signals.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::args::{Html, Json, Output};
use crate::api::{self, Options, Source};
use crate::error::{Error, Result};
use crate::report::{Report, Style, plain};
use crate::sweep::{Prior, Progress, SweepResult};

/// A sweep that ends sooner shows no progress.
const SHOW_AFTER: Duration = Duration::from_millis(400);
const REDRAW: Duration = Duration::from_millis(100);

pub(super) fn write_out(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = io::BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        // A reader such as `head` has seen enough.
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::input(format!("cannot write the result: {cause}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn print(text: &str) -> Result<()> {
    write_out(|out| out.write_all(text.as_bytes()))
}

impl Json {
    pub fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        if !self.json {
            return print(&text());
        }
        write_out(|out| {
            serde_json::to_writer_pretty(&mut *out, value)
                .map_err(io::Error::from)
                .and_then(|()| writeln!(out))
        })
    }
}

impl Output {
    pub fn style(self) -> Style {
        Style {
            colour: io::stdout().is_terminal()
                && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            all: self.all,
        }
    }

    pub fn print(self, value: &impl Serialize, text: impl FnOnce(Style) -> String) -> Result<()> {
        self.json.print(value, || text(self.style()))
    }
}

impl Html {
    pub fn write(self, page: impl FnOnce() -> String) -> Result<()> {
        self.html.map_or(Ok(()), |path| {
            std::fs::write(&path, page()).map_err(|cause| Error::file(&path, cause))
        })
    }
}

/// Standard error, shared between the progress bar and the log.
#[derive(Clone)]
pub(super) struct Terminal {
    bar: ProgressBar,
}

impl Write for Terminal {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.bar
            .suspend(|| {
                writeln!(
                    io::stderr(),
                    "{}",
                    plain(String::from_utf8_lossy(line).trim())
                )
            })
            .map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Terminal {
    pub fn new(quiet: bool) -> Terminal {
        let target = if quiet {
            ProgressDrawTarget::hidden()
        } else {
            ProgressDrawTarget::stderr()
        };
        let terminal = Terminal {
            bar: ProgressBar::with_draw_target(None, target),
        };
        terminal.show("");
        let (log, level) = (
            terminal.clone(),
            std::env::var("OFPROBE_LOG")
                .ok()
                .and_then(|level| level.parse().ok())
                .unwrap_or(if quiet { Level::WARN } else { Level::INFO }),
        );
        let lines = tracing_subscriber::fmt::layer()
            .without_time()
            .with_target(false)
            .with_level(false)
            .with_writer(move || log.clone());
        tracing_subscriber::registry()
            .with(lines)
            .with(Targets::new().with_target("ofprobe", level))
            .init();
        terminal
    }

    fn show(&self, template: &str) {
        self.bar.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
    }

    /// Sweeps with a progress bar, until done or interrupted.
    pub async fn sweep(
        &self,
        source: &Source,
        options: &Options,
        interrupts: &mut Interrupts,
    ) -> Result<(Report, SweepResult)> {
        let progress = Progress::default();
        let redraw = async {
            tokio::time::sleep(SHOW_AFTER).await;
            loop {
                let stage = progress.stage();
                self.show(if stage.total == 0 {
                    "{spinner} {msg}"
                } else {
                    "{spinner} {msg} {bar:30} {human_pos}/{human_len}"
                });
                self.bar.update(|state| {
                    state.set_len(stage.total as u64);
                    state.set_pos(stage.done as u64);
                });
                self.bar.set_message(if stage.name.is_empty() {
                    "connecting"
                } else {
                    stage.name
                });
                tokio::time::sleep(REDRAW).await;
            }
        };
        let outcome = tokio::select! {
            outcome = api::sweep_until(source, options, Prior::default(), &progress, interrupts.next()) => outcome,
            never = redraw => never,
        };
        self.show("");
        self.bar.tick();
        outcome
    }
}

/// SIGINT, SIGTERM and SIGHUP, which from now on no longer end the process by themselves.
pub(super) struct Interrupts([Signal; 3]);

impl Interrupts {
    pub fn catch() -> Result<Interrupts> {
        let catch = |kind| {
            signal(kind).map_err(|cause| Error::input(format!("cannot catch signals: {cause}")))
        };
        Ok(Interrupts([
            catch(SignalKind::interrupt())?,
            catch(SignalKind::terminate())?,
            catch(SignalKind::hangup())?,
        ]))
    }

    /// Ends at a signal. Until it is first polled, a signal ends the process as usual.
    pub async fn wait() {
        match Interrupts::catch() {
            Ok(mut interrupts) => interrupts.next().await,
            Err(_) => std::future::pending().await,
        }
    }

    pub async fn next(&mut self) {
        futures_util::future::select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv())))
            .await;
    }

    /// Runs `work` until it ends or a signal comes.
    pub async fn around<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            outcome = work => outcome,
            () = self.next() => Err(Error::Interrupted),
        }
    }
}
