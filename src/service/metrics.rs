//! Prometheus metrics. No label holds text from the network, so the number of series is fixed.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde::Serialize;

use super::config::Config;
use super::job::{JobKind, JobState, Trigger};
use super::queue::Queue;
use super::store::{Db, DbResult, LastSweeps, Store, TrackedFinding};
use crate::error::{Error, Result};
use crate::finding::Severity;
use crate::report::{Health, Outcome, Topology, word};

/// The severities of the findings that are tracked.
const SEVERITIES: [Severity; 2] = [Severity::Error, Severity::Warning];
/// Only a switch can be absent, so a link has one state fewer.
const LINK_HEALTHS: [Health; 4] = [
    Health::Faulty,
    Health::Warning,
    Health::Unknown,
    Health::Sound,
];

type Labels = Vec<(&'static str, String)>;

/// The metrics that are kept in memory. All others are read from the store when they are asked for.
pub(super) struct Metrics {
    sweeps: Family<Labels, Counter>,
    webhook_failures: Counter,
    watching: Gauge,
}

impl Default for Metrics {
    fn default() -> Metrics {
        // Every series starts at 0, because Prometheus sees no increase in one that starts at 1.
        let sweeps = Family::<Labels, Counter>::default();
        for trigger in Trigger::ALL {
            for state in [JobState::Done, JobState::Failed] {
                drop(sweeps.get_or_create(&sweep_labels(trigger, state)));
            }
        }
        Metrics {
            sweeps,
            webhook_failures: Counter::default(),
            watching: Gauge::default(),
        }
    }
}

fn sweep_labels(trigger: Trigger, state: JobState) -> Labels {
    vec![("trigger", word(trigger)), ("state", word(state))]
}

impl Metrics {
    /// Counts a job that has ended, if it is a sweep.
    pub fn count_job(&self, kind: JobKind, trigger: Trigger, state: JobState) {
        if kind == JobKind::Sweep {
            let labels = sweep_labels(trigger, state);
            self.sweeps.get_or_create(&labels).inc();
        }
    }

    pub fn count_webhook_failure(&self) {
        self.webhook_failures.inc();
    }

    /// Records whether the watcher's last reading of the network succeeded.
    pub fn set_watching(&self, is_watching: bool) {
        self.watching.set(is_watching.into());
    }

    /// Returns all metrics in the OpenMetrics text format.
    pub async fn render(&self, config: &Config, store: &Store, queue: &Queue) -> Result<String> {
        let stored = store.read(StoredState::read).await?;
        let mut registry = Registry::with_prefix("ofprobe");
        registry.register(
            "sweeps",
            "Sweeps that have ended since the service started",
            self.sweeps.clone(),
        );
        registry.register(
            "webhook_failures",
            "Tries to deliver an event that failed",
            self.webhook_failures.clone(),
        );
        if config.watch.is_some() {
            registry.register(
                "watching",
                "Whether the last look for changes succeeded",
                self.watching.clone(),
            );
        }
        stored.register_network(&mut registry);
        stored.register_last_sweeps(&mut registry);
        registry.register(
            "queued_jobs",
            "Sweeps and traces that wait",
            ConstGauge::new(queue.len() as f64),
        );
        registry.register(
            "webhook_backlog",
            "Events that some webhook has not taken yet",
            ConstGauge::new(stored.webhook_backlog as f64),
        );

        let mut text = String::new();
        encode(&mut text, &registry)
            .map_err(|cause| Error::Internal(format!("cannot write metrics: {cause}")))?;
        Ok(text)
    }
}

/// What the metrics need from the store.
struct StoredState {
    open_findings: Vec<TrackedFinding>,
    topology: Topology,
    last_sweeps: LastSweeps,
    webhook_backlog: i64,
}

impl StoredState {
    fn read(db: &Db) -> DbResult<StoredState> {
        Ok(StoredState {
            open_findings: db.open_findings()?,
            topology: db.topology_with_findings()?,
            last_sweeps: db.last_sweeps()?,
            webhook_backlog: db.webhook_backlog()?,
        })
    }

    fn register_network(&self, registry: &mut Registry) {
        let findings = gauges("severity", &SEVERITIES, |severity| {
            self.open_findings
                .iter()
                .filter(|tracked| tracked.finding.severity == severity)
                .count()
        });
        registry.register("open_findings", "Open findings", findings);

        let rules = gauges("verdict", &Outcome::ALL, |verdict| {
            let switches = self.topology.switches.iter();
            switches.filter_map(|node| node.rules.get(&verdict)).sum()
        });
        registry.register("rules", "Rules by their latest verdict", rules);

        let switches = gauges("health", &Health::ALL, |health| {
            let switches = self.topology.switches.iter();
            switches.filter(|node| node.health == health).count()
        });
        registry.register("switches", "Switches by health", switches);

        let links = gauges("health", &LINK_HEALTHS, |health| {
            let links = self.topology.links.iter();
            links.filter(|link| link.health == health).count()
        });
        registry.register("links", "Links by health", links);
    }

    fn register_last_sweeps(&self, registry: &mut Registry) {
        registry.register(
            "last_success_timestamp_seconds",
            "When a sweep was last done, or 0",
            ConstGauge::new(self.last_sweeps.success_time),
        );
        registry.register(
            "last_success_duration_seconds",
            "How long that sweep took",
            ConstGauge::new(self.last_sweeps.success_duration),
        );
        registry.register(
            "last_sweep_failed",
            "Whether the latest sweep failed",
            ConstGauge::new(f64::from(self.last_sweeps.latest_failed)),
        );
    }
}

/// Makes a gauge for each value of one label, also where the count is zero.
fn gauges<T: Copy + Serialize>(
    label: &'static str,
    values: &[T],
    count: impl Fn(T) -> usize,
) -> Family<Labels, Gauge> {
    let gauges = Family::<Labels, Gauge>::default();
    for &value in values {
        let labels = vec![(label, word(value))];
        gauges.get_or_create(&labels).set(count(value) as i64);
    }
    gauges
}
