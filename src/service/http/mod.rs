//! The HTTP API, the metrics and the web page. `openapi.json` describes the API.

mod auth;
mod error;
mod findings;
mod jobs;
mod lists;
mod network;
mod routes;

pub(super) use auth::Auth;
pub(super) use routes::router;
