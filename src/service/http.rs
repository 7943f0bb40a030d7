//! The routes. `openapi.json` describes them.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::header::{CONTENT_TYPE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Json, Router, middleware};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Shared;
use super::auth::Guard;
use super::job::{Id, JobKind, Sweep, Task, Trace, Trigger};
use super::queue::MAX_REQUESTS;
use super::store::{Db, Page, Standing};
use crate::error::Error;
use crate::formats::ofctl;
use crate::page;
use crate::report::{Health, word};

const OPENAPI: &str = include_str!("openapi.json");
const MAX_BODY: usize = 64 << 10;
const DEFAULT_PAGE: u32 = 100;
const MAX_PAGE: u32 = 1000;

type App = State<Arc<Shared>>;
type Answer<T = Json<Value>> = Result<T, Refusal>;
type Body = Result<Bytes, BytesRejection>;

pub(super) struct Refusal(pub StatusCode, pub String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let advice = match self.0 {
            StatusCode::UNAUTHORIZED => Some([(WWW_AUTHENTICATE, "Bearer")]),
            StatusCode::TOO_MANY_REQUESTS => Some([(RETRY_AFTER, "5")]),
            _ => None,
        };
        (self.0, advice, Json(json!({"error": self.1}))).into_response()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }
}

fn bad_request(message: impl ToString) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, message.to_string())
}

fn not_found(what: String) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, format!("there is no {what}"))
}

pub(super) fn router(shared: Arc<Shared>, guard: Guard) -> Router {
    let list = |kind| get(move |app, query| jobs(app, kind, query));
    let one = |kind| get(move |app, id| job(app, kind, id));
    let html = Bytes::from(page::served());
    Router::new()
        .route("/api/v1/sweeps", list(JobKind::Sweep).post(start_sweep))
        .route("/api/v1/sweeps/{id}", one(JobKind::Sweep))
        .route("/api/v1/traces", list(JobKind::Trace).post(start_trace))
        .route("/api/v1/traces/{id}", one(JobKind::Trace))
        .route("/api/v1/findings", get(findings))
        .route("/api/v1/findings/{id}", get(finding).delete(dismiss))
        .route("/api/v1/topology", get(topology))
        .route("/api/v1/switches/{name}", delete(forget))
        .route("/api/v1/switches/{name}/rules", get(rules))
        .route(
            "/api/v1/openapi.json",
            get(([(CONTENT_TYPE, "application/json")], OPENAPI)),
        )
        .route("/metrics", get(metrics))
        .fallback(async |uri: Uri| {
            not_found(format!(
                "{}; /api/v1/openapi.json lists the routes",
                uri.path()
            ))
        })
        .layer(middleware::from_fn_with_state(guard, Guard::admit))
        // These two hold nothing of the network.
        .route("/", get(Html(html)))
        .route("/healthz", get(health))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::map_response(harden))
        .with_state(shared)
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        ("x-frame-options", "DENY"),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn health(State(shared): App) -> Answer {
    let works = shared.store.read(|db| db.backlog()).await;
    works.map(|_| Json(json!({"status": "ok"}))).map_err(|_| {
        Refusal(
            StatusCode::SERVICE_UNAVAILABLE,
            "the database cannot be read".into(),
        )
    })
}

async fn metrics(State(shared): App) -> Answer<impl IntoResponse> {
    let text = shared.metrics.text(&shared).await?;
    Ok((
        [(
            CONTENT_TYPE,
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
        )],
        text,
    ))
}

/// An empty body counts as `{}`.
fn parse<T: DeserializeOwned>(headers: &HeaderMap, body: Body) -> Answer<T> {
    let body = body.map_err(|rejection| match rejection.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => Refusal(
            status,
            format!("the request is too large: the limit is {MAX_BODY} bytes"),
        ),
        status => Refusal(status, rejection.body_text()),
    })?;
    let kind = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    if !body.is_empty()
        && !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json"))
    {
        return Err(Refusal(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the header `Content-Type: application/json`".into(),
        ));
    }
    let text = if body.is_empty() {
        b"{}"
    } else {
        body.trim_ascii_start()
    };
    // Serde would take an array for the fields in their order.
    if !text.starts_with(b"{") {
        return Err(bad_request("the body must be a JSON object"));
    }
    serde_json::from_slice(text)
        .map_err(|cause| bad_request(format!("cannot read the body: {cause}")))
}

async fn start_sweep(State(shared): App, headers: HeaderMap, body: Body) -> Answer<Response> {
    let sweep: Sweep = parse(&headers, body)?;
    require_known(&shared, sweep.switches.iter().map(String::as_str)).await?;
    start(&shared, Task::Sweep(sweep)).await
}

async fn start_trace(State(shared): App, headers: HeaderMap, body: Body) -> Answer<Response> {
    let trace: Trace = parse(&headers, body)?;
    ofctl::parse_packets(&trace.packet).map_err(bad_request)?;
    let (switch, _) = trace
        .from
        .rsplit_once(':')
        .ok_or_else(|| bad_request("`from` is SWITCH:PORT, as in s1:2"))?;
    require_known(&shared, [switch.trim()].into_iter()).await?;
    start(&shared, Task::Trace(trace)).await
}

/// Until the first sweep no switch is known, and the job itself finds the mistake.
async fn require_known(shared: &Shared, mut names: impl Iterator<Item = &str>) -> Answer<()> {
    let topology = shared.store.read(|db| db.topology()).await?;
    let mistake = |name: &str| match topology.node(name).map(|node| node.health) {
        None if !topology.switches.is_empty() => Some(format!(
            "unknown switch {name:?}; /api/v1/topology lists those of the last sweep"
        )),
        Some(Health::Absent) => Some(format!(
            "switch {name:?} was absent at the last sweep; a sweep of all would find it again"
        )),
        _ => None,
    };
    names
        .find_map(mistake)
        .map_or(Ok(()), |message| Err(bad_request(message)))
}

async fn start(shared: &Arc<Shared>, task: Task) -> Answer<Response> {
    let list = format!("/api/v1/{}s", word(task.kind()));
    let full = || {
        Refusal(
            StatusCode::TOO_MANY_REQUESTS,
            format!("the queue is full: {MAX_REQUESTS} requests are waiting"),
        )
    };
    let (id, _) = shared
        .submit(Trigger::Request, task)
        .await?
        .ok_or_else(full)?;
    let body = Json(json!({"id": id, "state": "queued"}));
    Ok((
        StatusCode::ACCEPTED,
        [(LOCATION, format!("{list}/{id}"))],
        body,
    )
        .into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paging<State> {
    limit: Option<u32>,
    before: Option<Id>,
    state: Option<State>,
}

#[derive(Deserialize, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
enum JobState {
    Queued,
    Running,
    Done,
    Failed,
}

fn paging<S>(query: Result<Query<Paging<S>>, QueryRejection>) -> Answer<(Page, Option<S>)> {
    let Query(Paging {
        limit,
        before,
        state,
    }) = query.map_err(|rejection| bad_request(rejection.body_text()))?;
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok((
            Page {
                limit,
                before: before.unwrap_or(Id::MAX),
            },
            state,
        )),
        _ => Err(bad_request(format!("`limit` is from 1 to {MAX_PAGE}"))),
    }
}

/// `next` is the `before` of the following page, if there may be one.
fn listing(name: &str, items: Vec<Value>, page: Page) -> Json<Value> {
    let next = items
        .last()
        .filter(|_| items.len() == page.limit as usize)
        .map(|last| last["id"].clone());
    Json(json!({name: items, "next": next}))
}

fn with_progress(shared: &Shared, mut job: Value) -> Value {
    if let Some((_, progress)) = shared
        .running
        .lock()
        .as_ref()
        .filter(|(id, _)| job["id"] == *id && job["state"] == "running")
    {
        let stage = progress.stage();
        job["progress"] = json!({"stage": stage.name, "done": stage.done, "total": stage.total});
    }
    job
}

async fn jobs(
    State(shared): App,
    kind: JobKind,
    query: Result<Query<Paging<JobState>>, QueryRejection>,
) -> Answer {
    let (page, state) = paging(query)?;
    let jobs = shared
        .store
        .read(move |db| db.jobs(kind, state.map(word), page))
        .await?;
    Ok(listing(
        &(word(kind) + "s"),
        jobs.into_iter()
            .map(|job| with_progress(&shared, job))
            .collect(),
        page,
    ))
}

async fn job(State(shared): App, kind: JobKind, Path(id): Path<String>) -> Answer {
    let missing = || not_found(format!("{} {id}", word(kind)));
    let number = id.parse().map_err(|_| missing())?;
    let job = shared
        .store
        .read(move |db| db.job(kind, number))
        .await?
        .ok_or_else(missing)?;
    Ok(Json(with_progress(&shared, job)))
}

async fn findings(
    State(shared): App,
    query: Result<Query<Paging<Standing>>, QueryRejection>,
) -> Answer {
    let (page, state) = paging(query)?;
    let findings = shared
        .store
        .read(move |db| db.findings(state.unwrap_or(Standing::Open), page))
        .await?;
    Ok(listing(
        "findings",
        findings.iter().map(|finding| json!(finding)).collect(),
        page,
    ))
}

async fn finding(State(shared): App, Path(id): Path<String>) -> Answer {
    let missing = || not_found(format!("finding {id}"));
    let number = id.parse().map_err(|_| missing())?;
    Ok(Json(json!(
        shared
            .store
            .read(move |db| db.finding(number))
            .await?
            .ok_or_else(missing)?
    )))
}

async fn dismiss(State(shared): App, Path(id): Path<String>) -> Answer {
    let missing = || not_found(format!("open finding {id}"));
    let number = id.parse().map_err(|_| missing())?;
    let dismissed = shared
        .store
        .write(move |db| db.dismiss(number))
        .await?
        .ok_or_else(missing)?;
    shared.news.send_replace(());
    Ok(Json(json!(dismissed)))
}

async fn topology(State(shared): App) -> Answer {
    Ok(Json(json!(
        shared.store.read(|db| db.topology_with_findings()).await?
    )))
}

async fn rules(State(shared): App, Path(name): Path<String>) -> Answer {
    let missing = not_found(format!("switch {name:?}"));
    let read = move |db: &Db| {
        db.topology()?
            .node(&name)
            .map(|node| db.rules(&node.dpid))
            .transpose()
    };
    Ok(Json(
        json!({"rules": shared.store.read(read).await?.ok_or(missing)?}),
    ))
}

async fn forget(State(shared): App, Path(name): Path<String>) -> Answer<StatusCode> {
    let missing = not_found(format!("absent switch {name:?}"));
    let forget = move |db: &Db| {
        let topology = db.topology()?;
        topology
            .node(&name)
            .filter(|node| node.health == Health::Absent)
            .map(|node| db.forget_switch(node))
            .transpose()
    };
    shared.store.write(forget).await?.ok_or(missing)?;
    shared.news.send_replace(());
    Ok(StatusCode::NO_CONTENT)
}
