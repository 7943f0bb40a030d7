//! Runs one job at a time, and records what came of it.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::FutureExt;
use serde::Serialize;
use serde_json::Value;

use super::job::{Id, Job, Sweep, Task, Trace};
use super::lifecycle::{self, Evidence};
use super::store::{Db, Tracked};
use super::{Shared, topology};
use crate::api::{self, Options};
use crate::error::{Error, Result};
use crate::finding::{self, Basis, Finding, Kind};
use crate::report::{count, word};
use crate::sweep::{Prior, Progress, SweepResult, drain_all, run_blocking};

struct Done {
    report: Value,
    seen: Vec<Finding>,
    /// Open findings that it showed to be gone, unless they are among those seen.
    cleared: BTreeSet<Id>,
    sweep_result: Option<SweepResult>,
    /// Why it was not finished on every switch.
    failure: Option<Error>,
}

impl Done {
    fn of(report: &impl Serialize, seen: Vec<Finding>) -> Done {
        Done {
            report: serde_json::json!(report),
            seen,
            cleared: BTreeSet::new(),
            sweep_result: None,
            failure: None,
        }
    }
}

pub(super) async fn run(shared: &Arc<Shared>, stop: impl Future<Output = ()>) {
    let stop = stop.shared();
    loop {
        let Job {
            id,
            trigger,
            task,
            done,
        } = tokio::select! {
            biased;
            () = stop.clone() => return,
            job = shared.queue.next() => job,
        };
        let (kind, progress) = (task.kind(), Arc::<Progress>::default());
        *shared.running.lock() = Some((id, progress.clone()));
        let outcome = perform(shared, id, task, &progress, stop.clone()).await;
        // Trying again at once is no help for one switch that is away.
        let is_concluded = outcome
            .as_ref()
            .is_ok_and(|done| done.failure.is_none() || done.sweep_result.is_some());
        let failure = match outcome {
            Ok(done) => record(shared, id, done).await.err(),
            Err(error) => Some(error),
        };
        *shared.running.lock() = None;
        if let Some(error) = &failure {
            tracing::warn!("{} {id} failed: {error}", word(kind));
            let (error, retention) = (error.to_string(), shared.config.retention);
            let noted = shared
                .store
                .write(move |db| db.fail_job(id, &error).and(db.prune(retention)))
                .await;
            let _ = noted.inspect_err(|error| tracing::warn!("{error}"));
        }
        shared.metrics.count(kind, trigger, failure.is_none());
        // A request has nobody waiting.
        let _ = done.send(is_concluded);
    }
}

/// In one transaction, so that no crash parts a sweep from its findings, or those from their webhooks.
async fn record(shared: &Shared, id: Id, done: Done) -> Result<()> {
    let (retention, failure) = (shared.config.retention, done.failure.clone());
    let write = move |db: &Db| {
        done.sweep_result
            .iter()
            .try_for_each(|sweep_result| topology::update(db, sweep_result))?;
        let events = db.track(id, &done.seen, &done.cleared)?;
        db.finish_job(id, &done.report)?;
        done.failure
            .iter()
            .try_for_each(|error| db.fail_job(id, &error.to_string()))?;
        db.prune(retention).map(|()| events)
    };
    shared
        .store
        .write(write)
        .await?
        .iter()
        .for_each(|event| tracing::info!("{event}"));
    shared.news.send_replace(());
    failure.map_or(Ok(()), Err)
}

async fn perform(
    shared: &Shared,
    id: Id,
    task: Task,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<Done> {
    let begin = move |db: &Db| {
        db.start_job(id).and(Ok((
            db.open_findings()?,
            db.topology()?,
            db.may_have_stranded_probes()?,
        )))
    };
    let (open, topology, may_be_stranded) = shared.store.write(begin).await?;
    let (source, options) = (&shared.config.source, shared.config.options.clone());
    if may_be_stranded {
        let drained = drain_all(&source.open().await?, &options.dscp).await;
        tracing::info!(
            "after a failed Open sweep, took {} out of loops",
            drained.map_or_else(
                |error| format!("nothing ({error})"),
                |probes| count(probes, "probe")
            )
        );
    }
    let (prior, owners) = lifecycle::prior(&open, &topology);
    // One packet's loop is only part of what a sweep reports, and would count as another finding.
    let by_probes = |findings: &[Finding]| {
        Vec::from_iter(
            findings
                .iter()
                .filter(|found| found.basis == Basis::Probes)
                .cloned(),
        )
    };
    match task {
        Task::Sweep(Sweep {
            switches,
            method,
            before,
        }) => {
            let (options, prior) = (
                Options {
                    switches,
                    method,
                    ..options
                },
                Prior { before, ..prior },
            );
            sweep(shared, &options, (prior, owners), open, progress, stop).await
        }
        Task::Trace(Trace {
            from,
            packet,
            method,
        }) => {
            let (trace, _) = api::trace(
                source,
                &from,
                &packet,
                &Options { method, ..options },
                prior,
                stop,
            )
            .await?;
            Ok(Done::of(&trace, by_probes(&trace.report.findings)))
        }
        Task::Suite { suite, method } => {
            let report =
                api::verify(source, &suite, &Options { method, ..options }, prior, stop).await?;
            let expected = format!(
                "as {} demands",
                suite.file_name().unwrap_or_default().display()
            );
            let has_passed = |Tracked { finding, .. }: &&Tracked| {
                finding.kind == Kind::FailedFlow
                    && finding.expected == expected
                    && report.is_clear_of(&finding.traffic)
            };
            let failures = report.failures().map(|failure| Finding {
                expected: expected.clone(),
                ..failure.clone()
            });
            let seen = by_probes(&report.findings)
                .into_iter()
                .chain(failures)
                .collect();
            Ok(Done {
                cleared: open.iter().filter(has_passed).map(|open| open.id).collect(),
                ..Done::of(&report, seen)
            })
        }
    }
}

async fn sweep(
    shared: &Shared,
    options: &Options,
    (prior, owners): (Prior, Vec<Id>),
    open: Vec<Tracked>,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<Done> {
    let (source, before, stop) = (
        shared.config.source.clone(),
        prior.before.clone(),
        stop.shared(),
    );
    let (mut report, sweep_result) =
        api::sweep_until(&source, options, prior, progress, stop.clone()).await?;
    if sweep_result.is_cut_short {
        return Ok(Done {
            failure: report.failure(),
            ..Done::of(&report, report.findings.clone())
        });
    }
    let conclude = move || {
        let mut seen = Vec::new();
        // A switch whose tables were not read would pass for a black hole.
        if !before.is_empty() && sweep_result.has_all_tables {
            let (new, _) = api::errors(&source, &sweep_result.network, Some(&before))?;
            report
                .findings
                .extend(new.into_iter().filter(lifecycle::needs_check));
        }
        let mut table_errors = None;
        if sweep_result.has_all_tables
            && open
                .iter()
                .any(|open| lifecycle::needs_check(&open.finding))
        {
            let (all, is_complete) = api::errors(&source, &sweep_result.network, None)?;
            table_errors = is_complete.then(|| all.iter().map(finding::identity).collect());
            let tracked: BTreeSet<String> = open
                .iter()
                .map(|open| finding::identity(&open.finding))
                .collect();
            seen.extend(all.into_iter().filter(|found| {
                lifecycle::needs_check(found) && tracked.contains(&finding::identity(found))
            }));
        }
        let witnessed = owners
            .into_iter()
            .zip(&sweep_result.cleared)
            .filter(|(_, is_sound)| **is_sound)
            .map(|(id, _)| id)
            .collect();
        let evidence = Evidence {
            sweep_result: &sweep_result,
            witnessed,
            table_errors,
        };
        let cleared = open
            .iter()
            .filter(|open| evidence.clears(open))
            .map(|open| open.id)
            .collect();
        seen.extend(report.findings.iter().cloned());
        Ok(Done {
            cleared,
            sweep_result: Some(sweep_result),
            failure: report.failure(),
            ..Done::of(&report, seen)
        })
    };
    tokio::select! {
        done = run_blocking(conclude) => done?,
        () = stop => Err(Error::Interrupted),
    }
}
