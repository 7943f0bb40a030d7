//! Takes away what a killed run left: its rules, and probes that are stranded in loops.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};

use crate::control::LiveNetwork;
use crate::error::Result;
use crate::model::{Cookie, Dpid};
use crate::openflow::{FlowFilter, Request};
use crate::plan::{MarkerField, Markers};
use crate::sweep::RunResources;
use crate::sweep::runtime::Role;
use crate::sweep::runtime::drain;

const LEASE: Duration = Duration::from_secs(5);

/// Returns the number of rules removed from each switch, and of probes with these DSCP values caught.
pub(crate) async fn clean(
    live: &LiveNetwork,
    dscp: &[u8],
) -> Result<(BTreeMap<Dpid, usize>, usize)> {
    let remove = async |&dpid: &Dpid| {
        let found = live.session.flows(dpid, FlowFilter::own()).await?.len();
        let removal = Request::Delete {
            cookie: Cookie::OWN_PREFIX,
            mask: Cookie::PREFIX_MASK,
        };
        live.session
            .execute(dpid, &[removal], "the removal of ofprobe's rules")
            .await
            .map(|_| (dpid, found))
    };
    // One switch that fails must not keep the others from being cleaned.
    let removed = join_all(answering(live).iter().map(remove))
        .await
        .into_iter()
        .collect::<Result<_>>()?;
    // A full table, say, leaves the removal no less done.
    let drained = drain_all(live, dscp)
        .await
        .inspect_err(|error| tracing::warn!("probes could not be drained: {error}"));
    Ok((removed, drained.unwrap_or(0)))
}

fn answering(live: &LiveNetwork) -> BTreeSet<Dpid> {
    live.topology
        .switches
        .keys()
        .copied()
        .filter(|dpid| !live.unresponsive.contains_key(dpid))
        .collect()
}

/// Takes probes with these DSCP values out of loops, and counts them.
pub(crate) async fn drain_all(live: &LiveNetwork, dscp: &[u8]) -> Result<usize> {
    let (mut network, switches) = (live.topology.clone(), answering(live));
    live.read_tables_over_openflow(&mut network, &switches)
        .await?;
    let markers = Markers::new(&network, &BTreeSet::new(), dscp, &[], 0);
    let mut probes = 0;
    // One value at a time, so that real traffic with another does not cut it short.
    for number in 0..markers.path_marker_count(MarkerField::Dscp4) {
        let resources = RunResources::new(&live.session, LEASE, None);
        let cubes = [MarkerField::Dscp4, MarkerField::Dscp6]
            .into_iter()
            .filter_map(|marker_field| markers.path_marker(number, marker_field));
        let drained = async {
            try_join_all(
                switches
                    .iter()
                    .map(|&dpid| resources.lease.require(dpid, Role::Drain, Vec::new())),
            )
            .await?;
            drain::markers(&resources, &network, &Vec::from_iter(cubes), drain::LONG).await
        };
        let outcome = tokio::select! {
            outcome = drained => outcome,
            () = resources.packet_io.real_traffic_caught() => Ok(()),
        };
        probes += resources.packet_io.unclaimed_probes();
        resources.clean_up().await;
        outcome?;
    }
    Ok(probes)
}
