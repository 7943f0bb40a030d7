//! The questions that a session can ask a switch about its tables, ports and counters.

use std::collections::BTreeMap;

use super::session::{Session, TransactError};
use crate::error::Result;
use crate::model::{Dpid, Group, Port, PortNo};
use crate::openflow::{Counter, FlowFilter, FlowStats, MeterCounter, Query, Request, Stats};

impl Session {
    /// Returns the rules that `filter` selects, with their counters.
    pub async fn flows(&self, dpid: Dpid, filter: FlowFilter) -> Result<Vec<FlowStats>> {
        let request = Request::Query(Query::Flows(filter));
        let parts = self
            .execute(dpid, &[request], "a request for its flows")
            .await?;
        let mut flows = Vec::new();
        for part in parts {
            if let Stats::Flows(entries) = part {
                flows.extend(entries);
            }
        }
        Ok(flows)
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
        Ok(ports)
    }

    /// Returns the groups of a switch, each with its id.
    pub async fn groups(&self, dpid: Dpid) -> Result<Vec<(u32, Group)>> {
        let mut groups = Vec::new();
        for part in self.optional_query(dpid, Query::Groups).await? {
            if let Stats::Groups(entries) = part {
                groups.extend(entries);
            }
        }
        Ok(groups)
    }

    /// Returns the counters of each meter, by its id.
    pub async fn meter_counters(&self, dpid: Dpid) -> Result<BTreeMap<u32, MeterCounter>> {
        let mut meters = BTreeMap::new();
        for part in self.optional_query(dpid, Query::MeterCounters).await? {
            if let Stats::MeterCounters(entries) = part {
                meters.extend(entries);
            }
        }
        Ok(meters)
    }

    /// Returns what each port has transmitted. Ports that keep no count are left out.
    pub async fn port_counters(&self, dpid: Dpid) -> Result<BTreeMap<PortNo, Counter>> {
        let mut counters = BTreeMap::new();
        for part in self.optional_query(dpid, Query::PortCounters).await? {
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

    /// Sends a query that a switch need not support. A refusal counts as an empty answer.
    async fn optional_query(&self, dpid: Dpid, query: Query) -> Result<Vec<Stats>> {
        match self.transact(dpid, &[Request::Query(query)]).await {
            Ok(parts) => Ok(parts),
            Err(TransactError::Refused(_)) => Ok(Vec::new()),
            Err(TransactError::Failed(error)) => Err(error),
        }
    }
}
