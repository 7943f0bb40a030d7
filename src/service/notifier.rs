//! Tells a webhook of each finding that opens or closes: in order, and at least once.

use std::sync::Arc;
use std::time::Duration;

use reqwest::StatusCode;

use super::backoff::Backoff;
use super::job::Id;
use super::shared::Shared;
use super::webhook::{Answer, Webhook};
use crate::error::{Error, Result};

/// An event that is rejected this many times is skipped, so that it holds up no other.
const MAX_REJECTIONS: u32 = 5;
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

/// What a webhook has answered to the oldest event that it has not had.
#[derive(Default)]
struct Tries {
    event: Option<Id>,
    /// Only the answers in [`EVENT_REJECTED`] count. An outage says nothing about the event.
    rejections: u32,
    /// The pause that the last answer asked for.
    retry_after: Option<Duration>,
}

impl Tries {
    /// Takes in an answer, and returns whether to give up on the event.
    fn record(&mut self, event: Id, answer: &Answer) -> bool {
        if self.event.replace(event) != Some(event) {
            self.rejections = 0;
        }
        self.retry_after = answer.retry_after.filter(|_| !answer.status.is_success());
        if EVENT_REJECTED.contains(&answer.status) {
            self.rejections += 1;
        }
        self.rejections >= MAX_REJECTIONS
    }
}

/// Delivers events to one webhook for ever.
pub(super) async fn run(shared: Arc<Shared>, webhook: Webhook) {
    let mut new_events = shared.new_events.subscribe();
    let mut backoff = Backoff::default();
    let mut tries = Tries::default();
    loop {
        new_events.mark_unchanged();
        match deliver_next(&shared, &webhook, &mut tries).await {
            Ok(Delivery::Advanced) => backoff.record_success(),
            Ok(Delivery::UpToDate) => {
                // This cannot fail, because `shared` holds the sender.
                let _ = new_events.changed().await;
            }
            Err(error) => {
                shared.metrics.count_webhook_failure();
                let asked_for = tries.retry_after.take().unwrap_or_default();
                let pause = backoff.record_failure().max(asked_for);
                let pause_text = humantime::format_duration(Duration::from_secs(pause.as_secs()));
                tracing::warn!("{error}; trying again in {pause_text}");
                tokio::time::sleep(pause).await;
            }
        }
    }
}

/// Posts the oldest event that the webhook has not had, and records that it has.
async fn deliver_next(shared: &Shared, webhook: &Webhook, tries: &mut Tries) -> Result<Delivery> {
    let digest = webhook.digest();
    let Some(event) = shared.store.read(move |db| db.next_event(&digest)).await? else {
        return Ok(Delivery::UpToDate);
    };

    let id = event.id;
    let answer = webhook.post(id, event.body).await?;
    let status = answer.status;
    let origin = webhook.origin();
    if tries.record(id, &answer) {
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The number of the answer after which the event is given up, if it is.
    fn gives_up_at(statuses: &[u16]) -> Option<usize> {
        let mut tries = Tries::default();
        statuses.iter().position(|&status| {
            let status = StatusCode::from_u16(status).unwrap();
            tries.record(
                1,
                &Answer {
                    status,
                    retry_after: None,
                },
            )
        })
    }

    #[test]
    fn only_rejections_of_the_event_count_towards_giving_it_up() {
        assert_eq!(gives_up_at(&[503, 429, 503, 503, 503, 400, 200]), None);
        assert_eq!(gives_up_at(&[400, 503, 413, 422, 400, 400]), Some(5));
    }
}
