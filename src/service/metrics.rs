//! Prometheus metrics. No label holds text from the network, so the number of series is fixed.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde::Serialize;

use super::Shared;
use super::job::{JobKind, Trigger};
use super::store::Db;
use crate::error::{Error, Result};
use crate::finding::Severity;
use crate::report::{Health, Outcome, word};

type Labels = Vec<(&'static str, String)>;

#[derive(Default)]
pub(super) struct Metrics {
    sweeps: Family<Labels, Counter>,
    pub webhook_failures: Counter,
    pub is_watching: Gauge,
}

fn labels(trigger: Trigger, succeeded: bool) -> Labels {
    vec![
        ("trigger", word(trigger)),
        ("state", if succeeded { "done" } else { "failed" }.into()),
    ]
}

/// A gauge for each value of one label, zero or not.
fn gauges<T: Copy + Serialize>(
    label: &'static str,
    values: &[T],
    count: impl Fn(T) -> usize,
) -> Family<Labels, Gauge> {
    let family = Family::<Labels, Gauge>::default();
    for &value in values {
        family
            .get_or_create(&vec![(label, word(value))])
            .set(count(value) as i64);
    }
    family
}

impl Metrics {
    pub fn count(&self, kind: JobKind, trigger: Trigger, succeeded: bool) {
        if kind == JobKind::Sweep {
            self.sweeps.get_or_create(&labels(trigger, succeeded)).inc();
        }
    }

    pub async fn text(&self, shared: &Shared) -> Result<String> {
        let read = |db: &Db| {
            Ok((
                db.open_findings()?,
                db.topology_with_findings()?,
                db.last_sweeps()?,
                db.backlog()?,
            ))
        };
        let (open, topology, last, backlog) = shared.store.read(read).await?;
        // A series that starts at 1 shows no increase.
        for trigger in Trigger::ALL {
            [true, false]
                .into_iter()
                .for_each(|succeeded| drop(self.sweeps.get_or_create(&labels(trigger, succeeded))));
        }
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
        if shared.config.watch.is_some() {
            registry.register(
                "watching",
                "Whether the last look for changes succeeded",
                self.is_watching.clone(),
            );
        }
        let findings = |severity| {
            open.iter()
                .filter(|open| open.finding.severity == severity)
                .count()
        };
        registry.register(
            "open_findings",
            "Open findings",
            gauges("severity", &[Severity::Error, Severity::Warning], findings),
        );
        let rules = |verdict| {
            topology
                .switches
                .iter()
                .filter_map(|node| node.rules.get(&verdict))
                .sum()
        };
        registry.register(
            "rules",
            "Rules by their latest verdict",
            gauges("verdict", &Outcome::ALL, rules),
        );
        let switches = |health| {
            topology
                .switches
                .iter()
                .filter(|node| node.health == health)
                .count()
        };
        registry.register(
            "switches",
            "Switches by health",
            gauges("health", &Health::ALL, switches),
        );
        let links = |health| {
            topology
                .links
                .iter()
                .filter(|link| link.health == health)
                .count()
        };
        registry.register(
            "links",
            "Links by health",
            gauges("health", &Health::ALL[1..], links),
        );
        for (name, help, value) in [
            (
                "last_success_timestamp_seconds",
                "When a sweep was last done, or 0",
                last.done_at,
            ),
            (
                "last_success_duration_seconds",
                "How long that sweep took",
                last.took,
            ),
            (
                "last_sweep_failed",
                "Whether the latest sweep failed",
                f64::from(last.has_failed),
            ),
            (
                "queued_jobs",
                "Sweeps and traces that wait",
                shared.queue.len() as f64,
            ),
            (
                "webhook_backlog",
                "Events that some webhook has not taken yet",
                backlog as f64,
            ),
        ] {
            registry.register(name, help, ConstGauge::new(value));
        }
        let mut text = String::new();
        encode(&mut text, &registry)
            .map(|()| text)
            .map_err(|cause| Error::input(format!("cannot write metrics: {cause}")))
    }
}
