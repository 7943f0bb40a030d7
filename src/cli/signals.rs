//! Catches the signals that ask ofprobe to stop, so that it can clean up first.

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::error::{Error, Result};

/// SIGINT, SIGTERM and SIGHUP. Once they are caught, they no longer end the process by themselves.
pub(super) struct Interrupts {
    interrupt: Signal,
    terminate: Signal,
    hangup: Signal,
}

impl Interrupts {
    pub fn catch() -> Result<Interrupts> {
        Ok(Interrupts {
            interrupt: catch_signal(SignalKind::interrupt())?,
            terminate: catch_signal(SignalKind::terminate())?,
            hangup: catch_signal(SignalKind::hangup())?,
        })
    }

    /// Catches the signals, and waits for one. Until the future is first polled, a signal ends the
    /// process as usual.
    pub async fn wait() {
        match Interrupts::catch() {
            Ok(mut interrupts) => interrupts.next().await,
            Err(_) => std::future::pending().await,
        }
    }

    /// Waits for the next signal.
    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
            _ = self.hangup.recv() => {}
        }
    }

    /// Runs `work` to its end, unless a signal comes first.
    pub async fn run_until_signal<T>(
        &mut self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            outcome = work => outcome,
            () = self.next() => Err(Error::Interrupted),
        }
    }
}

fn catch_signal(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| Error::input(format!("cannot catch signals: {cause}")))
}
