//! Sweeps and traces, from queued to done or failed.

use rusqlite::{OptionalExtension, Row, params};
use serde_json::{Value, json};

use super::{Db, Fallible, Page, timestamp};
use crate::report::word;
use crate::service::job::{Id, JobKind, Task, Trigger};

const COLUMNS: &str =
    "id, cause, state, request, queued_at, started_at, finished_at, error, summary, findings";

#[derive(Default)]
pub(in crate::service) struct LastSweeps {
    /// In seconds since 1970.
    pub done_at: f64,
    pub took: f64,
    pub has_failed: bool,
}

fn document(row: &Row, column: &str) -> Fallible<Value> {
    Ok(row
        .get::<_, Option<String>>(column)?
        .map(|text| serde_json::from_str(&text))
        .transpose()?
        .unwrap_or_default())
}

fn job(row: &Row) -> Fallible<Value> {
    let time = |column| {
        row.get::<_, Option<i64>>(column)
            .map(|millis| millis.map(timestamp))
    };
    let text = |column| row.get::<_, Option<String>>(column);
    Ok(json!({
        "id": row.get::<_, Id>("id")?,
        "state": text("state")?,
        "trigger": text("cause")?,
        "request": document(row, "request")?,
        "queued_at": time("queued_at")?,
        "started_at": time("started_at")?,
        "finished_at": time("finished_at")?,
        "error": text("error")?,
        "summary": document(row, "summary")?,
        "finding_count": row.get::<_, Option<i64>>("findings")?,
    }))
}

impl Db<'_> {
    pub fn add_job(&self, trigger: Trigger, task: &Task) -> Fallible<Id> {
        let insert = "INSERT INTO jobs (kind, cause, state, request, queued_at) VALUES (?, ?, 'queued', ?, ?)";
        self.sql.execute(
            insert,
            params![
                word(task.kind()),
                word(trigger),
                serde_json::to_string(task)?,
                self.now
            ],
        )?;
        Ok(self.sql.last_insert_rowid())
    }

    pub fn start_job(&self, id: Id) -> Fallible<()> {
        self.sql.execute(
            "UPDATE jobs SET state = 'running', started_at = ? WHERE id = ?",
            [self.now, id],
        )?;
        Ok(())
    }

    pub fn finish_job(&self, id: Id, report: &Value) -> Fallible<()> {
        let update = "UPDATE jobs SET state = 'done', finished_at = ?, summary = ?, findings = ?, report = ? WHERE id = ?";
        let findings = report["findings"].as_array().map_or(0, Vec::len) as i64;
        self.sql.execute(
            update,
            params![
                self.now,
                report["summary"].to_string(),
                findings,
                report.to_string(),
                id
            ],
        )?;
        Ok(())
    }

    pub fn fail_job(&self, id: Id, error: &str) -> Fallible<()> {
        let update = "UPDATE jobs SET state = 'failed', finished_at = ?, error = ? WHERE id = ?";
        self.sql.execute(update, params![self.now, error, id])?;
        Ok(())
    }

    pub fn abandon_jobs(&self) -> Fallible<()> {
        let update = "UPDATE jobs SET state = 'failed', finished_at = ?, error = ? WHERE finished_at IS NULL";
        self.sql.execute(
            update,
            params![self.now, "the service stopped before this was done"],
        )?;
        Ok(())
    }

    pub fn jobs(&self, kind: JobKind, state: Option<String>, page: Page) -> Fallible<Vec<Value>> {
        let filter = "kind = ?1 AND (?2 IS NULL OR state = ?2) AND id < ?3";
        let mut query = self.sql.prepare(&format!(
            "SELECT {COLUMNS} FROM jobs WHERE {filter} ORDER BY id DESC LIMIT ?4"
        ))?;
        query
            .query_and_then(params![word(kind), state, page.before, page.limit], job)?
            .collect()
    }

    pub fn job(&self, kind: JobKind, id: Id) -> Fallible<Option<Value>> {
        let with_report = |row: &Row| {
            let mut job = job(row)?;
            job["report"] = document(row, "report")?;
            Ok(job)
        };
        let mut query = self.sql.prepare(&format!(
            "SELECT {COLUMNS}, report FROM jobs WHERE kind = ? AND id = ?"
        ))?;
        query
            .query_and_then(params![word(kind), id], with_report)?
            .next()
            .transpose()
    }

    /// Whether a job by the Open method has failed since any was last done.
    pub fn may_have_stranded_probes(&self) -> Fallible<bool> {
        let query = "SELECT count(*) > 0 FROM jobs WHERE state = 'failed' AND started_at IS NOT NULL \
                     AND request ->> 'method' LIKE 'open%' AND finished_at >= \
                     (SELECT ifnull(max(finished_at), 0) FROM jobs WHERE kind = 'sweep' AND state = 'done')";
        Ok(self.sql.query_row(query, [], |row| row.get(0))?)
    }

    pub fn last_sweeps(&self) -> Fallible<LastSweeps> {
        let last = |state: &str| {
            let query = "SELECT finished_at, finished_at - started_at FROM jobs \
                         WHERE kind = 'sweep' AND state = ? AND started_at IS NOT NULL ORDER BY finished_at DESC LIMIT 1";
            self.sql
                .query_row(query, [state], |row| {
                    Ok((row.get::<_, f64>(0)?, row.get::<_, f64>(1)?))
                })
                .optional()
        };
        let ((done_at, took), (failed_at, _)) = (
            last("done")?.unwrap_or_default(),
            last("failed")?.unwrap_or_default(),
        );
        Ok(LastSweeps {
            done_at: done_at / 1000.0,
            took: took / 1000.0,
            has_failed: failed_at > done_at,
        })
    }
}
