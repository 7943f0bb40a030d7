//! Tells a webhook of each finding that opens or closes: in order, and at least once.

use std::sync::Arc;

use reqwest::StatusCode;

use super::backoff::Backoff;
use super::shared::Shared;
use super::webhook::Webhook;
use crate::error::{Error, Result};

/// An event that is rejected at this try or a later one is skipped, so that it holds up no other.
const MAX_TRIES: u32 = 5;
/// The answers that say that something is wrong with the event, and not with the receiver.
const EVENT_REJECTED: [StatusCode; 3] = [
    StatusCode::BAD_REQUEST,
    StatusCode::PAYLOAD_TOO_LARGE,
    StatusCode::UNPROCESSABLE_ENTITY,
];

enum Delivery {
    /// One event was delivered, or skipped.
    Advanced,
    /// No event was waiting.
    UpToDate,
}

/// Delivers events to one webhook for ever.
pub(super) async fn run(shared: Arc<Shared>, webhook: Webhook) {
    let mut new_events = shared.new_events.subscribe();
    let mut backoff = Backoff::default();
    loop {
        new_events.mark_unchanged();
        let try_number = backoff.failures() + 1;
        match deliver_next(&shared, &webhook, try_number).await {
            Ok(Delivery::Advanced) => backoff.record_success(),
            Ok(Delivery::UpToDate) => {
                // This cannot fail, because `shared` holds the sender.
                let _ = new_events.changed().await;
            }
            Err(error) => {
                shared.metrics.count_webhook_failure();
                let pause = backoff.record_failure();
                let pause_text = humantime::format_duration(pause);
                tracing::warn!("{error}; trying again in {pause_text}");
                tokio::time::sleep(pause).await;
            }
        }
    }
}

/// Posts the oldest event that the webhook has not had, and records that it has.
async fn deliver_next(shared: &Shared, webhook: &Webhook, try_number: u32) -> Result<Delivery> {
    let digest = webhook.digest();
    let Some(event) = shared.store.read(move |db| db.next_event(&digest)).await? else {
        return Ok(Delivery::UpToDate);
    };

    let id = event.id;
    let status = webhook.post(id, event.body).await?;
    let origin = webhook.origin();
    if EVENT_REJECTED.contains(&status) && try_number >= MAX_TRIES {
        tracing::warn!(
            "the webhook at {origin} keeps answering {status} to event {id}, which is skipped"
        );
    } else if !status.is_success() {
        return Err(Error::network(format!(
            "the webhook at {origin} answered {status}"
        )));
    }

    let digest = webhook.digest();
    shared
        .store
        .write(move |db| db.set_delivered(&digest, id))
        .await?;
    Ok(Delivery::Advanced)
}
