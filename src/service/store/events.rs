//! What the webhooks have yet to be told.

use rusqlite::{OptionalExtension, params};
use serde_json::json;

use super::{Db, Fallible, Tracked, timestamp};
use crate::report::{plain, word};
use crate::service::job::Id;

impl Db<'_> {
    /// Records that a finding has come into its present state, and says so in words.
    pub(super) fn announce(&self, tracked: &Tracked) -> Fallible<String> {
        let (finding, event) = (
            &tracked.finding,
            if tracked.state == "open" {
                "opened"
            } else {
                &tracked.state
            },
        );
        let rule = finding.rule.as_ref().map(|rule| {
            format!(
                " (table={},priority={},{})",
                rule.table, rule.priority, rule.matches
            )
        });
        let (severity, kind) = (word(finding.severity), word(finding.kind));
        let words = plain(&format!(
            "{event}: {severity}[{kind}]: {}{}",
            finding.message,
            rule.unwrap_or_default()
        ));
        // Chat services read `text`, and would take `<!channel>` or `@all` in a port's name for a command.
        let text = words.replace('<', "\u{2039}").replace('@', "\u{ff20}");
        let body = json!({"version": 1, "event": event, "at": timestamp(self.now), "text": text, "finding": tracked});
        self.sql.execute(
            "INSERT INTO events (at, body) VALUES (?, ?)",
            params![self.now, body.to_string()],
        )?;
        Ok(words)
    }

    /// Forgets every other webhook. A new one is told only what happens from now on.
    pub fn keep_webhooks(&self, digests: &[String]) -> Fallible<()> {
        let listed = json!(digests).to_string();
        self.sql.execute(
            "DELETE FROM webhooks WHERE digest NOT IN (SELECT value FROM json_each(?))",
            [&listed],
        )?;
        let insert = "INSERT OR IGNORE INTO webhooks SELECT value, (SELECT ifnull(max(id), 0) FROM events) FROM json_each(?)";
        self.sql.execute(insert, [&listed])?;
        Ok(())
    }

    pub fn next_event(&self, digest: &str) -> Fallible<Option<(Id, String)>> {
        let query = "SELECT id, body FROM events WHERE id > (SELECT delivered FROM webhooks WHERE digest = ?) ORDER BY id LIMIT 1";
        Ok(self
            .sql
            .query_row(query, [digest], |row| Ok((row.get(0)?, row.get(1)?)))
            .optional()?)
    }

    pub fn set_delivered(&self, digest: &str, id: Id) -> Fallible<()> {
        self.sql.execute(
            "UPDATE webhooks SET delivered = ? WHERE digest = ?",
            params![id, digest],
        )?;
        Ok(())
    }

    pub fn backlog(&self) -> Fallible<i64> {
        let query = "SELECT count(*) FROM events WHERE id > (SELECT min(delivered) FROM webhooks)";
        Ok(self.sql.query_row(query, [], |row| row.get(0))?)
    }
}
