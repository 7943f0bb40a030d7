//! The handlers that list, show and dismiss findings.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use super::lists::{ListQuery, RawListQuery, list_answer};
use crate::service::shared::Shared;
use crate::service::store::StateFilter;

pub(super) async fn list(
    State(shared): State<Arc<Shared>>,
    query: RawListQuery<StateFilter>,
) -> ApiResult<Json<Value>> {
    let query = ListQuery::parse(query)?;
    let paging = query.paging()?;
    let filter = query.state.unwrap_or(StateFilter::Open);
    let findings = shared
        .store
        .read(move |db| db.findings(filter, paging))
        .await?;
    let items = findings.iter().map(|finding| json!(finding)).collect();
    Ok(list_answer("findings", items, paging))
}

pub(super) async fn get(
    State(shared): State<Arc<Shared>>,
    Path(id_text): Path<String>,
) -> ApiResult<Json<Value>> {
    if let Ok(id) = id_text.parse()
        && let Some(finding) = shared.store.read(move |db| db.finding(id)).await?
    {
        return Ok(Json(json!(finding)));
    }
    Err(ApiError::not_found(&format!("finding {id_text}")))
}

pub(super) async fn dismiss(
    State(shared): State<Arc<Shared>>,
    Path(id_text): Path<String>,
) -> ApiResult<Json<Value>> {
    if let Ok(id) = id_text.parse()
        && let Some(dismissed) = shared.store.write(move |db| db.dismiss_finding(id)).await?
    {
        shared.wake_notifiers();
        return Ok(Json(json!(dismissed)));
    }
    Err(ApiError::not_found(&format!("open finding {id_text}")))
}
