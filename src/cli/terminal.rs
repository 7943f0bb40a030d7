//! The progress bar and the log, which share standard error.

use std::convert::Infallible;
use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::signals::Interrupts;
use crate::api::{self, Options, Source};
use crate::error::Result;
use crate::report::{Report, plain};
use crate::sweep::{Prior, Progress, SweepResult};

/// A sweep that ends sooner than this shows no progress.
const SHOW_AFTER: Duration = Duration::from_millis(400);
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

const EMPTY_TEMPLATE: &str = "";
const SPINNER_TEMPLATE: &str = "{spinner} {msg}";
const BAR_TEMPLATE: &str = "{spinner} {msg} {bar:30} {human_pos}/{human_len}";

#[derive(Clone)]
pub(super) struct Terminal {
    bar: ProgressBar,
}

/// Writes one line of the log, and hides the progress bar meanwhile.
impl Write for Terminal {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = plain(String::from_utf8_lossy(line).trim());
        self.bar.suspend(|| writeln!(io::stderr(), "{text}"))?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Terminal {
    /// Makes the progress bar, and sends the log of the whole process to this terminal.
    pub fn new(quiet: bool) -> Terminal {
        let target = if quiet {
            ProgressDrawTarget::hidden()
        } else {
            ProgressDrawTarget::stderr()
        };
        let terminal = Terminal {
            bar: ProgressBar::with_draw_target(None, target),
        };
        terminal.set_template(EMPTY_TEMPLATE);

        let writer = terminal.clone();
        let lines = tracing_subscriber::fmt::layer()
            .without_time()
            .with_target(false)
            .with_level(false)
            .with_writer(move || writer.clone());
        tracing_subscriber::registry()
            .with(lines)
            .with(Targets::new().with_target("ofprobe", log_level(quiet)))
            .init();
        terminal
    }

    /// Sweeps with a progress bar, until the sweep is done or interrupted.
    pub async fn sweep(
        &self,
        source: &Source,
        options: &Options,
        interrupts: &mut Interrupts,
    ) -> Result<(Report, SweepResult)> {
        let progress = Progress::default();
        let stop = interrupts.next();
        let sweep = api::sweep_until(source, options, Prior::default(), &progress, stop);
        let outcome = tokio::select! {
            outcome = sweep => outcome,
            never = self.keep_drawing(&progress) => match never {},
        };
        self.set_template(EMPTY_TEMPLATE);
        self.bar.tick();
        outcome
    }

    async fn keep_drawing(&self, progress: &Progress) -> Infallible {
        tokio::time::sleep(SHOW_AFTER).await;
        loop {
            self.draw(progress);
            tokio::time::sleep(REDRAW_INTERVAL).await;
        }
    }

    fn draw(&self, progress: &Progress) {
        let stage = progress.stage();
        if stage.total == 0 {
            self.set_template(SPINNER_TEMPLATE);
        } else {
            self.set_template(BAR_TEMPLATE);
        }
        self.bar.update(|state| {
            state.set_len(stage.total as u64);
            state.set_pos(stage.done as u64);
        });
        if stage.name.is_empty() {
            self.bar.set_message("connecting");
        } else {
            self.bar.set_message(stage.name);
        }
    }

    fn set_template(&self, template: &str) {
        let style = ProgressStyle::with_template(template);
        self.bar
            .set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    }
}

/// Returns the level that `OFPROBE_LOG` names, or else the default.
fn log_level(quiet: bool) -> Level {
    if let Ok(name) = std::env::var("OFPROBE_LOG")
        && let Ok(level) = name.parse()
    {
        return level;
    }
    if quiet { Level::WARN } else { Level::INFO }
}
