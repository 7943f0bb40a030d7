//! Small helpers for files, sockets and polling, whose errors say what failed.

use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::net::UnixListener;
use tokio::time::Instant;

use crate::error::{Error, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(25);

pub(super) fn listen(path: &Path) -> Result<UnixListener> {
    UnixListener::bind(path).map_err(|cause| Error::file(path, cause))
}

pub(super) fn write_file(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).map_err(|cause| Error::file(path, cause))
}

pub(super) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = std::fs::read_to_string(path).map_err(|cause| Error::file(path, cause))?;
    serde_json::from_str(&text).map_err(|cause| Error::file(path, cause))
}

/// Polls until `is_done` returns true. `what` names the event in the message for a timeout.
pub(super) async fn wait_for(
    what: &str,
    timeout: Duration,
    mut is_done: impl AsyncFnMut() -> Result<bool>,
) -> Result<()> {
    let deadline = Instant::now() + timeout;
    while !is_done().await? {
        if Instant::now() > deadline {
            let timeout = humantime::format_duration(timeout);
            return Err(Error::lab(format!(
                "gave up after waiting {timeout} for {what}"
            )));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
