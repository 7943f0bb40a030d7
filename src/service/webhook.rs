//! A webhook: a URL to which events are posted.

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, StatusCode, Url};
use ring::digest::{SHA256, digest};

use super::job::Id;
use crate::control::http;
use crate::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The URL is often a secret, so it is neither stored nor logged.
#[derive(Clone)]
pub(super) struct Webhook {
    url: Url,
    client: Client,
}

impl Webhook {
    pub fn new(text: &str) -> Result<Webhook> {
        let Some(url) = http::parse_url(text) else {
            return Err(Error::input("`webhook` takes an http:// or https:// URL"));
        };
        let client = http::client(&url)?;
        Ok(Webhook { url, client })
    }

    /// Returns a hash of the URL, which names the webhook in the database.
    pub fn digest(&self) -> String {
        const_hex::encode(digest(&SHA256, self.url.as_str().as_bytes()))
    }

    /// Returns the scheme, host and port of the URL, which name the webhook in the log.
    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    /// Posts one event, and returns the status of the answer.
    pub async fn post(&self, event_id: Id, body: String) -> Result<StatusCode> {
        let request = self
            .client
            .post(self.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header("X-Ofprobe-Event", event_id)
            .timeout(TIMEOUT)
            .body(body);
        match request.send().await {
            Ok(response) => Ok(response.status()),
            Err(error) => Err(Error::network(format!(
                "cannot reach the webhook at {}: {}",
                self.origin(),
                http::root_cause(error)
            ))),
        }
    }
}
