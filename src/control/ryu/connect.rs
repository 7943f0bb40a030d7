//! Makes a live network of the switches that are connected to Ryu.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::client::Ryu;
use super::relay;
use crate::control::live::LiveNetwork;
use crate::control::profile::Profile;
use crate::control::session::Session;
use crate::error::{Error, Result};
use crate::model::{Dpid, Network, Switch};
use crate::openflow::Version;

impl Ryu {
    /// Opens the relay, and lists the switches and their ports. With `rest_tables`, tables will be
    /// read through the REST API where that is possible.
    pub async fn connect(&self, rest_tables: bool) -> Result<LiveNetwork> {
        let has_rest = self.rest_switches().await?.is_some();
        let numbers = self.switches().await?;
        let mut versions = BTreeMap::new();
        for (&dpid, &number) in &numbers {
            versions.extend(Version::from_number(number).map(|version| (dpid, version)));
        }
        let session = relay::open(self, versions).await?;
        if numbers.is_empty() {
            let address = self.address();
            return Err(Error::network(format!(
                "no switch is connected to Ryu at {address}"
            )));
        }

        let descriptions = numbers
            .iter()
            .map(|(&dpid, &number)| describe(&session, dpid, number));
        let mut switches = Vec::new();
        let mut unresponsive = BTreeMap::new();
        for (&dpid, outcome) in numbers.keys().zip(join_all(descriptions).await) {
            switches.push(outcome.unwrap_or_else(|error| {
                unresponsive.insert(dpid, error);
                Switch::with_ports(dpid, BTreeMap::new())
            }));
        }
        let mut live = LiveNetwork::new(session, Network::of(switches));
        live.unresponsive = unresponsive;
        if rest_tables && has_rest {
            live.rest = Some(self.clone());
        }
        Ok(live)
    }
}

/// Asks a switch what it is, and for its ports. `version` is the number of the one it speaks.
async fn describe(session: &Session, dpid: Dpid, version: u8) -> Result<Switch> {
    let Some(version) = Version::from_number(version) else {
        let refusal = Version::refusal(&[version]);
        return Err(dpid.error(format!(
            "switch {dpid}: {refusal}; see OFP_VERSIONS in Ryu's applications, or use --ovs or \
             --connect"
        )));
    };
    let mut profile = Profile::plain(version);
    session.set_profile(dpid, profile);
    let ports;
    (profile.is_open_vswitch, ports) =
        tokio::try_join!(session.is_open_vswitch(dpid), session.ports(dpid))?;
    session.set_profile(dpid, profile);
    Ok(Switch::with_ports(dpid, ports))
}
