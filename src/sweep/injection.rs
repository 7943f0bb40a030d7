//! Tests whether a switch can run a packet-out through its tables. Some hardware has no
//! `OFPP_TABLE`, and its probes must then come in from its neighbours.

use std::collections::BTreeSet;

use super::links::{self, FlushFrame};
use super::runtime::RunResources;
use crate::error::Result;
use crate::model::{Dpid, Network, PortNo};
use crate::plan::ties_with_own_rules;

/// Records in `network` which of these switches do not return an injected link probe.
pub(super) async fn test(
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
) -> Result<()> {
    let header = resources.markers.link_probe(PortNo::CONTROLLER);
    let mut frames = Vec::new();
    for &dpid in switches {
        let is_known_to_inject = resources.session.profile(dpid).is_open_vswitch;
        if !is_known_to_inject && !ties_with_own_rules(&network.switches[&dpid], &header) {
            frames.push(FlushFrame::ThroughTables {
                dpid,
                header: header.clone(),
            });
        }
    }
    let flushed = links::flush(resources, network, &mut resources.batch(), frames).await?;
    for frame in flushed.lost {
        if let Some(switch) = network.switches.get_mut(&frame.catcher()) {
            switch.abilities.injects = false;
        }
    }
    Ok(())
}
