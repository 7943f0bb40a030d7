//! Notices that tables, ports, the set of switches or the intent have changed, and has that probed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep};

use super::Shared;
use super::backoff::Backoff;
use super::job::{Sweep, Task, Trigger};
use crate::control::LiveNetwork;
use crate::error::Result;
use crate::model::{Dpid, Switch};

/// Between two readings the switches rest this many times as long as one took.
const REST: u32 = 10;
/// Tables that never settle are probed after this many settling times.
const LONGEST_UNREST: u32 = 20;
const LONGEST_RECONNECT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) struct Watch {
    pub every: Duration,
    pub settle: Duration,
}

struct Sight {
    switches: BTreeMap<Dpid, Switch>,
    /// The intent's files, each with its size and time.
    intent: BTreeMap<PathBuf, (u64, Option<SystemTime>)>,
}

impl Sight {
    /// The sweep that covers what is different in `now`.
    fn changes(&self, now: &Sight) -> Option<Sweep> {
        // The ports that lead to a switch that has left or come could be anywhere.
        if !self.switches.keys().eq(now.switches.keys()) {
            return Some(Sweep::default());
        }
        let mut sweep = Sweep::default();
        for (dpid, switch) in &now.switches {
            let before = self
                .switches
                .get(dpid)
                .filter(|before| before.ports == switch.ports);
            let is_same = before.is_some_and(|before| {
                before.rules() == switch.rules() && before.groups == switch.groups
            });
            if !is_same || self.intent != now.intent {
                sweep.switches.push(dpid.to_string());
                sweep
                    .before
                    .extend(before.map(|before| (*dpid, before.clone())));
            }
        }
        (!sweep.switches.is_empty()).then_some(sweep)
    }
}

fn stamps(path: &Path) -> BTreeMap<PathBuf, (u64, Option<SystemTime>)> {
    let files = match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(_) => vec![path.to_owned()],
    };
    let stamp = |file: PathBuf| {
        file.metadata()
            .ok()
            .map(|about| (file, (about.len(), about.modified().ok())))
    };
    files.into_iter().filter_map(stamp).collect()
}

/// Reads the network over a connection that stays open as long as it works.
struct Eye<'a> {
    shared: &'a Shared,
    live: Option<LiveNetwork>,
    took: Duration,
}

impl Eye<'_> {
    async fn read(&mut self) -> Result<Sight> {
        let config = &self.shared.config;
        let live = match self.live.take() {
            Some(live) if config.source.has_same_switches(&live).await? => live,
            _ => config.source.open().await?,
        };
        let started = Instant::now();
        let switches = live.read_all_over_openflow().await?;
        // A switch that has not answered is tried again on a new connection.
        if switches.len() == live.topology.switches.len() {
            (self.live, self.took) = (Some(live), started.elapsed());
        }
        Ok(Sight {
            switches: switches
                .into_iter()
                .map(|switch| (switch.dpid, switch))
                .collect(),
            intent: config
                .options
                .intent
                .as_deref()
                .map(stamps)
                .unwrap_or_default(),
        })
    }

    /// The next reading that succeeds. It is for the sweeps to report a network that is out of reach.
    async fn look(&mut self, pause: Duration) -> Sight {
        sleep(pause.max(self.took * REST)).await;
        let mut backoff = Backoff::default();
        loop {
            let sight = self.read().await;
            self.shared.metrics.is_watching.set(sight.is_ok().into());
            match sight {
                Ok(sight) => return sight,
                Err(error) if backoff.failures == 0 => {
                    tracing::warn!("cannot watch for changes: {error}")
                }
                Err(_) => {}
            }
            sleep(backoff.fail().min(LONGEST_RECONNECT)).await;
        }
    }
}

pub(super) async fn run(shared: &Arc<Shared>, Watch { every, settle }: Watch) {
    let (mut eye, mut backoff) = (
        Eye {
            shared,
            live: None,
            took: Duration::ZERO,
        },
        Backoff::default(),
    );
    let mut probed = eye.look(Duration::ZERO).await;
    loop {
        let (mut now, noticed) = (eye.look(every).await, Instant::now());
        let mut is_moving = probed.changes(&now).is_some();
        while is_moving && noticed.elapsed() < settle * LONGEST_UNREST {
            let earlier = std::mem::replace(&mut now, eye.look(settle).await);
            is_moving = earlier.changes(&now).is_some();
        }
        let Some(sweep) = probed.changes(&now) else {
            continue;
        };
        if shared.perform(Trigger::Change, Task::Sweep(sweep)).await {
            (probed, backoff) = (now, Backoff::default());
        } else {
            sleep(backoff.fail().min(3 * LONGEST_RECONNECT)).await;
        }
    }
}
