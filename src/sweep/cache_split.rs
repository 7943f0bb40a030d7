//! Makes Open vSwitch keep the cached flows of different DSCP values apart.
//!
//! A probe leaves a cached flow that matches its DSCP value, and that lasts ten seconds. Once the
//! catch rules are gone, real traffic can add a wider flow that overlaps it. When the next sweep
//! installs its catch rules, the userspace datapath of Open vSwitch 3.1 may then update the wrong
//! one of the two, and goes on forwarding probes as if there were no catch rule.
//!
//! A rule that matches on a DSCP value, and on a protocol that no packet has, makes it drop the
//! wider flows. It is installed well before the catch rules, and stays until the run ends.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::runtime::{InstallError, Role, RunResources};
use crate::error::Result;
use crate::header::{Cube, Field, eth};
use crate::model::{Dpid, Instructions, Network, Priority, Rule, Switch, TableId};

/// IANA reserves this protocol number.
const UNUSED_PROTOCOL: u128 = 255;
/// Any value would do. This one is not among the default markers.
const ANY_DSCP: u128 = 62;

pub(super) async fn install(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
) -> Result<()> {
    let mut installations = Vec::new();
    for dpid in switches {
        if resources.session.profile(*dpid).is_open_vswitch {
            installations.push(install_on(resources, &network.switches[dpid]));
        }
    }
    try_join_all(installations).await?;
    Ok(())
}

async fn install_on(resources: &RunResources, switch: &Switch) -> Result<()> {
    let mut rules = vec![rule(eth::IPV4)];
    if switch.abilities.matches_ipv6 {
        rules.push(rule(eth::IPV6));
    }
    match resources
        .temporary_rules
        .install(switch.dpid, Role::CacheSplit, rules)
        .await
    {
        // A switch that refuses these will refuse the catch rules too, with a better message.
        Ok(()) | Err(InstallError::Refused(_)) => Ok(()),
        Err(InstallError::Failed(error)) => Err(error),
    }
}

fn rule(ethertype: u128) -> Rule {
    let cube = Cube::default()
        .with(Field::EthType, ethertype)
        .with(Field::IpProto, UNUSED_PROTOCOL)
        .with(Field::IpDscp, ANY_DSCP);
    Rule::new(
        TableId::FIRST,
        Priority::HIGHEST,
        cube,
        Instructions::default(),
    )
}
