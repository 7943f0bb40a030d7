//! Findings from first seen to resolved.

use std::collections::{BTreeSet, HashMap};

use rusqlite::{Params, Row, params};
use serde::{Deserialize, Serialize};

use super::{Db, Fallible, Page, timestamp};
use crate::finding::{self, Finding, Severity};
use crate::report::word;
use crate::service::job::Id;

/// Which findings to list.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::service) enum Standing {
    Open,
    Resolved,
    Dismissed,
    All,
}

#[derive(Serialize)]
pub(in crate::service) struct Tracked {
    pub id: Id,
    pub state: String,
    first_seen: String,
    last_seen: String,
    /// When it was resolved or dismissed.
    resolved_at: Option<String>,
    first_job: Id,
    last_job: Id,
    /// As it was last seen.
    #[serde(flatten)]
    pub finding: Finding,
}

fn tracked(row: &Row) -> Fallible<Tracked> {
    Ok(Tracked {
        id: row.get("id")?,
        state: row.get("state")?,
        first_seen: timestamp(row.get("first_seen")?),
        last_seen: timestamp(row.get("last_seen")?),
        resolved_at: row.get::<_, Option<i64>>("closed_at")?.map(timestamp),
        first_job: row.get("first_job")?,
        last_job: row.get("last_job")?,
        finding: serde_json::from_str(&row.get::<_, String>("finding")?)?,
    })
}

impl Db<'_> {
    fn select(&self, clauses: &'static str, values: impl Params) -> Fallible<Vec<Tracked>> {
        self.sql
            .prepare(&format!("SELECT * FROM findings {clauses}"))?
            .query_and_then(values, tracked)?
            .collect()
    }

    pub fn open_findings(&self) -> Fallible<Vec<Tracked>> {
        self.select("WHERE state = 'open' ORDER BY id", [])
    }

    pub fn findings(&self, standing: Standing, page: Page) -> Fallible<Vec<Tracked>> {
        let clauses = "WHERE ?1 IN (state, 'all') AND id < ?2 ORDER BY id DESC LIMIT ?3";
        self.select(clauses, params![word(standing), page.before, page.limit])
    }

    pub fn finding(&self, id: Id) -> Fallible<Option<Tracked>> {
        Ok(self.select("WHERE id = ?", [id])?.pop())
    }

    /// Opens or renews the findings that a job saw, and resolves the others that it cleared. Returns the news, in words.
    pub fn track(
        &self,
        job: Id,
        seen: &[Finding],
        cleared: &BTreeSet<Id>,
    ) -> Fallible<Vec<String>> {
        let mut open: HashMap<String, Id> = self
            .open_findings()?
            .iter()
            .map(|open| (finding::identity(&open.finding), open.id))
            .collect();
        let (mut gone, mut news) = (cleared.clone(), Vec::new());
        for finding in seen
            .iter()
            .filter(|finding| finding.severity != Severity::Note)
        {
            let (identity, body) = (finding::identity(finding), serde_json::to_string(finding)?);
            if let Some(id) = [identity.clone()]
                .into_iter()
                .chain(finding::aliases(finding))
                .find_map(|name| open.get(&name))
            {
                let update =
                    "UPDATE findings SET last_seen = ?, last_job = ?, finding = ? WHERE id = ?";
                self.sql.execute(update, params![self.now, job, body, id])?;
                gone.remove(id);
            } else {
                let insert = "INSERT INTO findings (state, first_seen, last_seen, first_job, last_job, finding) \
                              VALUES ('open', ?1, ?1, ?2, ?2, ?3)";
                self.sql.execute(insert, params![self.now, job, body])?;
                let id = self.sql.last_insert_rowid();
                open.insert(identity, id);
                news.extend(
                    self.finding(id)?
                        .map(|opened| self.announce(&opened))
                        .transpose()?,
                );
            }
        }
        for id in gone {
            news.extend(self.close(id, Standing::Resolved)?.map(|(_, words)| words));
        }
        Ok(news)
    }

    /// Closes a finding on the operator's word. A link that it is about is no longer expected.
    pub fn dismiss(&self, id: Id) -> Fallible<Option<Tracked>> {
        let Some((closed, _)) = self.close(id, Standing::Dismissed)? else {
            return Ok(None);
        };
        let mut topology = self.topology()?;
        topology.links.retain(|link| {
            !link
                .ends
                .iter()
                .all(|end| closed.finding.link.contains(end))
        });
        self.set_topology(&topology).map(|()| Some(closed))
    }

    /// `None` if it was not open.
    fn close(&self, id: Id, standing: Standing) -> Fallible<Option<(Tracked, String)>> {
        let update = "UPDATE findings SET state = ?, closed_at = ? WHERE id = ? AND state = 'open'";
        let was_open = self
            .sql
            .execute(update, params![word(standing), self.now, id])?
            > 0;
        let Some(closed) = self.finding(id)?.filter(|_| was_open) else {
            return Ok(None);
        };
        self.announce(&closed).map(|words| Some((closed, words)))
    }
}
