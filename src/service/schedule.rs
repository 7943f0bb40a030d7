//! Schedules: tasks that are repeated, and when each is next due.

use std::time::Duration;

use chrono::{DateTime, Utc};
use croner::Cron;

use super::job::Task;

#[derive(Clone)]
pub(super) struct Schedule {
    pub timing: Timing,
    pub task: Task,
}

#[derive(Clone)]
pub(super) enum Timing {
    /// The task runs at once, and then with this period from one start to the next.
    Every(Duration),
    /// The task runs at the times of a cron pattern, in UTC.
    Cron(Box<Cron>),
}

impl Timing {
    /// Returns how long after `now` the next run is due, or `None` if there will be no more runs.
    /// Runs that were missed are not made up.
    pub fn time_to_next_run(
        &self,
        now: DateTime<Utc>,
        since_last_start: Option<Duration>,
    ) -> Option<Duration> {
        match self {
            Timing::Every(period) => match since_last_start {
                Some(elapsed) => Some(period.saturating_sub(elapsed)),
                None => Some(Duration::ZERO),
            },
            Timing::Cron(cron) => {
                let next = cron.find_next_occurrence(&now, false).ok()?;
                (next - now).to_std().ok()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the seconds to the next run at 02:01:30 on Thursday, the first of January 1970.
    fn seconds_to_next_run(timing: &Timing, seconds_since_last_start: Option<u64>) -> f64 {
        let now = DateTime::from_timestamp(2 * 3600 + 90, 0).unwrap();
        let since_last_start = seconds_since_last_start.map(Duration::from_secs);
        let pause = timing.time_to_next_run(now, since_last_start).unwrap();
        pause.as_secs_f64()
    }

    fn cron(pattern: &str) -> Timing {
        Timing::Cron(Box::new(pattern.parse().unwrap()))
    }

    #[test]
    fn a_period_counts_from_the_last_start() {
        let every = Timing::Every(Duration::from_secs(300));
        assert_eq!(seconds_to_next_run(&every, None), 0.0);
        assert_eq!(seconds_to_next_run(&every, Some(20)), 280.0);
        assert_eq!(seconds_to_next_run(&every, Some(900)), 0.0);
    }

    #[test]
    fn a_cron_pattern_follows_the_calendar() {
        let daily = cron("0 3 * * *");
        assert_eq!(seconds_to_next_run(&daily, None), 3600.0 - 90.0);
        let weekly = cron("0 0 * * FRI");
        assert_eq!(seconds_to_next_run(&weekly, None), 22.0 * 3600.0 - 90.0);
    }
}
