//! Work that comes round by the clock.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use croner::Cron;
use tokio::time::{Instant, sleep};

use super::Shared;
use super::backoff::Backoff;
use super::job::{Task, Trigger};

pub(super) enum Timing {
    /// At once, and then this long from one start to the next.
    Every(Duration),
    /// In UTC.
    Cron(Box<Cron>),
}

pub(super) struct Schedule {
    pub timing: Timing,
    pub task: Task,
}

impl Timing {
    /// How long after `now` the next run is due, if the last one began `since` ago. Runs that were missed are not made up.
    pub fn wait(&self, now: DateTime<Utc>, since: Option<Duration>) -> Option<Duration> {
        match self {
            Timing::Every(period) => {
                Some(since.map_or(Duration::ZERO, |since| period.saturating_sub(since)))
            }
            Timing::Cron(cron) => (cron.find_next_occurrence(&now, false).ok()? - now)
                .to_std()
                .ok(),
        }
    }
}

impl Schedule {
    pub async fn run(&self, shared: &Arc<Shared>) {
        let (mut backoff, mut wait) = (Backoff::default(), self.timing.wait(Utc::now(), None));
        while let Some(pause) = wait {
            sleep(pause).await;
            let started = Instant::now();
            let succeeded = shared.perform(Trigger::Schedule, self.task.clone()).await;
            wait = self.timing.wait(Utc::now(), Some(started.elapsed()));
            if succeeded {
                backoff = Backoff::default();
            } else {
                // A controller in trouble is not asked without a pause, however short the period.
                let retry = backoff.fail();
                wait = Some(wait.map_or(retry, |wait| wait.max(Duration::from_secs(1)).min(retry)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_run_is_due_by_the_period_or_the_calendar() {
        let (now, seconds) = (
            DateTime::from_timestamp(2 * 3600 + 90, 0).unwrap(),
            Duration::from_secs,
        );
        let every = Timing::Every(seconds(300));
        assert_eq!(every.wait(now, None), Some(seconds(0)));
        assert_eq!(every.wait(now, Some(seconds(20))), Some(seconds(280)));
        assert_eq!(every.wait(now, Some(seconds(900))), Some(seconds(0)));
        let cron = |text: &str| Timing::Cron(Box::new(text.parse().unwrap())).wait(now, None);
        assert_eq!(cron("0 3 * * *"), Some(seconds(3600 - 90)));
        // The first of January 1970 was a Thursday.
        assert_eq!(cron("0 0 * * FRI"), Some(seconds(22 * 3600 - 90)));
    }
}
