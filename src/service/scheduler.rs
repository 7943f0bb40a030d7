//! Submits the task of a schedule whenever it is due, and again soon after a failure.

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use tokio::time::{Instant, sleep};

use super::backoff::Backoff;
use super::job::{Completion, Trigger};
use super::schedule::Schedule;
use super::shared::Shared;

/// However short the period is, a controller that is in trouble gets this much rest.
const MIN_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Runs one schedule, until it has no more runs.
pub(super) async fn run(shared: Arc<Shared>, schedule: Schedule) {
    let Schedule { timing, task } = schedule;
    let mut backoff = Backoff::default();
    let mut next_pause = timing.time_to_next_run(Utc::now(), None);
    while let Some(pause) = next_pause {
        sleep(pause).await;
        let started = Instant::now();
        let completion = shared.run_job(Trigger::Schedule, task.clone()).await;
        next_pause = timing.time_to_next_run(Utc::now(), Some(started.elapsed()));
        match completion {
            Completion::Finished => backoff.record_success(),
            Completion::NeedsRetry => {
                let mut retry_pause = backoff.record_failure();
                if let Some(regular_pause) = next_pause {
                    retry_pause = retry_pause.min(regular_pause.max(MIN_PAUSE_AFTER_FAILURE));
                }
                next_pause = Some(retry_pause);
            }
        }
    }
}
