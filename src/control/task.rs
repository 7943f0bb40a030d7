//! Turns the panic of a background task into an error, so that a bug is reported as a bug.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use tokio::task::JoinError;

use crate::error::{Error, Result};

/// Returns the error for a task that did not run to its end, because it panicked or was cancelled.
pub(crate) fn task_error(failure: JoinError) -> Error {
    match failure.try_into_panic() {
        Ok(payload) => Error::from_panic(payload),
        // The runtime cancels its tasks when it shuts down.
        Err(_) => Error::Interrupted,
    }
}

/// Runs `work`, and returns a panic in it as an error. This is for tasks that nobody joins.
pub(super) async fn catch_panic<T>(work: impl Future<Output = T>) -> Result<T> {
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    outcome.map_err(Error::from_panic)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_is_reported_as_a_bug_with_its_text() {
        let literal = tokio::task::spawn_blocking(|| panic!("no such rule"));
        assert_eq!(
            task_error(literal.await.unwrap_err()).to_string(),
            "internal error: no such rule (this is a bug in ofprobe)"
        );

        let table = 7;
        let formatted = tokio::spawn(async move { panic!("no table {table}") });
        assert_eq!(
            task_error(formatted.await.unwrap_err()).to_string(),
            "internal error: no table 7 (this is a bug in ofprobe)"
        );
    }

    #[tokio::test]
    async fn a_cancelled_task_is_an_interruption() {
        let task = tokio::spawn(std::future::pending::<()>());
        task.abort();
        let error = task_error(task.await.unwrap_err());
        assert!(matches!(error, Error::Interrupted));
    }
}
