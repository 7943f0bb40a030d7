//! Finds the links that are not known yet. A probe that took such a link for an edge port would
//! travel on uncaught.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};

use crate::error::Result;
use crate::model::{Dpid, Endpoint, Network, PortNo};
use crate::plan::Reason;
use crate::sweep::runtime::{FRAME_TIMEOUT, InstallError, Role, RunResources};

/// How long to listen for further links once those that were listed have been found.
const SHORT_TIMEOUT: Duration = Duration::from_millis(40);
/// How long a switch that the work can do without may take to install its link probe rule.
const OPTIONAL_SWITCH_TIMEOUT: Duration = Duration::from_secs(8);
/// More than one, since a link that loses frames is still a link.
const PROBES_PER_PORT: usize = 2;

/// The ports that link probes are sent out of.
pub(crate) struct LinkSearch<'a> {
    pub switches: &'a BTreeSet<Dpid>,
    /// The switches that may not catch link probes. Their links are found first, from their own
    /// side, so that no link probe is sent into them.
    pub may_not_catch: &'a BTreeSet<Dpid>,
    /// The links that there are said to be. Their frames are waited for longer.
    pub listed: &'a [(Endpoint, Endpoint)],
    /// Whether to leave out the ports that are on no listed link, since they may be edge ports.
    pub only_listed: bool,
}

/// Sends link probes out of the ports that have no link, and adds the links that they find to the
/// network. The other switches must have the link probe rule.
pub(crate) async fn discover(
    resources: &RunResources,
    network: &mut Network,
    search: &LinkSearch<'_>,
) -> Result<()> {
    discover_from(resources, network, search.may_not_catch, search).await?;
    let others = search.switches - search.may_not_catch;
    discover_from(resources, network, &others, search).await
}

async fn discover_from(
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
    search: &LinkSearch<'_>,
) -> Result<()> {
    let listed_ports: BTreeSet<Endpoint> =
        search.listed.iter().flat_map(|&(a, b)| [a, b]).collect();
    let mut searches = Vec::new();
    for &dpid in switches {
        let mut exits = unlinked_ports(resources, network, dpid);
        if search.only_listed {
            exits.retain(|exit| listed_ports.contains(exit));
        }
        searches.push(probe_ports(resources, dpid, exits, &listed_ports));
    }
    let mut far_ends: BTreeMap<Endpoint, BTreeSet<Endpoint>> = BTreeMap::new();
    for (exit, entries) in try_join_all(searches).await?.into_iter().flatten() {
        for entry in entries {
            far_ends.entry(exit).or_default().insert(entry);
            far_ends.entry(entry).or_default().insert(exit);
        }
    }
    for (&near, ends) in &far_ends {
        match Vec::from_iter(ends)[..] {
            [&far] if far != near && far_ends[&far].len() == 1 => network.connect(near, far),
            _ => {
                let detail = format!("port {} leads to several switches", near.port);
                resources
                    .links
                    .close(near, Reason::NoMarker.because(detail));
            }
        }
    }
    Ok(())
}

/// The switches that did not take the link probe rule.
#[derive(Default)]
pub(crate) struct WithoutLinkProbeRule {
    /// These refused it, or have no room for it. They can still send link probes.
    pub refused: BTreeSet<Dpid>,
    pub silent: BTreeSet<Dpid>,
}

/// Installs the link probe rule on as many of these switches as will take it.
pub(crate) async fn install_link_probe_rules(
    resources: &RunResources,
    switches: &BTreeSet<Dpid>,
) -> WithoutLinkProbeRule {
    let installations = switches.iter().map(|&dpid| {
        let rules = vec![resources.markers.link_probe_rule()];
        tokio::time::timeout(
            OPTIONAL_SWITCH_TIMEOUT,
            resources
                .temporary_rules
                .install(dpid, Role::LinkProbe, rules),
        )
    });
    let mut without = WithoutLinkProbeRule::default();
    for (&dpid, outcome) in switches.iter().zip(join_all(installations).await) {
        match outcome {
            Ok(Ok(())) => {}
            Ok(Err(InstallError::Refused(_))) => {
                without.refused.insert(dpid);
            }
            Ok(Err(InstallError::Failed(_))) | Err(_) => {
                without.silent.insert(dpid);
            }
        }
    }
    without
}

/// Returns where the link probes from each of these ports of a switch arrived.
async fn probe_ports(
    resources: &RunResources,
    dpid: Dpid,
    exits: Vec<Endpoint>,
    listed_ports: &BTreeSet<Endpoint>,
) -> Result<BTreeMap<Endpoint, BTreeSet<Endpoint>>> {
    let link_probe = resources.markers.link_probe(PortNo::ANY);
    let mut batch = resources.batch();
    let mut sent = Vec::new();
    let mut expected = Vec::new();
    let permit = resources
        .packet_io
        .reserve(PROBES_PER_PORT * exits.len())
        .await;
    for _ in 0..PROBES_PER_PORT {
        for &exit in &exits {
            let frame = batch.output(exit, &link_probe, 0).await;
            sent.push((exit, frame));
            if listed_ports.contains(&exit) {
                expected.push(frame);
            }
        }
    }
    resources.barrier(dpid).await?;
    batch.wait_for_all(&expected, FRAME_TIMEOUT).await;
    drop(permit);
    if sent.len() > expected.len() {
        let timeout = if listed_ports.is_empty() {
            FRAME_TIMEOUT
        } else {
            SHORT_TIMEOUT
        };
        batch.listen(timeout).await;
    }
    let mut entries: BTreeMap<Endpoint, BTreeSet<Endpoint>> = BTreeMap::new();
    for (exit, frame) in sent {
        for catch in batch.catches(frame) {
            if catch.run() == Some(resources.run_id()) {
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
