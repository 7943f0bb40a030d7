//! Decides who may use the API.
//!
//! If the service has a token, every request must carry it. If not, the service listens on loopback
//! only. In both cases, a web page of another site may not change anything.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::error::{ApiError, ApiResult};
use crate::error::{Error, Result};

const TOKEN_VARIABLE: &str = "OFPROBE_TOKEN";

#[derive(Clone)]
pub(in crate::service) struct Auth {
    token: Option<Arc<str>>,
}

impl Auth {
    /// Reads the token from the environment. Fails if it would be unsafe to listen on `address`.
    pub fn for_address(address: SocketAddr) -> Result<Auth> {
        let Some(value) = std::env::var_os(TOKEN_VARIABLE) else {
            if address.ip().is_loopback() {
                return Ok(Auth { token: None });
            }
            return Err(Error::input(format!(
                "will not listen on {address} without a token, since whoever reaches the API can \
                 send probes; set {TOKEN_VARIABLE}, or listen on loopback"
            )));
        };
        let value = value.to_string_lossy();
        let token = value.trim();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::input(format!(
                "{TOKEN_VARIABLE} must be one or more ASCII characters, with no spaces"
            )));
        }
        Ok(Auth {
            token: Some(token.into()),
        })
    }
}

/// A middleware that passes a request on only if it is allowed.
pub(super) async fn authorize(
    State(auth): State<Auth>,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let headers = request.headers();
    match &auth.token {
        Some(token) => require_token(headers, token)?,
        None => require_loopback_host(headers)?,
    }
    if !request.method().is_safe() && is_from_another_origin(headers) {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "a page of another origin may not change anything here",
        ));
    }
    Ok(next.run(request).await)
}

fn require_token(headers: &HeaderMap, token: &str) -> ApiResult<()> {
    if let Some(given) = bearer_token(headers)
        && bool::from(given.as_bytes().ct_eq(token.as_bytes()))
    {
        return Ok(());
    }
    Err(ApiError::new(
        StatusCode::UNAUTHORIZED,
        format!(
            "send the header `Authorization: Bearer TOKEN`, with the service's {TOKEN_VARIABLE}"
        ),
    ))
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = header_text(headers, "authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Protects against DNS rebinding: another site can point its own name at 127.0.0.1, and the
/// browser then takes the service for a part of that site.
fn require_loopback_host(headers: &HeaderMap) -> ApiResult<()> {
    if let Some(host) = header_text(headers, "host")
        && !is_loopback(host)
    {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            format!(
                "without {TOKEN_VARIABLE}, the Host header must be localhost or a loopback address"
            ),
        ));
    }
    Ok(())
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else {
        return false;
    };
    let name = authority.host().trim_matches(['[', ']']);
    match name.parse::<IpAddr>() {
        Ok(address) => address.is_loopback(),
        Err(_) => name.eq_ignore_ascii_case("localhost"),
    }
}

/// Returns whether a browser sent the request for a page that is not the service's own.
fn is_from_another_origin(headers: &HeaderMap) -> bool {
    // The browser's own statement comes first, because a proxy may rewrite the Host header.
    if let Some(fetch_site) = header_text(headers, "sec-fetch-site") {
        return fetch_site != "same-origin";
    }
    let Some(origin) = header_text(headers, "origin") else {
        return false;
    };
    match origin.split_once("://") {
        Some((_scheme, origin_host)) => Some(origin_host) != header_text(headers, "host"),
        None => true,
    }
}

/// Returns the value of a header. A value that is not ASCII counts as empty, and not as missing.
fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = headers.get(name)?;
    Some(value.to_str().unwrap_or_default())
}
