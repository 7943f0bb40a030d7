//! The table of routes, and the handlers for health and metrics.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Json, Router, middleware};
use serde_json::{Value, json};

use super::auth::{Auth, authorize};
use super::error::{ApiError, ApiResult};
use super::{findings, jobs, network};
use crate::page;
use crate::service::shared::Shared;

const OPENAPI: &str = include_str!("../openapi.json");
const OPENMETRICS_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// These forbid a browser to frame an answer, to guess its type, or to cache it.
const SECURITY_HEADERS: [(&str, &str); 3] = [
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

pub(in crate::service) fn router(shared: Arc<Shared>, auth: Auth) -> Router {
    Router::new()
        .route(
            "/api/v1/sweeps",
            get(jobs::list_sweeps).post(jobs::start_sweep),
        )
        .route("/api/v1/sweeps/{id}", get(jobs::get_sweep))
        .route(
            "/api/v1/traces",
            get(jobs::list_traces).post(jobs::start_trace),
        )
        .route("/api/v1/traces/{id}", get(jobs::get_trace))
        .route("/api/v1/findings", get(findings::list))
        .route(
            "/api/v1/findings/{id}",
            get(findings::get).delete(findings::dismiss),
        )
        .route("/api/v1/topology", get(network::get_topology))
        .route("/api/v1/switches/{name}", delete(network::forget_switch))
        .route("/api/v1/switches/{name}/rules", get(network::get_rules))
        .route("/api/v1/openapi.json", get(openapi))
        .route("/metrics", get(metrics))
        .fallback(unknown_route)
        .layer(middleware::from_fn_with_state(auth, authorize))
        // The routes below need no authorization, because they show nothing of the network.
        .route("/", get(Html(Bytes::from(page::served()))))
        .route("/healthz", get(health))
        .layer(DefaultBodyLimit::max(jobs::MAX_BODY_BYTES))
        .layer(middleware::map_response(add_security_headers))
        .with_state(shared)
}

async fn add_security_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    for (name, value) in SECURITY_HEADERS {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn unknown_route(uri: Uri) -> ApiError {
    let path = uri.path();
    ApiError::not_found(&format!("{path}; /api/v1/openapi.json lists the routes"))
}

async fn openapi() -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], OPENAPI)
}

/// Answers that the service is healthy if a cheap query of the database succeeds.
async fn health(State(shared): State<Arc<Shared>>) -> ApiResult<Json<Value>> {
    match shared.store.read(|db| db.webhook_backlog()).await {
        Ok(_) => Ok(Json(json!({"status": "ok"}))),
        Err(_) => Err(ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the database cannot be read",
        )),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> ApiResult<impl IntoResponse> {
    let text = shared
        .metrics
        .render(&shared.config, &shared.store, &shared.queue)
        .await?;
    Ok(([(CONTENT_TYPE, OPENMETRICS_TYPE)], text))
}
