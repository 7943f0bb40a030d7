//! What every HTTP client here has in common.

use std::time::Duration;

use reqwest::{Client, Url};

use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) fn parse_url(text: &str) -> Option<Url> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// A client that talks to this URL's host and no other: it follows no redirect, and takes no proxy.
pub(crate) fn client(url: &Url) -> Result<Client> {
    Client::builder()
        .connect_timeout(CONNECT_TIMEOUT)
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .tls_built_in_native_certs(url.scheme() == "https")
        .build()
        .map_err(|cause| Error::network(format!("cannot set up HTTP: {cause}")))
}

/// What went wrong, without the URL, which may hold a secret.
pub(crate) fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
        cause.source()
    });
    causes.last().map(ToString::to_string).unwrap_or_default()
}
