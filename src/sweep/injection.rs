//! Tests whether a switch can run a packet-out through its tables. Some hardware has no
//! `OFPP_TABLE`, and its probes must then come in from its neighbours.

use std::collections::BTreeSet;

use tokio::time::Instant;

use super::links::{self, FlushFrame};
use super::runtime::RunResources;
use crate::control::LiveNetwork;
use crate::error::Result;
use crate::model::{Dpid, Network, PortNo};
use crate::plan::ties_with_catch_rule;

/// Records in `network` which of these switches do not return an injected link probe.
///
/// Open vSwitch always has `OFPP_TABLE`, so there it is an error. This is how a bridge in fail-open
/// mode is noticed, before any link probe is sent into it.
pub(super) async fn test(
    live: &LiveNetwork,
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
) -> Result<()> {
    for dpid in silent_switches(live, resources, network, switches).await? {
        if resources.session.profile(dpid).is_open_vswitch {
            return Err(links::catches_nothing(network, dpid));
        }
        if let Some(switch) = network.switches.get_mut(&dpid) {
            switch.abilities.has_ofpp_table = false;
        }
    }
    Ok(())
}

/// Those of the switches that do not return an injected link probe, however often it is sent.
pub(super) async fn silent_switches(
    live: &LiveNetwork,
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
) -> Result<BTreeSet<Dpid>> {
    let header = resources.markers.link_probe(PortNo::CONTROLLER);
    let mut batch = resources.batch();
    let mut frames = Vec::new();
    let permit = resources.packet_io.reserve(switches.len()).await;
    for &dpid in switches {
        frames.push(batch.inject(dpid, &header, 0).await);
    }
    let sent_at = Instant::now();
    let mut silent = BTreeSet::new();
    for (&dpid, frame) in switches.iter().zip(frames) {
        if !batch
            .wait_for_catch_by_own_rule(dpid, &[frame], sent_at)
            .await
        {
            silent.insert(dpid);
        }
    }
    drop(permit);

    // A rule of the operator's may have taken the frame. If not, it may just have been lost.
    live.read_tables_over_openflow(network, &silent).await?;
    silent.retain(|dpid| !ties_with_catch_rule(&network.switches[dpid], &header));
    let again = silent.into_iter().map(|dpid| FlushFrame::ThroughTables {
        dpid,
        header: header.clone(),
    });
    let flushed = links::flush(resources, network, &mut batch, again.collect()).await?;
    Ok(flushed.lost.iter().map(FlushFrame::catcher).collect())
}
