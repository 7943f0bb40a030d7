//! The network as it was last swept.

use rusqlite::{OptionalExtension, Params};
use serde::de::DeserializeOwned;

use super::{Db, Fallible};
use crate::report::{JudgedRule, Node, Topology};

impl Db<'_> {
    fn document<T: DeserializeOwned + Default>(
        &self,
        query: &str,
        values: impl Params,
    ) -> Fallible<T> {
        let text: Option<String> = self
            .sql
            .query_row(query, values, |row| row.get(0))
            .optional()?;
        Ok(text
            .map(|text| serde_json::from_str(&text))
            .transpose()?
            .unwrap_or_default())
    }

    pub fn topology(&self) -> Fallible<Topology> {
        self.document("SELECT body FROM topology", [])
    }

    pub fn topology_with_findings(&self) -> Fallible<Topology> {
        Ok(self
            .topology()?
            .with_findings(self.open_findings()?.iter().map(|open| &open.finding)))
    }

    pub fn set_topology(&self, topology: &Topology) -> Fallible<()> {
        self.sql.execute(
            "REPLACE INTO topology VALUES (1, ?)",
            [serde_json::to_string(topology)?],
        )?;
        Ok(())
    }

    pub fn rules(&self, dpid: &str) -> Fallible<Vec<JudgedRule>> {
        self.document("SELECT body FROM rules WHERE dpid = ?", [dpid])
    }

    pub fn set_rules(&self, dpid: &str, rules: &[JudgedRule]) -> Fallible<()> {
        let upsert = "INSERT INTO rules VALUES (?1, ?2) ON CONFLICT DO UPDATE SET body = ?2 WHERE body != ?2";
        self.sql
            .execute(upsert, [dpid, &serde_json::to_string(rules)?])?;
        Ok(())
    }

    /// Forgets a switch with its links, and dismisses its findings.
    pub fn forget_switch(&self, node: &Node) -> Fallible<()> {
        let is_on_it = |end: &String| {
            end.rsplit_once(':')
                .is_some_and(|(switch, _)| switch == node.name)
        };
        for open in self.open_findings()? {
            let mut rules = open.finding.related.iter();
            if open.finding.switch == node.name
                || open.finding.link.iter().any(is_on_it)
                || rules.any(|rule| rule.switch == node.name)
            {
                self.dismiss(open.id)?;
            }
        }
        let mut topology = self.topology()?;
        topology.switches.retain(|other| other.dpid != node.dpid);
        topology
            .links
            .retain(|link| !link.ends.iter().any(is_on_it));
        self.sql
            .execute("DELETE FROM rules WHERE dpid = ?", [&node.dpid])?;
        self.set_topology(&topology)
    }
}
