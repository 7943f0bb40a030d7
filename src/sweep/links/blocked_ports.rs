//! Tells a blocked port from one whose link is dead, where the switch only says "not live".
//!
//! RSTP, BFD, CFM and LACP all clear `OFPPS_LIVE` on a port that has a carrier. Only a spanning
//! tree also stops the port from transmitting, which is no fault. The port's counter shows which it
//! is.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::model::{Dpid, Endpoint, Network, PortNo};
use crate::sweep::runtime::RunResources;

/// More frames than a blocked port sends by itself in a moment.
const FRAMES: u64 = 8;

/// Marks the ports of these switches as blocked that are not live and transmit nothing. With
/// `no_edge`, a port that has no link is not tested, and counts as blocked.
pub(crate) async fn mark_blocked_ports(
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
    no_edge: bool,
) -> Result<()> {
    for &dpid in switches {
        let ports = network.switches[&dpid].ports.iter();
        let not_live = ports.filter(|(number, port)| {
            number.is_physical() && port.up && port.is_live == Some(false)
        });
        for port in Vec::from_iter(not_live.map(|(&number, _)| number)) {
            let exit = Endpoint { dpid, port };
            let may_send = !no_edge || network.has_link(exit);
            if may_send && transmits(resources, exit).await? {
                continue;
            }
            let switch = network.switches.get_mut(&dpid);
            if let Some(port) = switch.and_then(|switch| switch.ports.get_mut(&port)) {
                port.up = false;
                port.is_blocked = true;
            }
        }
    }
    Ok(())
}

async fn transmits(resources: &RunResources, exit: Endpoint) -> Result<bool> {
    let before = transmitted(resources, exit).await?;
    let link_probe = resources.markers.link_probe(PortNo::ANY);
    let mut batch = resources.batch();
    for _ in 0..FRAMES {
        batch.output(exit, &link_probe, 0).await;
    }
    resources.barrier(exit.dpid).await?;
    Ok(transmitted(resources, exit).await?.saturating_sub(before) >= FRAMES / 2)
}

async fn transmitted(resources: &RunResources, exit: Endpoint) -> Result<u64> {
    let counters = resources.session.port_counters(exit.dpid).await?;
    Ok(counters
        .get(&exit.port)
        .map_or(0, |counter| counter.packets))
}
