//! Events, which say that a finding has opened or closed, and how far each webhook has got.

use rusqlite::{OptionalExtension, params};
use serde_json::json;

use super::db::{Db, DbResult, format_time};
use super::tracked::{FindingState, TrackedFinding};
use crate::report::{plain, word};
use crate::service::job::Id;

const FULLWIDTH_AT_SIGN: &str = "\u{ff20}";
const LEFT_ANGLE_QUOTE: &str = "\u{2039}";

/// An event that a webhook has not had yet.
pub(in crate::service) struct PendingEvent {
    pub id: Id,
    /// The JSON to post.
    pub body: String,
}

impl Db<'_> {
    /// Records that a finding has come into its present state.
    pub(super) fn add_event(&self, tracked: &TrackedFinding) -> DbResult<()> {
        let body = json!({
            "version": 1,
            "event": event_name(tracked.state),
            "at": format_time(self.now),
            "text": escape_for_chat(&describe_event(tracked)),
            "finding": tracked,
        });
        self.sql.execute(
            "INSERT INTO events (at, body) VALUES (?, ?)",
            params![self.now, body.to_string()],
        )?;
        Ok(())
    }

    /// Makes these the only webhooks. A new webhook is told only what happens from now on.
    pub fn set_webhooks(&self, digests: &[String]) -> DbResult<()> {
        let digests = json!(digests).to_string();
        self.sql.execute(
            "DELETE FROM webhooks WHERE digest NOT IN (SELECT value FROM json_each(?))",
            [&digests],
        )?;
        self.sql.execute(
            "INSERT OR IGNORE INTO webhooks
             SELECT value, (SELECT ifnull(max(id), 0) FROM events) FROM json_each(?)",
            [&digests],
        )?;
        Ok(())
    }

    /// Returns the oldest event that a webhook has not had.
    pub fn next_event(&self, digest: &str) -> DbResult<Option<PendingEvent>> {
        let query = "SELECT id, body FROM events
                     WHERE id > (SELECT delivered FROM webhooks WHERE digest = ?)
                     ORDER BY id LIMIT 1";
        let event = self.sql.query_row(query, [digest], |row| {
            Ok(PendingEvent {
                id: row.get("id")?,
                body: row.get("body")?,
            })
        });
        Ok(event.optional()?)
    }

    /// Records that a webhook has had every event up to this one.
    pub fn set_delivered(&self, digest: &str, event_id: Id) -> DbResult<()> {
        self.sql.execute(
            "UPDATE webhooks SET delivered = ? WHERE digest = ?",
            params![event_id, digest],
        )?;
        Ok(())
    }

    /// Counts the events that some webhook has not had.
    pub fn webhook_backlog(&self) -> DbResult<i64> {
        let query = "SELECT count(*) FROM events WHERE id > (SELECT min(delivered) FROM webhooks)";
        Ok(self.sql.query_row(query, [], |row| row.get(0))?)
    }
}

fn event_name(new_state: FindingState) -> &'static str {
    match new_state {
        FindingState::Open => "opened",
        FindingState::Resolved => "resolved",
        FindingState::Dismissed => "dismissed",
    }
}

/// Says in one line that a finding has come into its present state.
pub(super) fn describe_event(tracked: &TrackedFinding) -> String {
    let finding = &tracked.finding;
    let event = event_name(tracked.state);
    let severity = word(finding.severity);
    let kind = word(finding.kind);
    let mut line = format!("{event}: {severity}[{kind}]: {}", finding.message);
    if let Some(rule) = &finding.rule {
        line += &format!(
            " (table={},priority={},{})",
            rule.table, rule.priority, rule.matches
        );
    }
    plain(&line)
}

/// Replaces `<` and `@` with characters that look like them. Chat services show an event's `text`,
/// and would take `<!channel>` or `@all` in the name of a port for a command.
fn escape_for_chat(text: &str) -> String {
    text.replace('<', LEFT_ANGLE_QUOTE)
        .replace('@', FULLWIDTH_AT_SIGN)
}
