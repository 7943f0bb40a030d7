//! Makes a live network of the switches that are connected to Ryu.

use futures_util::future::{join_all, try_join_all};

use super::client::Ryu;
use super::relay;
use crate::control::live::LiveNetwork;
use crate::control::session::Session;
use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Switch};

impl Ryu {
    /// Opens the relay, and lists the switches and their ports. With `rest_tables`, tables will be
    /// read through the REST API where that is possible.
    pub async fn connect(&self, rest_tables: bool) -> Result<LiveNetwork> {
        let dpids = self.switches().await?;
        let session = relay::open(self).await?;
        if dpids.is_empty() {
            let address = self.address();
            return Err(Error::network(format!(
                "no switch is connected to Ryu at {address}"
            )));
        }
        let mut switches = try_join_all(dpids.iter().map(|&dpid| self.switch(dpid))).await?;

        let retries = switches
            .iter_mut()
            .filter(|switch| switch.ports.is_empty())
            .map(|switch| read_ports_again(&session, switch));
        let outcomes = join_all(retries).await;

        let mut live = LiveNetwork::new(session, Network::of(switches));
        live.unresponsive = outcomes.into_iter().filter_map(Result::err).collect();
        if rest_tables {
            live.rest = Some(self.clone());
        }
        Ok(live)
    }
}

/// Asks over OpenFlow for the ports of a switch that did not answer within the second that Ryu
/// waits. If this fails too, the switch has stalled.
async fn read_ports_again(session: &Session, switch: &mut Switch) -> Result<(), (Dpid, Error)> {
    let dpid = switch.dpid;
    let ports = session.ports(dpid).await.map_err(|error| (dpid, error))?;
    *switch = Switch::with_ports(dpid, ports);
    Ok(())
}
