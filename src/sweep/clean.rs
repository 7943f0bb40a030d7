//! Removes what a killed run has left behind: its rules, and its probes that circulate in loops.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};

use super::runtime::{Role, RunResources, drain};
use crate::control::{LiveNetwork, Session};
use crate::error::Result;
use crate::header::Cube;
use crate::model::{Dpid, Network};
use crate::openflow::{FlowFilter, Request};
use crate::plan::{MarkerField, Markers};

/// The hard timeout of the rules that drain probes.
const LEASE: Duration = Duration::from_secs(5);

/// Removes the rules of every run, and drains the probes that have these DSCP values.
///
/// Returns the number of rules that were removed from each switch, and the number of probes caught.
pub(crate) async fn clean(
    live: &LiveNetwork,
    dscp: &[u8],
) -> Result<(BTreeMap<Dpid, usize>, usize)> {
    let switches = responsive_switches(live);
    // All removals are tried before any error is returned, so one switch cannot hold up the others.
    let removals = switches
        .iter()
        .map(|&dpid| remove_own_rules(&live.session, dpid));
    let counts = join_all(removals).await;
    let mut removed = BTreeMap::new();
    for (dpid, count) in switches.into_iter().zip(counts) {
        removed.insert(dpid, count?);
    }
    // The rules are gone even if draining fails, for example because a table is full.
    let drained = drain_all(live, dscp).await.unwrap_or_else(|error| {
        tracing::warn!("probes could not be drained: {error}");
        0
    });
    Ok((removed, drained))
}

async fn remove_own_rules(session: &Session, dpid: Dpid) -> Result<usize> {
    let flows = session.flows(dpid, FlowFilter::own()).await?;
    let deletions: Vec<Request> = flows
        .into_iter()
        .map(|flow| Request::Delete(flow.rule))
        .collect();
    session
        .execute(dpid, &deletions, "the removal of ofprobe's rules")
        .await?;
    Ok(deletions.len())
}

fn responsive_switches(live: &LiveNetwork) -> BTreeSet<Dpid> {
    let all = live.topology.switches.keys().copied();
    all.filter(|dpid| !live.unresponsive.contains_key(dpid))
        .collect()
}

/// Takes the probes that have these DSCP values out of loops, and counts them.
pub(crate) async fn drain_all(live: &LiveNetwork, dscp: &[u8]) -> Result<usize> {
    let switches = responsive_switches(live);
    let mut network = live.topology.clone();
    live.read_tables_over_openflow(&mut network, &switches)
        .await?;
    let markers = Markers::new(&network, &BTreeSet::new(), dscp, &[], 0);
    let mut probes = 0;
    // Real traffic with a value ends the draining of that value. So each value is drained by
    // itself.
    for number in 0..markers.path_marker_count(MarkerField::Dscp4) {
        let mut cubes = Vec::new();
        cubes.extend(markers.path_marker(number, MarkerField::Dscp4));
        cubes.extend(markers.path_marker(number, MarkerField::Dscp6));
        let resources = RunResources::new(&live.session, LEASE, None);
        let outcome = tokio::select! {
            outcome = drain_markers(&resources, &network, &switches, &cubes) => outcome,
            () = resources.packet_io.real_traffic_caught() => Ok(()),
        };
        probes += resources.packet_io.stray_probes();
        resources.clean_up(&network).await;
        outcome?;
    }
    Ok(probes)
}

async fn drain_markers(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
    markers: &[Cube],
) -> Result<()> {
    // Only switches with a lease are drained. Installing no rules is enough to start a lease.
    let leases = switches.iter().map(|&dpid| {
        resources
            .temporary_rules
            .require(dpid, Role::Drain, Vec::new())
    });
    try_join_all(leases).await?;
    drain::with_markers(resources, network, markers, drain::LONG).await
}
