//! The handlers that start, list and show sweeps and traces.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::BytesRejection;
use axum::extract::{Path, State};
use axum::http::header::{CONTENT_TYPE, LOCATION};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use super::lists::{ListQuery, RawListQuery, list_answer};
use crate::formats::ofctl;
use crate::report::{Health, Topology, word};
use crate::service::job::{JobKind, JobState, SweepRequest, Task, TraceRequest, Trigger};
use crate::service::queue::MAX_REQUESTS;
use crate::service::shared::Shared;

pub(super) const MAX_BODY_BYTES: usize = 64 * 1024;

/// The body as axum extracts it. A rejection is kept, so that it can be answered in JSON.
type RawBody = Result<Bytes, BytesRejection>;

pub(super) async fn start_sweep(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
    body: RawBody,
) -> ApiResult<Response> {
    let request: SweepRequest = parse_body(&headers, body)?;
    let topology = shared.store.read(|db| db.topology()).await?;
    for name in &request.switches {
        require_present_switch(&topology, name)?;
    }
    submit(&shared, Task::Sweep(request)).await
}

pub(super) async fn start_trace(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
    body: RawBody,
) -> ApiResult<Response> {
    let request: TraceRequest = parse_body(&headers, body)?;
    ofctl::parse_packets(&request.packet).map_err(ApiError::bad_request)?;
    let Some((switch, _port)) = request.from.rsplit_once(':') else {
        return Err(ApiError::bad_request("`from` is SWITCH:PORT, as in s1:2"));
    };
    let topology = shared.store.read(|db| db.topology()).await?;
    require_present_switch(&topology, switch.trim())?;
    submit(&shared, Task::Trace(request)).await
}

pub(super) async fn list_sweeps(
    State(shared): State<Arc<Shared>>,
    query: RawListQuery<JobState>,
) -> ApiResult<Json<Value>> {
    list_jobs(&shared, JobKind::Sweep, ListQuery::parse(query)?).await
}

pub(super) async fn list_traces(
    State(shared): State<Arc<Shared>>,
    query: RawListQuery<JobState>,
) -> ApiResult<Json<Value>> {
    list_jobs(&shared, JobKind::Trace, ListQuery::parse(query)?).await
}

pub(super) async fn get_sweep(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
) -> ApiResult<Json<Value>> {
    get_job(&shared, JobKind::Sweep, &id).await
}

pub(super) async fn get_trace(
    State(shared): State<Arc<Shared>>,
    Path(id): Path<String>,
) -> ApiResult<Json<Value>> {
    get_job(&shared, JobKind::Trace, &id).await
}

/// Returns the name of the list that holds jobs of this kind, in paths and in answers.
fn list_name(kind: JobKind) -> &'static str {
    match kind {
        JobKind::Sweep => "sweeps",
        JobKind::Trace => "traces",
    }
}

/// Reads a body that is a JSON object. An empty body counts as `{}`.
fn parse_body<T: DeserializeOwned>(headers: &HeaderMap, body: RawBody) -> ApiResult<T> {
    let body = body.map_err(explain_rejected_body)?;
    let mut text: &[u8] = b"{}";
    if !body.is_empty() {
        require_json_type(headers)?;
        text = body.trim_ascii_start();
    }
    // Serde would also accept an array, and take its items for the fields in their order.
    if !text.starts_with(b"{") {
        return Err(ApiError::bad_request("the body must be a JSON object"));
    }
    serde_json::from_slice(text)
        .map_err(|cause| ApiError::bad_request(format!("cannot read the body: {cause}")))
}

fn explain_rejected_body(rejection: BytesRejection) -> ApiError {
    let status = rejection.status();
    if status == StatusCode::PAYLOAD_TOO_LARGE {
        let message = format!("the request is too large: the limit is {MAX_BODY_BYTES} bytes");
        return ApiError::new(status, message);
    }
    ApiError::new(status, rejection.body_text())
}

fn require_json_type(headers: &HeaderMap) -> ApiResult<()> {
    if let Some(value) = headers.get(CONTENT_TYPE)
        && let Ok(text) = value.to_str()
        && let Some(media_type) = text.split(';').next()
        && media_type.trim().eq_ignore_ascii_case("application/json")
    {
        return Ok(());
    }
    Err(ApiError::new(
        StatusCode::UNSUPPORTED_MEDIA_TYPE,
        "send the header `Content-Type: application/json`",
    ))
}

/// Fails unless the last sweep found this switch. Before the first sweep no switch is known, so
/// any name is accepted, and a wrong one fails the job itself.
fn require_present_switch(topology: &Topology, name: &str) -> ApiResult<()> {
    if topology.switches.is_empty() {
        return Ok(());
    }
    let Some(switch) = topology.node(name) else {
        return Err(ApiError::bad_request(format!(
            "unknown switch {name:?}; /api/v1/topology lists those of the last sweep"
        )));
    };
    if switch.health == Health::Absent {
        return Err(ApiError::bad_request(format!(
            "switch {name:?} was absent at the last sweep; sweep all switches to find it again"
        )));
    }
    Ok(())
}

async fn submit(shared: &Arc<Shared>, task: Task) -> ApiResult<Response> {
    let list = list_name(task.kind());
    let Some(job) = shared.submit(Trigger::Request, task).await? else {
        return Err(ApiError::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("the queue is full: {MAX_REQUESTS} requests are waiting"),
        ));
    };
    let headers = [(LOCATION, format!("/api/v1/{list}/{}", job.id))];
    let body = Json(json!({"id": job.id, "state": JobState::Queued}));
    Ok((StatusCode::ACCEPTED, headers, body).into_response())
}

async fn list_jobs(
    shared: &Shared,
    kind: JobKind,
    query: ListQuery<JobState>,
) -> ApiResult<Json<Value>> {
    let paging = query.paging()?;
    let mut jobs = shared
        .store
        .read(move |db| db.jobs(kind, query.state, paging))
        .await?;
    for job in &mut jobs {
        add_progress(shared, job);
    }
    Ok(list_answer(list_name(kind), jobs, paging))
}

async fn get_job(shared: &Shared, kind: JobKind, id_text: &str) -> ApiResult<Json<Value>> {
    if let Ok(id) = id_text.parse()
        && let Some(mut job) = shared.store.read(move |db| db.job(kind, id)).await?
    {
        add_progress(shared, &mut job);
        return Ok(Json(job));
    }
    Err(ApiError::not_found(&format!("{} {id_text}", word(kind))))
}

/// Adds the field `progress` to a job, if the worker is running it.
fn add_progress(shared: &Shared, job: &mut Value) {
    if let Some(running) = &*shared.running_job.lock()
        && job["id"] == running.id
        && job["state"] == json!(JobState::Running)
    {
        let stage = running.progress.stage();
        job["progress"] = json!({"stage": stage.name, "done": stage.done, "total": stage.total});
    }
}
