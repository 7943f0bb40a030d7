//! Queries that list, open, renew and close findings.

use std::collections::{BTreeSet, HashMap};

use rusqlite::{Params, params};
use serde::{Deserialize, Serialize};

use super::db::{Db, DbResult, Paging};
use super::events::describe_event;
use super::tracked::{FindingState, TrackedFinding};
use crate::finding::{self, Finding, Severity};
use crate::report::word;
use crate::service::job::Id;

/// Which findings to list.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::service) enum StateFilter {
    Open,
    Resolved,
    Dismissed,
    All,
}

impl Db<'_> {
    pub fn open_findings(&self) -> DbResult<Vec<TrackedFinding>> {
        self.select_findings("WHERE state = 'open' ORDER BY id", [])
    }

    pub fn findings(&self, filter: StateFilter, paging: Paging) -> DbResult<Vec<TrackedFinding>> {
        self.select_findings(
            "WHERE ?1 IN (state, 'all') AND id < ?2 ORDER BY id DESC LIMIT ?3",
            params![word(filter), paging.before, paging.limit],
        )
    }

    pub fn finding(&self, id: Id) -> DbResult<Option<TrackedFinding>> {
        Ok(self.select_findings("WHERE id = ?", [id])?.pop())
    }

    fn select_findings(
        &self,
        clauses: &'static str,
        values: impl Params,
    ) -> DbResult<Vec<TrackedFinding>> {
        self.sql
            .prepare(&format!("SELECT * FROM findings {clauses}"))?
            .query_and_then(values, TrackedFinding::from_row)?
            .collect()
    }

    /// Opens or renews the errors and warnings that a job saw, and resolves the other findings that
    /// it resolved. Returns a line for the log about each finding that opened or closed.
    pub fn track_findings(
        &self,
        job: Id,
        seen: &[Finding],
        resolved: &BTreeSet<Id>,
    ) -> DbResult<Vec<String>> {
        let mut open_by_identity = HashMap::new();
        for tracked in self.open_findings()? {
            open_by_identity.insert(finding::identity(&tracked.finding), tracked.id);
        }

        let mut to_resolve = resolved.clone();
        let mut log_lines = Vec::new();
        for finding in seen {
            if finding.severity == Severity::Note {
                continue;
            }
            if let Some(id) = find_same(&open_by_identity, finding) {
                self.renew_finding(id, job, finding)?;
                to_resolve.remove(&id);
            } else {
                let opened = self.open_finding(job, finding)?;
                open_by_identity.insert(finding::identity(finding), opened.id);
                log_lines.push(describe_event(&opened));
            }
        }

        for id in to_resolve {
            if let Some(resolved) = self.close_finding(id, FindingState::Resolved)? {
                log_lines.push(describe_event(&resolved));
            }
        }
        Ok(log_lines)
    }

    /// Closes a finding because the operator says so. If the finding is about a link, that link is
    /// no longer expected. Returns `None` if the finding was not open.
    pub fn dismiss_finding(&self, id: Id) -> DbResult<Option<TrackedFinding>> {
        let Some(dismissed) = self.close_finding(id, FindingState::Dismissed)? else {
            return Ok(None);
        };
        let dismissed_ends = &dismissed.finding.link;
        let mut topology = self.topology()?;
        topology
            .links
            .retain(|link| !link.ends.iter().all(|end| dismissed_ends.contains(end)));
        self.set_topology(&topology)?;
        Ok(Some(dismissed))
    }

    /// Stores a new finding, and the event that it has opened.
    fn open_finding(&self, job: Id, finding: &Finding) -> DbResult<TrackedFinding> {
        self.sql.execute(
            "INSERT INTO findings (state, first_seen, last_seen, first_job, last_job, finding)
             VALUES ('open', ?1, ?1, ?2, ?2, ?3)",
            params![self.now, job, serde_json::to_string(finding)?],
        )?;
        self.record_state_change(self.sql.last_insert_rowid())
    }

    fn renew_finding(&self, id: Id, job: Id, finding: &Finding) -> DbResult<()> {
        self.sql.execute(
            "UPDATE findings SET last_seen = ?, last_job = ?, finding = ? WHERE id = ?",
            params![self.now, job, serde_json::to_string(finding)?, id],
        )?;
        Ok(())
    }

    /// Closes a finding, and stores the event for that. Returns `None` if the finding was not open.
    fn close_finding(&self, id: Id, state: FindingState) -> DbResult<Option<TrackedFinding>> {
        let changed_rows = self.sql.execute(
            "UPDATE findings SET state = ?, closed_at = ? WHERE id = ? AND state = 'open'",
            params![word(state), self.now, id],
        )?;
        if changed_rows == 0 {
            return Ok(None);
        }
        Ok(Some(self.record_state_change(id)?))
    }

    /// Stores the event for a finding that has just opened or closed, and returns the finding.
    fn record_state_change(&self, id: Id) -> DbResult<TrackedFinding> {
        let tracked = self.finding(id)?.ok_or("a finding has disappeared")?;
        self.add_event(&tracked)?;
        Ok(tracked)
    }
}

/// Finds the open finding that has the identity of `finding`, or one of its aliases.
fn find_same(open_by_identity: &HashMap<String, Id>, finding: &Finding) -> Option<Id> {
    std::iter::once(finding::identity(finding))
        .chain(finding::aliases(finding))
        .find_map(|identity| open_by_identity.get(&identity).copied())
}
