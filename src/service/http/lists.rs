//! What the lists of the API have in common: their query, and an answer in parts.

use axum::Json;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use crate::service::job::Id;
use crate::service::store::Paging;

const DEFAULT_LIMIT: u32 = 100;
const MAX_LIMIT: u32 = 1000;

/// The query as axum extracts it. A rejection is kept, so that it can be answered in JSON.
pub(super) type RawListQuery<State> = Result<Query<ListQuery<State>>, QueryRejection>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ListQuery<State> {
    limit: Option<u32>,
    before: Option<Id>,
    pub state: Option<State>,
}

impl<State> ListQuery<State> {
    pub fn parse(raw: RawListQuery<State>) -> ApiResult<ListQuery<State>> {
        match raw {
            Ok(Query(query)) => Ok(query),
            Err(rejection) => Err(ApiError::bad_request(rejection.body_text())),
        }
    }

    pub fn paging(&self) -> ApiResult<Paging> {
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(ApiError::bad_request(format!(
                "`limit` is from 1 to {MAX_LIMIT}"
            )));
        }
        Ok(Paging {
            limit,
            before: self.before.unwrap_or(Id::MAX),
        })
    }
}

/// Answers with the items under `name`. If more may follow, `next` is the value of `before` that
/// asks for them.
pub(super) fn list_answer(name: &str, items: Vec<Value>, paging: Paging) -> Json<Value> {
    let next = match items.last() {
        Some(last) if items.len() == paging.limit as usize => last["id"].clone(),
        _ => Value::Null,
    };
    Json(json!({name: items, "next": next}))
}
