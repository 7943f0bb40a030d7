//! Queries for the network as it was last swept: its topology, and the verdicts on its rules.

use rusqlite::{OptionalExtension, Params};
use serde::de::DeserializeOwned;

use super::db::{Db, DbResult};
use crate::finding::Finding;
use crate::report::{JudgedRule, Node, Topology};

impl Db<'_> {
    /// Returns the topology with the health that probes showed, whatever findings are open.
    pub fn topology(&self) -> DbResult<Topology> {
        self.json_or_default("SELECT body FROM topology", [])
    }

    /// Returns the topology, in which the open findings lower the health of switches and links.
    pub fn topology_with_findings(&self) -> DbResult<Topology> {
        let open_findings = self.open_findings()?;
        let findings = open_findings.iter().map(|tracked| &tracked.finding);
        Ok(self.topology()?.with_findings(findings))
    }

    pub fn set_topology(&self, topology: &Topology) -> DbResult<()> {
        self.sql.execute(
            "REPLACE INTO topology VALUES (1, ?)",
            [serde_json::to_string(topology)?],
        )?;
        Ok(())
    }

    pub fn rules(&self, dpid: &str) -> DbResult<Vec<JudgedRule>> {
        self.json_or_default("SELECT body FROM rules WHERE dpid = ?", [dpid])
    }

    /// Stores the rules of a switch. Nothing is written if they are the same as before.
    pub fn set_rules(&self, dpid: &str, rules: &[JudgedRule]) -> DbResult<()> {
        self.sql.execute(
            "INSERT INTO rules VALUES (?1, ?2)
             ON CONFLICT DO UPDATE SET body = ?2 WHERE body != ?2",
            [dpid, &serde_json::to_string(rules)?],
        )?;
        Ok(())
    }

    /// Forgets a switch with its links and rules, and dismisses its findings.
    pub fn forget_switch(&self, switch: &Node) -> DbResult<()> {
        for tracked in self.open_findings()? {
            if involves_switch(&tracked.finding, &switch.name) {
                self.dismiss_finding(tracked.id)?;
            }
        }
        let mut topology = self.topology()?;
        topology.switches.retain(|other| other.dpid != switch.dpid);
        topology
            .links
            .retain(|link| !has_end_on(&link.ends, &switch.name));
        self.sql
            .execute("DELETE FROM rules WHERE dpid = ?", [&switch.dpid])?;
        self.set_topology(&topology)
    }

    /// Parses the JSON that a query selects, or returns the default if it selects no row.
    fn json_or_default<T: DeserializeOwned + Default>(
        &self,
        query: &str,
        values: impl Params,
    ) -> DbResult<T> {
        let text: Option<String> = self
            .sql
            .query_row(query, values, |row| row.get(0))
            .optional()?;
        match text {
            Some(text) => Ok(serde_json::from_str(&text)?),
            None => Ok(T::default()),
        }
    }
}

fn involves_switch(finding: &Finding, name: &str) -> bool {
    finding.switch == name
        || has_end_on(&finding.link, name)
        || finding.related.iter().any(|rule| rule.switch == name)
}

/// Returns whether one of these ends, each written as `SWITCH:PORT`, is on the named switch.
fn has_end_on(ends: &[String], name: &str) -> bool {
    ends.iter()
        .filter_map(|end| end.rsplit_once(':'))
        .any(|(switch, _port)| switch == name)
}
