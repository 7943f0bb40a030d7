//! Deletes old history.

use std::time::Duration;

use super::db::{Db, DbResult};

impl Db<'_> {
    /// Deletes what ended longer ago than `retention`, and the events that every webhook has had.
    /// Open findings stay, and so does the last sweep that succeeded.
    pub fn prune(&self, retention: Duration) -> DbResult<()> {
        let oldest_kept = self.now.saturating_sub(retention.as_millis() as i64);
        self.sql.execute(
            "DELETE FROM jobs WHERE finished_at < ? AND id NOT IN (
                 SELECT id FROM jobs WHERE kind = 'sweep' AND state = 'done'
                 ORDER BY finished_at DESC LIMIT 1)",
            [oldest_kept],
        )?;
        self.sql
            .execute("DELETE FROM findings WHERE closed_at < ?", [oldest_kept])?;
        self.sql.execute(
            "DELETE FROM events
             WHERE at < ? OR NOT EXISTS (SELECT 1 FROM webhooks WHERE delivered < events.id)",
            [oldest_kept],
        )?;
        Ok(())
    }
}
