//! Makes a live network of the bridges of one or more Open vSwitches.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use super::database::Bridge;
use super::instance::{Instance, Place};
use crate::control::direct::Direct;
use crate::control::live::LiveNetwork;
use crate::error::{Error, Result};
use crate::model::{Behaviour, Dpid};

/// The values of `--ovs`.
#[derive(Clone, Debug)]
pub(crate) struct OpenVSwitches(pub Vec<String>);

/// A bridge, and the machine that it is on.
struct FoundBridge {
    bridge: Bridge,
    hostname: String,
    /// The `--connect` target of its management socket.
    target: String,
}

impl OpenVSwitches {
    /// Checks the places, without contacting any.
    pub fn validate(&self) -> Result<()> {
        if self.0.is_empty() {
            return Err(Error::input("name at least one Open vSwitch"));
        }
        for text in &self.0 {
            Place::parse(text)?;
        }
        Ok(())
    }

    pub async fn open(&self) -> Result<LiveNetwork> {
        let instances = try_join_all(self.0.iter().map(|text| Instance::open(text))).await?;
        let bridges = find_bridges(&instances).await?;
        if bridges.is_empty() {
            return Err(Error::network(format!(
                "the Open vSwitch at {} has no bridge",
                self.0.join(" and ")
            )));
        }
        let direct = Direct {
            connect: bridges.values().map(|found| found.target.clone()).collect(),
            is_open_vswitch: true,
            ..Direct::default()
        };
        let mut live = direct.open().await?;
        for (&dpid, found) in &bridges {
            let namesakes = bridges
                .values()
                .filter(|other| other.bridge.name == found.bridge.name);
            let name = match Vec::from_iter(namesakes)[..] {
                [_] => found.bridge.name.clone(),
                ref all
                    if all
                        .iter()
                        .filter(|other| other.hostname == found.hostname)
                        .count()
                        > 1 =>
                {
                    dpid.to_string()
                }
                _ => format!("{}/{}", found.hostname, found.bridge.name),
            };
            add_details(&mut live, dpid, name, &found.bridge);
        }
        live.session.name_switches(&live.topology);
        live.open_vswitches = instances;
        Ok(live)
    }

    /// Returns whether the databases behind `live` still list just its switches.
    pub async fn have_same_bridges(live: &LiveNetwork) -> Result<bool> {
        let bridges = find_bridges(&live.open_vswitches).await?;
        Ok(BTreeSet::from_iter(bridges.into_keys()) == live.topology.dpids())
    }
}

async fn find_bridges(instances: &[Instance]) -> Result<BTreeMap<Dpid, FoundBridge>> {
    let mut bridges: BTreeMap<Dpid, FoundBridge> = BTreeMap::new();
    for instance in instances {
        let database = instance.database().await?;
        let hostname = database.hostname.unwrap_or_else(|| instance.name.clone());
        for bridge in database.bridges {
            let Some(dpid) = bridge.dpid else {
                return Err(Error::network(format!(
                    "bridge {} at {} is configured but does not exist; see the log of ovs-vswitchd",
                    bridge.name, instance.name
                )));
            };
            if let Some(other) = bridges.get(&dpid) {
                return Err(Error::network(format!(
                    "bridge {} on {hostname} has the same datapath id as {} on {}, {dpid}; name \
                     each Open vSwitch once, and give each bridge an id of its own",
                    bridge.name, other.bridge.name, other.hostname
                )));
            }
            let socket = instance.socket(&format!("{}.mgmt", bridge.name)).await?;
            let target = format!("unix:{}", socket.display());
            bridges.insert(
                dpid,
                FoundBridge {
                    bridge,
                    hostname: hostname.clone(),
                    target,
                },
            );
        }
    }
    Ok(bridges)
}

/// Adds what the database says of a bridge to what OpenFlow has said.
fn add_details(live: &mut LiveNetwork, dpid: Dpid, name: String, bridge: &Bridge) {
    let Some(switch) = live.topology.switches.get_mut(&dpid) else {
        return;
    };
    for (number, port) in &mut switch.ports {
        if let Some(name) = bridge.port_names.get(number) {
            port.name = name.clone();
        }
    }
    for &port in &bridge.mirror_ports {
        switch
            .behaviours
            .extend([Behaviour::MirrorsTo(port), Behaviour::DiscardsFrom(port)]);
    }
    live.session.set_table_limits(dpid, &bridge.table_limits);
    if bridge.fails_open {
        let message = format!(
            "switch {name} has lost its controller and is in fail-open mode, where it ignores its \
             tables; start the controller, or set the bridge's fail_mode to secure"
        );
        live.unresponsive.insert(dpid, dpid.error(message));
        live.in_fail_open_mode.insert(dpid);
    }
    switch.name = name;
}
