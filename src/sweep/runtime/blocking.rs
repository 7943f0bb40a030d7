//! Long computations.

use crate::control::task_error;
use crate::error::Result;

/// Runs a long computation on another thread, where it delays neither the renewal of temporary
/// rules nor the handling of a signal.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(task_error)
}
