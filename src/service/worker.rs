//! Takes one job at a time from the queue, runs it, and records its result.

use std::sync::Arc;

use futures_util::FutureExt;

use super::execute::{JobResult, execute};
use super::job::{Completion, Id, Job, JobState};
use super::shared::{RunningJob, Shared};
use super::store::{Db, DbResult};
use super::topology;
use crate::error::{Error, Result};
use crate::report::word;
use crate::sweep::Progress;

/// Runs jobs until `stop` ends. A job that is running then removes its rules first.
pub(super) async fn run(shared: &Shared, stop: impl Future<Output = ()>) {
    let stop = stop.shared();
    loop {
        let job = tokio::select! {
            biased;
            () = stop.clone() => return,
            job = shared.queue.pop() => job,
        };
        run_job(shared, job, stop.clone()).await;
    }
}

async fn run_job(shared: &Shared, job: Job, stop: impl Future<Output = ()>) {
    let id = job.id;
    let kind = job.task.kind();
    let progress = Arc::new(Progress::default());
    *shared.running_job.lock() = Some(RunningJob {
        id,
        progress: progress.clone(),
    });

    let outcome = execute(shared, id, job.task, &progress, stop).await;
    let completion = completion_of(&outcome);
    let failure = match outcome {
        Ok(result) => record_result(shared, id, result).await.err(),
        Err(error) => Some(error),
    };
    *shared.running_job.lock() = None;

    let mut state = JobState::Done;
    if let Some(error) = failure {
        state = JobState::Failed;
        tracing::warn!("{} {id} failed: {error}", word(kind));
        record_failure(shared, id, error).await;
    }
    shared.metrics.count_job(kind, job.trigger, state);
    // Nobody waits for a job that came through the API.
    let _ = job.completion.send(completion);
}

fn completion_of(outcome: &Result<JobResult>) -> Completion {
    match outcome {
        Ok(result) if result.failure.is_none() => Completion::Finished,
        // The sweep ran to its end without some switch. Trying again at once would not help.
        Ok(result) if result.sweep.is_some() => Completion::Finished,
        Ok(_) | Err(_) => Completion::NeedsRetry,
    }
}

/// Stores the result of a job. Returns an error if that fails, or if the job itself failed.
///
/// Everything is written in one transaction, so that a crash cannot store a sweep without its
/// findings, or findings without their events.
async fn record_result(shared: &Shared, id: Id, result: JobResult) -> Result<()> {
    let retention = shared.config.retention;
    let failure = result.failure.clone();
    let log_lines = shared
        .store
        .write(move |db| {
            let log_lines = write_result(db, id, &result)?;
            db.prune(retention)?;
            Ok(log_lines)
        })
        .await?;
    for line in log_lines {
        tracing::info!("{line}");
    }
    shared.wake_notifiers();
    match failure {
        Some(error) => Err(error),
        None => Ok(()),
    }
}

/// Writes the result of a job, and returns a line for each finding that opened or closed.
fn write_result(db: &Db, id: Id, result: &JobResult) -> DbResult<Vec<String>> {
    if let Some(sweep) = &result.sweep {
        topology::update(db, sweep)?;
    }
    let log_lines = db.track_findings(id, &result.seen, &result.resolved)?;
    db.finish_job(id, &result.report)?;
    if let Some(error) = &result.failure {
        db.fail_job(id, &error.to_string())?;
    }
    Ok(log_lines)
}

async fn record_failure(shared: &Shared, id: Id, error: Error) {
    let retention = shared.config.retention;
    let written = shared.store.write(move |db| {
        db.fail_job(id, &error.to_string())?;
        db.prune(retention)
    });
    if let Err(store_error) = written.await {
        tracing::warn!("{store_error}");
    }
}
