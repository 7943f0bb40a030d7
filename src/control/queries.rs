//! The questions that a session can ask a switch about its tables, ports and counters.

use std::collections::BTreeMap;

use super::session::{Session, TransactError};
use crate::error::Result;
use crate::model::{Dpid, Group, Port, PortNo, TableId};
use crate::openflow::{
    Counter, FlowFilter, FlowStats, MeterCounter, Query, Request, Stats, TableSize, Version,
};

/// How many times a dump is read, if the switch says that it has more rules than it lists.
const DUMP_TRIES: usize = 3;

impl Session {
    /// Returns the rules that `filter` selects, with their counters.
    pub async fn flows(&self, dpid: Dpid, filter: FlowFilter) -> Result<Vec<FlowStats>> {
        let profile = self.profile(dpid);
        let query = if profile.version == Version::V10 && profile.is_open_vswitch {
            Query::NiciraFlows(filter.clone())
        } else {
            Query::Flows(filter.clone())
        };
        let parts = self
            .execute(dpid, &[Request::Query(query)], "a request for its flows")
            .await?;
        let mut flows = Vec::new();
        for part in parts {
            if let Stats::Flows(entries) = part {
                flows.extend(entries);
            }
        }
        // OpenFlow 1.0 cannot select by cookie, and some switches ignore the filter.
        flows.retain(|flow| filter.selects(&flow.rule));
        Ok(flows)
    }

    /// Returns every rule of a switch. Fails if the switch keeps listing fewer than it counts.
    pub async fn all_flows(&self, dpid: Dpid) -> Result<Vec<FlowStats>> {
        let mut shortfall = String::new();
        for _ in 0..DUMP_TRIES {
            let before = self.flow_count(dpid).await?.unwrap_or(0);
            let flows = self.flows(dpid, FlowFilter::default()).await?;
            // Rules may have been removed since they were counted.
            if flows.len() >= before || flows.len() >= self.flow_count(dpid).await?.unwrap_or(0) {
                return Ok(flows);
            }
            shortfall = format!("counts {before} rules, but lists only {}", flows.len());
        }
        let name = self.name(dpid);
        Err(dpid.error(format!(
            "switch {name} {shortfall}; if a proxy stands in front of it, connect to the switch \
             itself"
        )))
    }

    /// Returns how many rules a switch says that it has.
    pub async fn flow_count(&self, dpid: Dpid) -> Result<Option<usize>> {
        let parts = self
            .optional_query(dpid, Query::FlowCount, "a request to count its flows")
            .await?;
        Ok(match parts[..] {
            [Stats::FlowCount(count)] => Some(count as usize),
            _ => None,
        })
    }

    /// Returns how many rules each table holds.
    pub async fn table_counts(&self, dpid: Dpid) -> Result<Vec<TableSize>> {
        let parts = self.optional_query(
            dpid,
            Query::TableCounts,
            "a request for its table statistics",
        );
        Ok(table_sizes(parts.await?))
    }

    /// Returns how many rules each table can hold. Open vSwitch answers with over a megabyte.
    pub async fn table_limits(&self, dpid: Dpid) -> Result<Vec<TableSize>> {
        if let Some(limits) = self.known_table_limits.lock().get(&dpid) {
            return Ok(limits.clone());
        }
        let _permit = self.large_requests.acquire().await;
        let parts =
            self.optional_query(dpid, Query::TableLimits, "a request for its table features");
        Ok(table_sizes(parts.await?))
    }

    /// Records the limits of a switch's tables, from another source than OpenFlow.
    pub(super) fn set_table_limits(&self, dpid: Dpid, limits: &BTreeMap<TableId, u32>) {
        let sizes = limits.iter().map(|(&table, &limit)| TableSize {
            table,
            rules: None,
            limit: Some(limit),
        });
        self.known_table_limits.lock().insert(dpid, sizes.collect());
    }

    /// Asks a switch whether it is Open vSwitch.
    pub(super) async fn is_open_vswitch(&self, dpid: Dpid) -> Result<bool> {
        let parts = self
            .optional_query(dpid, Query::Description, "a request for its description")
            .await?;
        Ok(matches!(&parts[..], [Stats::Description(description)] if description.is_open_vswitch()))
    }

    pub async fn ports(&self, dpid: Dpid) -> Result<BTreeMap<PortNo, Port>> {
        let request = Request::Query(Query::Ports);
        let parts = self
            .execute(dpid, &[request], "a request for its ports")
            .await?;
        let mut ports = BTreeMap::new();
        for part in parts {
            if let Stats::Ports(entries) = part {
                ports.extend(entries);
            }
        }
        // Many switches never mark a port as live.
        if ports.values().all(|port| port.is_live != Some(true)) {
            for port in ports.values_mut() {
                port.is_live = None;
            }
        }
        Ok(ports)
    }

    /// Returns the groups of a switch, each with its id.
    pub async fn groups(&self, dpid: Dpid) -> Result<Vec<(u32, Group)>> {
        let mut groups = Vec::new();
        for part in self
            .optional_query(dpid, Query::Groups, "a request for its groups")
            .await?
        {
            if let Stats::Groups(entries) = part {
                groups.extend(entries);
            }
        }
        Ok(groups)
    }

    /// Returns the counters of each meter, by its id.
    pub async fn meter_counters(&self, dpid: Dpid) -> Result<BTreeMap<u32, MeterCounter>> {
        let mut meters = BTreeMap::new();
        for part in self
            .optional_query(dpid, Query::MeterCounters, "a request for its meters")
            .await?
        {
            if let Stats::MeterCounters(entries) = part {
                meters.extend(entries);
            }
        }
        Ok(meters)
    }

    /// Returns what each port has transmitted. Ports that keep no count are left out.
    pub async fn port_counters(&self, dpid: Dpid) -> Result<BTreeMap<PortNo, Counter>> {
        let mut counters = BTreeMap::new();
        for part in self
            .optional_query(dpid, Query::PortCounters, "a request for its port counters")
            .await?
        {
            let Stats::PortCounters(entries) = part else {
                continue;
            };
            for (port, counter) in entries {
                if let Some(counter) = counter {
                    counters.insert(port, counter);
                }
            }
        }
        Ok(counters)
    }

    /// Sends a query that a switch need not support. A refusal is recorded, with `what` as the name
    /// of the request, and counts as an empty answer.
    async fn optional_query(
        &self,
        dpid: Dpid,
        query: Query,
        what: &'static str,
    ) -> Result<Vec<Stats>> {
        let request = Request::Query(query);
        if !self.profile(dpid).can_express(&request) {
            return Ok(Vec::new());
        }
        match self.transact(dpid, &[request]).await {
            Ok(parts) => Ok(parts),
            Err(TransactError::Refused(error)) => {
                self.record_refusal(dpid, what, error);
                Ok(Vec::new())
            }
            Err(TransactError::Failed(error)) => Err(error),
        }
    }
}

fn table_sizes(parts: Vec<Stats>) -> Vec<TableSize> {
    let mut tables = Vec::new();
    for part in parts {
        if let Stats::Tables(entries) = part {
            tables.extend(entries);
        }
    }
    tables
}
