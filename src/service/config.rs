//! The settings of the service, and their defaults.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::job::{SweepRequest, Task};
use super::schedule::{Schedule, Timing};
use super::webhook::Webhook;
use crate::api::{Options, Source};

pub(crate) const DEFAULT_LISTEN: &str = "127.0.0.1:8700";
/// A hundred years, which is far below what would overflow a clock.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
pub(crate) const DEFAULT_DATABASE: &str = "ofprobe.db";
pub(super) const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);
pub(super) const DEFAULT_WATCH: WatchTiming = WatchTiming {
    interval: Duration::from_secs(2),
    settle: Duration::from_secs(1),
};

pub(crate) struct Config {
    pub(super) listen: SocketAddr,
    pub(super) source: Source,
    /// The options that every job starts from.
    pub(super) options: Options,
    pub(super) database: PathBuf,
    /// How long finished jobs, closed findings and undelivered events are kept.
    pub(super) retention: Duration,
    /// This is `None` if the service does not watch for changes.
    pub(super) watch: Option<WatchTiming>,
    pub(super) webhooks: Vec<Webhook>,
    pub(super) schedules: Vec<Schedule>,
}

/// How the service watches the network for changes.
#[derive(Clone, Copy)]
pub(super) struct WatchTiming {
    /// The pause between two readings of the network.
    pub interval: Duration,
    /// How long the network must stay the same before a change is probed.
    pub settle: Duration,
}

impl Config {
    /// Makes a configuration that sweeps every switch once a `period`, and otherwise has the
    /// defaults.
    pub fn periodic_sweep(
        source: Source,
        database: PathBuf,
        listen: SocketAddr,
        period: Duration,
    ) -> Config {
        let schedule = Schedule {
            timing: Timing::Every(period),
            task: Task::Sweep(SweepRequest::default()),
        };
        Config {
            // The watcher would hold the only connection that a switch makes to ofprobe.
            watch: (!source.listens()).then_some(DEFAULT_WATCH),
            listen,
            source,
            options: Options::default(),
            database,
            retention: DEFAULT_RETENTION,
            webhooks: Vec::new(),
            schedules: vec![schedule],
        }
    }
}
