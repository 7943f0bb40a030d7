//! A network that is connected, and how its tables are read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};

use super::ovs::Instance;
use super::ryu::{RestDump, Ryu};
use super::session::Session;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Group, Network, Rule, Switch};
use crate::openflow::Version;

/// A network that can be read and probed.
pub(crate) struct LiveNetwork {
    pub session: Arc<Session>,
    /// The switches and their ports, without tables. Its only links are those to taps.
    pub topology: Network,
    /// The REST API from which tables are read. Without it, they are read over OpenFlow.
    pub(super) rest: Option<Ryu>,
    /// With `--ovs`, the way to each Open vSwitch. It must stay open as long as the session.
    pub(super) open_vswitches: Vec<Instance>,
    /// The links that the controller lists. They may be wrong, so link probes check them.
    pub listed_links: Vec<(Endpoint, Endpoint)>,
    /// The switches of `topology` that have not answered or ignore their tables, with the cause.
    pub unresponsive: BTreeMap<Dpid, Error>,
    /// Those of `unresponsive` that are known to ignore their tables. They still send packet-outs.
    pub in_fail_open_mode: BTreeSet<Dpid>,
    /// The addresses at which no switch could be reached, each with the cause.
    pub unreachable: Vec<(String, Error)>,
}

/// The rules and groups of one switch, without ofprobe's own rules.
struct Tables {
    dpid: Dpid,
    rules: Vec<Rule>,
    groups: Vec<(u32, Group)>,
}

impl Tables {
    fn store_in(self, switch: &mut Switch) {
        switch.set_rules(self.rules);
        switch.groups = self.groups.into_iter().collect();
    }
}

impl LiveNetwork {
    /// Makes a network whose tables are read over OpenFlow.
    pub fn new(session: Session, mut topology: Network) -> LiveNetwork {
        session.name_switches(&topology);
        for switch in topology.switches.values_mut() {
            switch.abilities.matches_ipv6 = session.profile(switch.dpid).version != Version::V10;
        }
        LiveNetwork {
            session: Arc::new(session),
            topology,
            rest: None,
            open_vswitches: Vec::new(),
            listed_links: Vec::new(),
            unresponsive: BTreeMap::new(),
            in_fail_open_mode: BTreeSet::new(),
            unreachable: Vec::new(),
        }
    }

    /// Returns the topology as it would be if every listed link were real.
    pub fn listed_topology(&self) -> Network {
        let mut network = self.topology.clone();
        for &(a, b) in &self.listed_links {
            network.connect_if_unlinked(a, b);
        }
        network
    }

    /// Fails unless every switch has answered.
    pub fn require_all_switches(self) -> Result<LiveNetwork> {
        if let Some((_, error)) = self.unreachable.first() {
            return Err(error.clone());
        }
        if let Some(error) = self.unresponsive.values().next() {
            return Err(error.clone());
        }
        Ok(self)
    }

    /// Reads the rules and groups of these switches into `network`, without ofprobe's own rules.
    pub async fn read_tables(
        &self,
        network: &mut Network,
        switches: &BTreeSet<Dpid>,
    ) -> Result<()> {
        self.read_into(network, switches, self.rest.as_ref()).await
    }

    /// Works like [`LiveNetwork::read_tables`], but always over OpenFlow, which is far quicker
    /// than REST.
    pub async fn read_tables_over_openflow(
        &self,
        network: &mut Network,
        switches: &BTreeSet<Dpid>,
    ) -> Result<()> {
        self.read_into(network, switches, None).await
    }

    /// Returns `network` with the tables of all its switches.
    pub async fn with_tables(&self, mut network: Network) -> Result<Network> {
        let switches = network.dpids();
        self.read_tables(&mut network, &switches).await?;
        Ok(network)
    }

    /// Reads the present ports and tables of every switch that answers. Fails if no switch
    /// answers, or if the whole channel has failed.
    pub async fn read_all_over_openflow(&self) -> Result<Vec<Switch>> {
        let readings = self
            .topology
            .switches
            .keys()
            .filter(|dpid| !self.unresponsive.contains_key(dpid))
            .map(|&dpid| self.read_switch_over_openflow(dpid));
        let mut switches = Vec::new();
        let mut errors = Vec::new();
        for reading in join_all(readings).await {
            match reading {
                Ok(switch) => switches.push(switch),
                Err(error) => errors.push(error),
            }
        }
        let mut errors = errors.iter().chain(self.unresponsive.values());
        if let Some(error) =
            errors.find(|error| switches.is_empty() || !matches!(error, Error::Switch { .. }))
        {
            return Err(error.clone());
        }
        Ok(switches)
    }

    async fn read_switch_over_openflow(&self, dpid: Dpid) -> Result<Switch> {
        let mut switch = Switch::with_ports(dpid, self.session.ports(dpid).await?);
        if !self.topology.is_tap(dpid) {
            self.tables(dpid, None).await?.store_in(&mut switch);
        }
        Ok(switch)
    }

    async fn read_into(
        &self,
        network: &mut Network,
        switches: &BTreeSet<Dpid>,
        rest: Option<&Ryu>,
    ) -> Result<()> {
        let readings = switches
            .iter()
            .filter(|&&dpid| !self.topology.is_tap(dpid))
            .map(|&dpid| self.tables(dpid, rest));
        for tables in try_join_all(readings).await? {
            if let Some(switch) = network.switches.get_mut(&tables.dpid) {
                tables.store_in(switch);
            }
        }
        Ok(())
    }

    async fn tables(&self, dpid: Dpid, rest: Option<&Ryu>) -> Result<Tables> {
        let mut rules = self.rules(dpid, rest).await?;
        rules.retain(|rule| rule.cookie.run().is_none());
        let groups = self.session.groups(dpid).await?;
        Ok(Tables {
            dpid,
            rules,
            groups,
        })
    }

    /// Reads the rules of a switch through `rest` if that gives them exactly, and otherwise over
    /// OpenFlow.
    async fn rules(&self, dpid: Dpid, rest: Option<&Ryu>) -> Result<Vec<Rule>> {
        if let Some(ryu) = rest {
            match ryu.rules(&self.session, dpid).await? {
                RestDump::Exact(rules) => return Ok(rules),
                RestDump::Unusable(reason) => {
                    let name = self.topology.name(dpid);
                    tracing::debug!("{name}: reading the tables over OpenFlow, because {reason}");
                }
            }
        }
        let flows = self.session.all_flows(dpid).await?;
        Ok(flows.into_iter().map(|flow| flow.rule).collect())
    }
}
