//! The handlers that show the network as it was last swept, and forget a switch.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use crate::report::Health;
use crate::service::shared::Shared;

pub(super) async fn get_topology(State(shared): State<Arc<Shared>>) -> ApiResult<Json<Value>> {
    let topology = shared.store.read(|db| db.topology_with_findings()).await?;
    Ok(Json(json!(topology)))
}

pub(super) async fn get_rules(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
) -> ApiResult<Json<Value>> {
    let not_found = ApiError::not_found(&format!("switch {name:?}"));
    let rules = shared
        .store
        .read(move |db| match db.topology()?.node(&name) {
            Some(switch) => Ok(Some(db.rules(&switch.dpid)?)),
            None => Ok(None),
        })
        .await?;
    let rules = rules.ok_or(not_found)?;
    Ok(Json(json!({"rules": rules})))
}

/// Forgets a switch that is absent. A switch that is connected cannot be forgotten.
pub(super) async fn forget_switch(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
) -> ApiResult<StatusCode> {
    let not_found = ApiError::not_found(&format!("absent switch {name:?}"));
    let was_absent = shared
        .store
        .write(move |db| match db.topology()?.node(&name) {
            Some(switch) if switch.health == Health::Absent => {
                db.forget_switch(switch)?;
                Ok(true)
            }
            _ => Ok(false),
        })
        .await?;
    if !was_absent {
        return Err(not_found);
    }
    shared.wake_notifiers();
    Ok(StatusCode::NO_CONTENT)
}
