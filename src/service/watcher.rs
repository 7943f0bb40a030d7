//! Notices that tables, ports, the set of switches or the intent have changed, and submits a sweep
//! of what has changed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep};

use super::backoff::Backoff;
use super::config::WatchTiming;
use super::job::{Completion, SweepRequest, Task, Trigger};
use super::shared::Shared;
use crate::control::LiveNetwork;
use crate::error::Result;
use crate::model::{Dpid, Switch};

/// Between two readings, the switches rest at least this many times as long as a reading took.
const REST_FACTOR: u32 = 10;
/// Tables that never stop changing are probed after this many settling times.
const MAX_SETTLING_TIMES: u32 = 20;
/// The longest pause after a reading that failed.
const MAX_RECONNECT_PAUSE: Duration = Duration::from_secs(10);
/// The longest pause after a sweep that failed.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);

/// Watches the network for ever.
pub(super) async fn run(shared: &Arc<Shared>, timing: WatchTiming) {
    let mut poller = Poller::new(shared);
    let mut backoff = Backoff::default();
    let mut last_probed = poller.read_after(Duration::ZERO).await;
    loop {
        let mut current = poller.read_after(timing.interval).await;
        if last_probed.sweep_of_changes(&current).is_none() {
            continue;
        }
        current = poller.wait_until_settled(current, timing.settle).await;
        // The change may have been undone meanwhile.
        let Some(sweep) = last_probed.sweep_of_changes(&current) else {
            continue;
        };
        match shared.run_job(Trigger::Change, Task::Sweep(sweep)).await {
            Completion::Finished => {
                last_probed = current;
                backoff.record_success();
            }
            Completion::NeedsRetry => sleep(backoff.record_failure().min(MAX_RETRY_PAUSE)).await,
        }
    }
}

/// The state of the network and of the intent at one time.
struct Reading {
    switches: BTreeMap<Dpid, Switch>,
    intent_files: BTreeMap<PathBuf, FileVersion>,
}

/// What shows that a file has changed, without reading the file.
#[derive(PartialEq)]
struct FileVersion {
    size: u64,
    modified: Option<SystemTime>,
}

impl Reading {
    /// Returns a sweep that covers all that is different in `later`, or `None` if nothing is.
    fn sweep_of_changes(&self, later: &Reading) -> Option<SweepRequest> {
        // Any switch could have a port that leads to a switch that has come or left.
        if !self.switches.keys().eq(later.switches.keys()) {
            return Some(SweepRequest::default());
        }
        let intent_changed = self.intent_files != later.intent_files;
        let mut sweep = SweepRequest::default();
        for (old, new) in self.switches.values().zip(later.switches.values()) {
            if old.ports != new.ports {
                // Without its earlier tables, the whole switch is swept.
                sweep.switches.push(new.dpid.to_string());
            } else if intent_changed || old.rules() != new.rules() || old.groups != new.groups {
                sweep.switches.push(new.dpid.to_string());
                sweep.before.insert(new.dpid, old.clone());
            }
        }
        if sweep.switches.is_empty() {
            return None;
        }
        Some(sweep)
    }
}

/// Returns the version of the file at `path`, or of each file in the folder at `path`.
fn file_versions(path: &Path) -> BTreeMap<PathBuf, FileVersion> {
    let files = match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(_) => vec![path.to_owned()],
    };
    let mut versions = BTreeMap::new();
    for file in files {
        if let Ok(metadata) = file.metadata() {
            let version = FileVersion {
                size: metadata.len(),
                modified: metadata.modified().ok(),
            };
            versions.insert(file, version);
        }
    }
    versions
}

/// Reads the network again and again, over a connection that stays open as long as it works.
struct Poller<'a> {
    shared: &'a Shared,
    connection: Option<LiveNetwork>,
    /// How long the last reading took in which every switch answered.
    reading_time: Duration,
}

impl<'a> Poller<'a> {
    fn new(shared: &'a Shared) -> Poller<'a> {
        Poller {
            shared,
            connection: None,
            reading_time: Duration::ZERO,
        }
    }

    /// Reads until two readings in a row agree, or for too long. Returns the last reading.
    async fn wait_until_settled(&mut self, first: Reading, settle: Duration) -> Reading {
        let started = Instant::now();
        let mut current = first;
        while started.elapsed() < settle * MAX_SETTLING_TIMES {
            let next = self.read_after(settle).await;
            if current.sweep_of_changes(&next).is_none() {
                return next;
            }
            current = next;
        }
        current
    }

    /// Pauses, and then tries to read the network until that succeeds.
    ///
    /// Only the first failure is logged. It is the job of the sweeps to report a network that is
    /// out of reach.
    async fn read_after(&mut self, pause: Duration) -> Reading {
        sleep(pause.max(self.reading_time * REST_FACTOR)).await;
        let mut backoff = Backoff::default();
        loop {
            let outcome = self.read().await;
            self.shared.metrics.set_watching(outcome.is_ok());
            let error = match outcome {
                Ok(reading) => return reading,
                Err(error) => error,
            };
            if backoff.failures() == 0 {
                tracing::warn!("cannot watch for changes: {error}");
            }
            sleep(backoff.record_failure().min(MAX_RECONNECT_PAUSE)).await;
        }
    }

    async fn read(&mut self) -> Result<Reading> {
        let config = &self.shared.config;
        let live = match self.connection.take() {
            Some(live) if config.source.has_same_switches(&live).await? => live,
            _ => config.source.open().await?,
        };
        let started = Instant::now();
        let switches = live.read_all_over_openflow().await?;
        // If a switch has not answered, the connection is dropped, and the next reading tries a
        // new one.
        if switches.len() == live.topology.switches.len() {
            self.connection = Some(live);
            self.reading_time = started.elapsed();
        }
        let intent_files = match &config.options.intent {
            Some(path) => file_versions(path),
            None => BTreeMap::new(),
        };
        Ok(Reading {
            switches: switches
                .into_iter()
                .map(|switch| (switch.dpid, switch))
                .collect(),
            intent_files,
        })
    }
}
