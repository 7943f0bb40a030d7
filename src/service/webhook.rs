//! Tells a receiver of each finding that opens or closes: in order, and at least once.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, StatusCode, Url};
use ring::digest::{SHA256, digest};

use super::Shared;
use super::backoff::Backoff;
use crate::control::http;
use crate::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(10);
/// An event that the receiver refuses this often is passed over, so that it holds up no other.
const MAX_REFUSALS: u32 = 5;

#[derive(Clone)]
pub(super) struct Webhook {
    url: Url,
    client: Client,
}

impl Webhook {
    pub fn new(text: &str) -> Result<Webhook> {
        let url = http::parse_url(text)
            .ok_or_else(|| Error::input("`webhook` takes an http:// or https:// URL"))?;
        Ok(Webhook {
            client: http::client(&url)?,
            url,
        })
    }

    /// Its name in the database. The URL itself is often a secret.
    pub fn digest(&self) -> String {
        const_hex::encode(digest(&SHA256, self.url.as_str().as_bytes()))
    }

    pub async fn deliver(self, shared: Arc<Shared>) {
        let (mut news, mut backoff) = (shared.news.subscribe(), Backoff::default());
        loop {
            news.mark_unchanged();
            match self
                .send_next(&shared, backoff.failures + 1 >= MAX_REFUSALS)
                .await
            {
                Ok(true) => backoff = Backoff::default(),
                Ok(false) => drop(news.changed().await),
                Err(error) => {
                    let pause = backoff.fail();
                    shared.metrics.webhook_failures.inc();
                    tracing::warn!(
                        "{error}; trying again in {}",
                        humantime::format_duration(pause)
                    );
                    tokio::time::sleep(pause).await;
                }
            }
        }
    }

    /// Returns whether there was an event.
    async fn send_next(&self, shared: &Shared, may_give_up: bool) -> Result<bool> {
        let (name, host) = (self.digest(), self.url.origin().ascii_serialization());
        let Some((id, body)) = shared.store.read(move |db| db.next_event(&name)).await? else {
            return Ok(false);
        };
        let request = self
            .client
            .post(self.url.clone())
            .header(CONTENT_TYPE, "application/json");
        let sent = request
            .header("X-Ofprobe-Event", id)
            .timeout(TIMEOUT)
            .body(body)
            .send()
            .await;
        let status = sent
            .map_err(|error| {
                Error::network(format!(
                    "cannot reach the webhook at {host}: {}",
                    http::root_cause(error)
                ))
            })?
            .status();
        let is_about_this_event = [
            StatusCode::BAD_REQUEST,
            StatusCode::PAYLOAD_TOO_LARGE,
            StatusCode::UNPROCESSABLE_ENTITY,
        ]
        .contains(&status);
        if is_about_this_event && may_give_up {
            tracing::warn!(
                "the webhook at {host} keeps answering {status} to event {id}, which is passed over"
            );
        } else if !status.is_success() {
            return Err(Error::network(format!(
                "the webhook at {host} answered {status}"
            )));
        }
        let name = self.digest();
        shared
            .store
            .write(move |db| db.set_delivered(&name, id))
            .await
            .map(|()| true)
    }
}
