//! Queries that follow sweeps and traces from queued to done or failed.

use rusqlite::{OptionalExtension, Row, params};
use serde_json::{Value, json};

use super::db::{Db, DbResult, Paging, format_time};
use crate::report::word;
use crate::service::job::{Id, JobKind, JobState, Task, Trigger};

/// The columns that a list of jobs shows. The report is left out, because it can be large.
const SUMMARY_COLUMNS: &str =
    "id, cause, state, request, queued_at, started_at, finished_at, error, summary, findings";
const MILLIS_PER_SECOND: f64 = 1000.0;

/// How the latest sweeps ended. The times are 0 if no sweep has succeeded.
pub(in crate::service) struct LastSweeps {
    /// When the last successful sweep ended, in seconds since 1970.
    pub success_time: f64,
    /// How many seconds that sweep took.
    pub success_duration: f64,
    /// Whether a sweep has failed since.
    pub latest_failed: bool,
}

/// When a job ended and how long it took, in milliseconds.
#[derive(Default)]
struct JobTimes {
    finished_at: f64,
    duration: f64,
}

impl Db<'_> {
    /// Records a job as queued, and returns its id.
    pub fn add_job(&self, trigger: Trigger, task: &Task) -> DbResult<Id> {
        let request = serde_json::to_string(task)?;
        self.sql.execute(
            "INSERT INTO jobs (kind, cause, state, request, queued_at)
             VALUES (?, ?, 'queued', ?, ?)",
            params![word(task.kind()), word(trigger), request, self.now],
        )?;
        Ok(self.sql.last_insert_rowid())
    }

    pub fn start_job(&self, id: Id) -> DbResult<()> {
        self.sql.execute(
            "UPDATE jobs SET state = 'running', started_at = ? WHERE id = ?",
            [self.now, id],
        )?;
        Ok(())
    }

    pub fn finish_job(&self, id: Id, report: &Value) -> DbResult<()> {
        let summary = report["summary"].to_string();
        let finding_count = report["findings"].as_array().map_or(0, Vec::len) as i64;
        self.sql.execute(
            "UPDATE jobs SET state = 'done', finished_at = ?, summary = ?, findings = ?, report = ?
             WHERE id = ?",
            params![self.now, summary, finding_count, report.to_string(), id],
        )?;
        Ok(())
    }

    /// Marks a job as failed. A report that was stored for it stays.
    pub fn fail_job(&self, id: Id, error: &str) -> DbResult<()> {
        self.sql.execute(
            "UPDATE jobs SET state = 'failed', finished_at = ?, error = ? WHERE id = ?",
            params![self.now, error, id],
        )?;
        Ok(())
    }

    /// Marks every job that is queued or running as failed.
    pub fn fail_unfinished_jobs(&self) -> DbResult<()> {
        self.sql.execute(
            "UPDATE jobs SET state = 'failed', finished_at = ?, error = ?
             WHERE finished_at IS NULL",
            params![self.now, "the service stopped before this was done"],
        )?;
        Ok(())
    }

    /// Lists jobs as the API shows them, without their reports.
    pub fn jobs(
        &self,
        kind: JobKind,
        state: Option<JobState>,
        paging: Paging,
    ) -> DbResult<Vec<Value>> {
        let mut query = self.sql.prepare(&format!(
            "SELECT {SUMMARY_COLUMNS} FROM jobs
             WHERE kind = ?1 AND (?2 IS NULL OR state = ?2) AND id < ?3
             ORDER BY id DESC LIMIT ?4"
        ))?;
        let values = params![word(kind), state.map(word), paging.before, paging.limit];
        query.query_and_then(values, job_summary)?.collect()
    }

    /// Returns one job as the API shows it, with its report.
    pub fn job(&self, kind: JobKind, id: Id) -> DbResult<Option<Value>> {
        let mut query = self.sql.prepare(&format!(
            "SELECT {SUMMARY_COLUMNS}, report FROM jobs WHERE kind = ? AND id = ?"
        ))?;
        let mut rows = query.query(params![word(kind), id])?;
        let Some(row) = rows.next()? else {
            return Ok(None);
        };
        let mut job = job_summary(row)?;
        job["report"] = json_column(row, "report")?;
        Ok(Some(job))
    }

    /// Returns whether a job that used the Open method has failed since the last successful sweep.
    /// Such a job may have left probes in a forwarding loop.
    pub fn may_have_looping_probes(&self) -> DbResult<bool> {
        let query = "SELECT count(*) > 0 FROM jobs
                     WHERE state = 'failed' AND started_at IS NOT NULL
                     AND request ->> 'method' LIKE 'open%'
                     AND finished_at >= (SELECT ifnull(max(finished_at), 0) FROM jobs
                                         WHERE kind = 'sweep' AND state = 'done')";
        Ok(self.sql.query_row(query, [], |row| row.get(0))?)
    }

    pub fn last_sweeps(&self) -> DbResult<LastSweeps> {
        let done = self.last_sweep_times(JobState::Done)?;
        let failed = self.last_sweep_times(JobState::Failed)?;
        Ok(LastSweeps {
            success_time: done.finished_at / MILLIS_PER_SECOND,
            success_duration: done.duration / MILLIS_PER_SECOND,
            latest_failed: failed.finished_at > done.finished_at,
        })
    }

    /// Returns the times of the last sweep that started and then ended in `state`, or zeros.
    fn last_sweep_times(&self, state: JobState) -> DbResult<JobTimes> {
        let query = "SELECT finished_at, finished_at - started_at AS duration FROM jobs
                     WHERE kind = 'sweep' AND state = ? AND started_at IS NOT NULL
                     ORDER BY finished_at DESC LIMIT 1";
        let times = self.sql.query_row(query, [word(state)], |row| {
            Ok(JobTimes {
                finished_at: row.get("finished_at")?,
                duration: row.get("duration")?,
            })
        });
        Ok(times.optional()?.unwrap_or_default())
    }
}

/// Turns a row of [`SUMMARY_COLUMNS`] into the JSON of the API.
fn job_summary(row: &Row) -> DbResult<Value> {
    Ok(json!({
        "id": row.get::<_, Id>("id")?,
        "state": text_column(row, "state")?,
        "trigger": text_column(row, "cause")?,
        "request": json_column(row, "request")?,
        "queued_at": time_column(row, "queued_at")?,
        "started_at": time_column(row, "started_at")?,
        "finished_at": time_column(row, "finished_at")?,
        "error": text_column(row, "error")?,
        "summary": json_column(row, "summary")?,
        "finding_count": row.get::<_, Option<i64>>("findings")?,
    }))
}

fn text_column(row: &Row, column: &str) -> DbResult<Option<String>> {
    Ok(row.get(column)?)
}

fn time_column(row: &Row, column: &str) -> DbResult<Option<String>> {
    let millis: Option<i64> = row.get(column)?;
    Ok(millis.map(format_time))
}

fn json_column(row: &Row, column: &str) -> DbResult<Value> {
    match text_column(row, column)? {
        Some(text) => Ok(serde_json::from_str(&text)?),
        None => Ok(Value::Null),
    }
}
