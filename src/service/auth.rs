//! Who may use the API: the bearer of the token, or without one this machine; and never another site's page.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::http::Refusal;
use crate::error::{Error, Result};

const VARIABLE: &str = "OFPROBE_TOKEN";

#[derive(Clone)]
pub(super) struct Guard {
    token: Option<Arc<str>>,
}

impl Guard {
    pub fn for_address(address: SocketAddr) -> Result<Guard> {
        let token =
            std::env::var_os(VARIABLE).map(|token| token.to_string_lossy().trim().to_owned());
        match &token {
            Some(token)
                if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Err(Error::input(format!(
                    "{VARIABLE} must be one or more ASCII characters, with no spaces"
                )))
            }
            None if !address.ip().is_loopback() => Err(Error::input(format!(
                "will not listen on {address} without a token, since whoever reaches the API can send probes; \
                 set {VARIABLE}, or listen on loopback"
            ))),
            _ => Ok(Guard {
                token: token.map(Arc::from),
            }),
        }
    }

    pub async fn admit(
        State(guard): State<Guard>,
        request: Request,
        next: Next,
    ) -> Result<Response, Refusal> {
        let headers = request.headers();
        let host = text(headers, "host");
        match &guard.token {
            Some(token) => {
                let shown = text(headers, "authorization").and_then(|value| value.split_once(' '));
                let is_right = |(scheme, shown): (&str, &str)| {
                    scheme.eq_ignore_ascii_case("bearer")
                        && shown.trim().as_bytes().ct_eq(token.as_bytes()).into()
                };
                if !shown.is_some_and(is_right) {
                    let message = format!(
                        "send the header `Authorization: Bearer TOKEN`, with the service's {VARIABLE}"
                    );
                    return Err(Refusal(StatusCode::UNAUTHORIZED, message));
                }
            }
            // Another site can point its own name at 127.0.0.1, and so pass for the same origin.
            None if host.is_some_and(|host| !is_loopback(host)) => {
                let message = format!(
                    "without {VARIABLE}, the Host header must be localhost or a loopback address"
                );
                return Err(Refusal(StatusCode::FORBIDDEN, message));
            }
            None => {}
        }
        // A proxy may rewrite Host, so the browser's own word comes first.
        let is_own_page = match (text(headers, "sec-fetch-site"), headers.get("origin")) {
            (Some(site), _) => site == "same-origin",
            (None, Some(_)) => text(headers, "origin")
                .and_then(|origin| Some(origin.split_once("://")?.1))
                .is_some_and(|at| Some(at) == host),
            (None, None) => true,
        };
        if !request.method().is_safe() && !is_own_page {
            return Err(Refusal(
                StatusCode::FORBIDDEN,
                "a page of another origin may not change anything here".into(),
            ));
        }
        Ok(next.run(request).await)
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers
        .get(name)
        .map(|value| value.to_str().unwrap_or_default())
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name
                .parse::<IpAddr>()
                .is_ok_and(|address| address.is_loopback())
    })
}
