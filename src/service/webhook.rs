//! A webhook: a URL to which events are posted.

use std::time::{Duration, SystemTime};

use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Client, StatusCode, Url};
use ring::digest::{SHA256, digest};

use super::job::Id;
use crate::control::http;
use crate::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(10);
/// A receiver cannot put off the next try for longer than this.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Answer {
    pub status: StatusCode,
    /// How long the receiver asks to be left alone.
    pub retry_after: Option<Duration>,
}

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

    /// Posts one event.
    pub async fn post(&self, event_id: Id, body: String) -> Result<Answer> {
        let request = self
            .client
            .post(self.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header("X-Ofprobe-Event", event_id)
            .timeout(TIMEOUT)
            .body(body);
        match request.send().await {
            Ok(response) => {
                let header = response.headers().get(RETRY_AFTER);
                let text = header.and_then(|value| value.to_str().ok());
                Ok(Answer {
                    status: response.status(),
                    retry_after: text.and_then(|text| parse_retry_after(text, SystemTime::now())),
                })
            }
            Err(error) => Err(Error::network(format!(
                "cannot reach the webhook at {}: {}",
                self.origin(),
                http::root_cause(error)
            ))),
        }
    }
}

/// Reads a `Retry-After` header, which is a number of seconds or a date.
fn parse_retry_after(text: &str, now: SystemTime) -> Option<Duration> {
    let pause = match text.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => httpdate::parse_http_date(text)
            .ok()?
            .duration_since(now)
            .ok()?,
    };
    Some(pause.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_has_a_limit() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(60);
        for (text, seconds) in [
            ("120", Some(120)),
            ("Thu, 01 Jan 1970 00:01:30 GMT", Some(30)),
            ("Thu, 01 Jan 1970 00:00:30 GMT", None),
            ("99999999", Some(3600)),
            ("soon", None),
        ] {
            assert_eq!(
                parse_retry_after(text, now),
                seconds.map(Duration::from_secs),
                "{text}"
            );
        }
    }
}
