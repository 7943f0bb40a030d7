//! A finding together with its history, as it is stored and as the API shows it.

use rusqlite::Row;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::db::{DbResult, format_time};
use crate::finding::Finding;
use crate::service::job::Id;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum FindingState {
    Open,
    /// A job showed that the cause is gone.
    Resolved,
    /// The operator closed the finding.
    Dismissed,
}

#[derive(Serialize)]
pub(in crate::service) struct TrackedFinding {
    pub id: Id,
    pub(super) state: FindingState,
    first_seen: String,
    last_seen: String,
    /// When the finding was resolved or dismissed.
    resolved_at: Option<String>,
    first_job: Id,
    last_job: Id,
    /// The finding as it was last seen.
    #[serde(flatten)]
    pub finding: Finding,
}

impl TrackedFinding {
    /// Reads a whole row of the table `findings`.
    pub(super) fn from_row(row: &Row) -> DbResult<TrackedFinding> {
        let closed_at: Option<i64> = row.get("closed_at")?;
        let finding: String = row.get("finding")?;
        Ok(TrackedFinding {
            id: row.get("id")?,
            state: serde_json::from_value(Value::String(row.get("state")?))?,
            first_seen: format_time(row.get("first_seen")?),
            last_seen: format_time(row.get("last_seen")?),
            resolved_at: closed_at.map(format_time),
            first_job: row.get("first_job")?,
            last_job: row.get("last_job")?,
            finding: serde_json::from_str(&finding)?,
        })
    }
}
