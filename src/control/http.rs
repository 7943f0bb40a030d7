//! What the HTTP clients for Ryu and for webhooks have in common.

use std::time::Duration;

use reqwest::{Client, Url};

use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Parses an `http` or `https` URL.
pub(crate) fn parse_url(text: &str) -> Option<Url> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// Makes a client that talks only to the host of `url`: it follows no redirect and uses no proxy.
pub(crate) fn client(url: &Url) -> Result<Client> {
    Client::builder()
        .connect_timeout(CONNECT_TIMEOUT)
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .tls_built_in_native_certs(url.scheme() == "https")
        .build()
        .map_err(|cause| Error::network(format!("cannot set up HTTP: {cause}")))
}

/// Returns the innermost cause of an error. The URL is left out, because it may hold a secret.
pub(crate) fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    cause.to_string()
}
