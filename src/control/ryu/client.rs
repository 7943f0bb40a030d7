//! HTTP requests to Ryu: the URL, credentials and limits.

use std::sync::Arc;
use std::time::Duration;

use reqwest::{Client, Method, RequestBuilder, StatusCode, Url};
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use crate::control::http;
use crate::error::{Error, Result};

// The credentials for a proxy in front of Ryu come from the environment, because other users can
// read a command line.
/// Holds `NAME:PASSWORD`.
const USER_VARIABLE: &str = "OFPROBE_RYU_USER";
/// Holds a bearer token.
const TOKEN_VARIABLE: &str = "OFPROBE_RYU_TOKEN";

/// The largest reply that is read. The relay drops a session whose backlog is larger than this.
const MAX_REPLY_MIB: u64 = 256;
const MAX_REPLY_BYTES: u64 = MAX_REPLY_MIB * 1024 * 1024;
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(8);
/// Ryu has one thread, and waits only a second for a switch. With many dumps at once, some would
/// run out of time.
const MAX_PARALLEL_REQUESTS: usize = 4;

/// A client of one Ryu controller.
#[derive(Clone)]
pub(crate) struct Ryu {
    client: Client,
    base: Url,
    /// Limits the requests to the REST API. Those to the relay are not limited.
    request_slots: Arc<Semaphore>,
}

impl Ryu {
    /// Makes a client, without contacting Ryu. A URL without a scheme is taken as `http://`.
    pub fn new(url: &str) -> Result<Ryu> {
        let base = if url.contains("://") {
            http::parse_url(url)
        } else {
            http::parse_url(&format!("http://{url}"))
        };
        let Some(base) = base else {
            return Err(Error::input(
                "Ryu is named by the URL of its REST API, such as http://127.0.0.1:8080",
            ));
        };
        Ok(Ryu {
            client: http::client(&base)?,
            base,
            request_slots: Arc::new(Semaphore::new(MAX_PARALLEL_REQUESTS)),
        })
    }

    /// Returns the URL without credentials, for messages.
    pub fn address(&self) -> String {
        self.base.origin().ascii_serialization() + self.base_path()
    }

    fn base_path(&self) -> &str {
        self.base.path().trim_end_matches('/')
    }

    /// Starts a request. Credentials in the URL come first, then a token, and then a user name.
    pub(super) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let mut url = self.base.clone();
        url.set_path(&format!("{}{path}", self.base_path()));
        let request = self.client.request(method, url).timeout(REPLY_TIMEOUT);
        if !self.base.username().is_empty() {
            return request;
        }
        if let Ok(token) = std::env::var(TOKEN_VARIABLE) {
            return request.bearer_auth(token.trim());
        }
        let Ok(user) = std::env::var(USER_VARIABLE) else {
            return request;
        };
        match user.split_once(':') {
            Some((name, password)) => request.basic_auth(name, Some(password)),
            None => request.basic_auth(user, None::<&str>),
        }
    }

    /// Sends a request, and returns the status and the body of the reply.
    pub(super) async fn exchange(&self, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>)> {
        let mut response = request
            .send()
            .await
            .map_err(|error| self.cannot_reach(error))?;
        let announced = response.content_length().unwrap_or(0);
        let mut body = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(|error| self.cannot_reach(error))?
        {
            let received = (body.len() + chunk.len()) as u64;
            if announced.max(received) > MAX_REPLY_BYTES {
                let address = self.address();
                return Err(Error::network(format!(
                    "Ryu at {address} sent a reply of over {MAX_REPLY_MIB} MiB"
                )));
            }
            body.extend(&chunk);
        }
        Ok((response.status(), body))
    }

    fn cannot_reach(&self, error: reqwest::Error) -> Error {
        let cause = http::root_cause(error);
        Error::network(format!("cannot reach Ryu at {}: {cause}", self.address()))
    }

    /// Gets a path of the REST API.
    pub(super) async fn get(&self, path: &str, timeout: Duration) -> Result<(StatusCode, Vec<u8>)> {
        let _slot = self.request_slots.acquire().await;
        // By this query, the relay knows to keep the request out of Ryu's log.
        let request = self
            .request(Method::GET, path)
            .query(&[("ofprobe", 1)])
            .timeout(timeout);
        self.exchange(request).await
    }

    /// Gets a path of the REST API, and parses the reply. Returns `None` if the application that
    /// serves the path is not loaded.
    pub(super) async fn get_json<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        let (status, body) = self.get(path, REPLY_TIMEOUT).await?;
        let cause = match status {
            StatusCode::OK => match serde_json::from_slice(&body) {
                Ok(value) => return Ok(Some(value)),
                Err(cause) => format!("is not what Ryu sends ({cause})"),
            },
            StatusCode::NOT_FOUND => return Ok(None),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                format!("answered {status}; check {USER_VARIABLE} or {TOKEN_VARIABLE}")
            }
            status => format!("answered {status}"),
        };
        Err(Error::network(format!("{}{path} {cause}", self.address())))
    }
}
