//! Finds the links that are not known yet. A probe that took such a link for an edge port would
//! travel on uncaught.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};

use crate::error::Result;
use crate::model::{Dpid, Endpoint, Network, PortNo};
use crate::plan::Reason;
use crate::sweep::runtime::{FRAME_TIMEOUT, Role, RunResources};

/// How long to listen for links when some are known already, and an unknown one is unlikely.
const SHORT_TIMEOUT: Duration = Duration::from_millis(40);
/// How long a switch that has no part in the sweep may take to install its link probe rule.
const BYSTANDER_TIMEOUT: Duration = Duration::from_secs(2);
/// More than one, since a link that loses frames is still a link.
const PROBES_PER_PORT: usize = 2;

/// Sends link probes out of each port of `switches` that has no link, and adds the links that they
/// find to the network.
pub(crate) async fn discover(
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
) -> Result<()> {
    prepare_bystanders(resources, network, switches).await;
    let has_links = network.links().next().is_some();
    let timeout = if has_links {
        SHORT_TIMEOUT
    } else {
        FRAME_TIMEOUT
    };
    let searches = switches
        .iter()
        .map(|&dpid| probe_unlinked_ports(resources, network, dpid, timeout));
    for (exit, entries) in try_join_all(searches).await?.into_iter().flatten() {
        match Vec::from_iter(entries)[..] {
            [] => {}
            [entry] if entry != exit => network.connect(exit, entry),
            _ => {
                let detail = format!("port {} leads to several switches", exit.port);
                resources
                    .links
                    .close(exit, Reason::NoMarker.because(detail));
            }
        }
    }
    Ok(())
}

/// Installs the link probe rule on the switches that have no other part in the sweep, since an
/// unknown link may lead to any of them. One that fails must not fail the sweep.
async fn prepare_bystanders(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
) {
    let involved = network.with_neighbours(switches);
    let mut installations = Vec::new();
    for &dpid in network.switches.keys() {
        if !involved.contains(&dpid) {
            let rules = vec![resources.markers.link_probe_rule()];
            let installation = resources.lease.install(dpid, Role::LinkProbe, rules);
            installations.push(tokio::time::timeout(BYSTANDER_TIMEOUT, installation));
        }
    }
    join_all(installations).await;
}

/// Returns, for each working port of a switch that has no link, where its link probes arrived.
async fn probe_unlinked_ports(
    resources: &RunResources,
    network: &Network,
    dpid: Dpid,
    timeout: Duration,
) -> Result<BTreeMap<Endpoint, BTreeSet<Endpoint>>> {
    let exits = unlinked_ports(resources, network, dpid);
    let link_probe = resources.markers.link_probe(PortNo::ANY);
    let mut batch = resources.batch();
    let mut sent = Vec::new();
    for _ in 0..PROBES_PER_PORT {
        for &exit in &exits {
            sent.push((exit, batch.output(exit, &link_probe, 0).await));
        }
    }
    resources.barrier(dpid).await?;
    if !sent.is_empty() {
        batch.listen(timeout).await;
    }
    let mut entries: BTreeMap<Endpoint, BTreeSet<Endpoint>> = BTreeMap::new();
    for (exit, frame) in sent {
        for catch in batch.catches(frame) {
            if catch.packet.cookie.run() == Some(resources.run_id()) {
                entries.entry(exit).or_default().insert(catch.entry());
            }
        }
    }
    Ok(entries)
}

fn unlinked_ports(resources: &RunResources, network: &Network, dpid: Dpid) -> Vec<Endpoint> {
    let Some(switch) = network.switches.get(&dpid) else {
        return Vec::new();
    };
    let mut exits = Vec::new();
    for &port in switch.ports.keys() {
        let exit = Endpoint { dpid, port };
        let works = port.is_physical() && switch.is_up(port);
        if works && !network.has_link(exit) && !resources.links.is_closed(exit) {
            exits.push(exit);
        }
    }
    exits
}
