//! Pauses that double from one failure to the next.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(5 * 60);

#[derive(Default)]
pub(super) struct Backoff {
    pub failures: u32,
}

impl Backoff {
    /// Counts a failure, and gives the pause before the next try.
    pub fn fail(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        FIRST
            .saturating_mul(2u32.saturating_pow(self.failures - 1))
            .min(LONGEST)
    }
}
