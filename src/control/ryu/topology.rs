//! Reads switches, ports and links from Ryu's REST API.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::client::Ryu;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Network, Port, PortNo, Switch};

#[derive(Deserialize)]
struct PortJson {
    /// A number, or a name such as `"LOCAL"`.
    port_no: Value,
    name: String,
    config: u32,
    state: u32,
}

impl PortJson {
    fn number(&self) -> Option<PortNo> {
        match &self.port_no {
            Value::String(name) => PortNo::parse(name),
            number => PortNo::parse(&number.to_string()),
        }
    }
}

#[derive(Deserialize)]
struct LinkJson {
    src: EndpointJson,
    dst: EndpointJson,
}

/// One end of a link. Both numbers are in hex.
#[derive(Deserialize)]
struct EndpointJson {
    dpid: String,
    port_no: String,
}

impl EndpointJson {
    fn parse(&self) -> Option<Endpoint> {
        Some(Endpoint {
            dpid: Dpid(u64::from_str_radix(&self.dpid, 16).ok()?),
            port: PortNo(u32::from_str_radix(&self.port_no, 16).ok()?),
        })
    }
}

impl Ryu {
    /// Lists the switches that are connected to Ryu.
    pub async fn switches(&self) -> Result<Vec<Dpid>> {
        let hint = "start Ryu with ryu.app.ofctl_rest";
        let dpids: Vec<u64> = self.get_json("/stats/switches", hint).await?;
        Ok(dpids.into_iter().map(Dpid).collect())
    }

    /// Returns a switch with its ports. It has no ports if it did not answer Ryu in time.
    pub(super) async fn switch(&self, dpid: Dpid) -> Result<Switch> {
        let path = format!("/stats/portdesc/{}", dpid.0);
        let reply: BTreeMap<String, Vec<PortJson>> =
            self.get_json(&path, "the switch has disconnected").await?;
        let mut ports = BTreeMap::new();
        for port in reply.into_values().flatten() {
            if let Some(number) = port.number() {
                ports.insert(number, Port::from_flags(port.name, port.config, port.state));
            }
        }
        Ok(Switch::with_ports(dpid, ports))
    }

    /// Lists the links that Ryu has discovered. Each direction is listed by itself.
    pub async fn links(&self) -> Result<Vec<(Endpoint, Endpoint)>> {
        let hint = "start Ryu with --observe-links ryu.app.rest_topology";
        let listed: Vec<LinkJson> = self.get_json("/v1.0/topology/links", hint).await?;
        let mut links = Vec::new();
        for link in listed {
            let Some(ends) = link.src.parse().zip(link.dst.parse()) else {
                let address = self.address();
                return Err(Error::network(format!(
                    "Ryu at {address} lists a link whose ends are not hex numbers"
                )));
            };
            links.push(ends);
        }
        Ok(links)
    }

    /// Adds the links that Ryu has discovered to `network`. Fails if there are several switches
    /// and no link.
    pub async fn read_links(&self, network: &mut Network) -> Result<()> {
        for (from, to) in self.links().await? {
            if network.switches.contains_key(&from.dpid) && network.switches.contains_key(&to.dpid)
            {
                network.connect(from, to);
            }
        }
        let switches = network.switches.len();
        if switches > 1 && network.links().next().is_none() {
            return Err(Error::network(format!(
                "Ryu at {} has discovered no links between its {switches} switches; start it with \
                 --observe-links, and give it a few seconds",
                self.address()
            )));
        }
        Ok(())
    }
}
