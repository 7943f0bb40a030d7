//! Reads Ryu's lists of switches and links.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::client::Ryu;
use super::relay;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, PortNo};
use crate::openflow::Version;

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
    /// Lists the switches that are connected to Ryu, each with the number of its OpenFlow version.
    pub async fn switches(&self) -> Result<BTreeMap<Dpid, u8>> {
        if let Some(switches) = relay::switches(self).await? {
            return Ok(switches);
        }
        // A relay of protocol 1 lists no switches, and makes Ryu speak only OpenFlow 1.3.
        let dpids = self
            .rest_switches()
            .await?
            .ok_or_else(|| relay::relay_not_loaded(self))?;
        Ok(dpids
            .into_iter()
            .map(|dpid| (Dpid(dpid), Version::V13.number()))
            .collect())
    }

    /// Lists the switches through `ofctl_rest`. Returns `None` if that is not loaded.
    pub(super) async fn rest_switches(&self) -> Result<Option<Vec<u64>>> {
        self.get_json("/stats/switches").await
    }

    /// Lists the links that Ryu has discovered, if it does that. Each direction is listed by
    /// itself.
    pub async fn links(&self) -> Result<Vec<(Endpoint, Endpoint)>> {
        let listed: Vec<LinkJson> = self
            .get_json("/v1.0/topology/links")
            .await?
            .unwrap_or_default();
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

    /// Lists each of Ryu's links once, or none if Ryu's list cannot be right.
    pub async fn plausible_links(&self) -> Result<Vec<(Endpoint, Endpoint)>> {
        Ok(unless_contradictory(&self.links().await?))
    }
}

/// Returns each link once, or no link if any port is listed with more than one far end.
///
/// An application that floods LLDP makes Ryu list links between switches that are not neighbours.
/// Each end of such a link is on a real link too.
fn unless_contradictory(links: &[(Endpoint, Endpoint)]) -> Vec<(Endpoint, Endpoint)> {
    let distinct: BTreeSet<_> = links.iter().map(|&(a, b)| (a.min(b), a.max(b))).collect();
    let ends: BTreeSet<Endpoint> = distinct.iter().flat_map(|&(a, b)| [a, b]).collect();
    if ends.len() < 2 * distinct.len() {
        return Vec::new();
    }
    distinct.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn end(dpid: u64, port: u32) -> Endpoint {
        Endpoint {
            dpid: Dpid(dpid),
            port: PortNo(port),
        }
    }

    #[test]
    fn a_list_with_a_link_that_flooded_lldp_invents_is_not_used() {
        let real = [(end(1, 2), end(2, 1)), (end(2, 2), end(3, 1))];
        let reverse = (end(2, 1), end(1, 2));
        let invented = (end(1, 2), end(3, 1));
        assert_eq!(unless_contradictory(&[real[0], real[1], reverse]), real);
        assert_eq!(unless_contradictory(&[real[0], real[1], invented]), []);
    }
}
