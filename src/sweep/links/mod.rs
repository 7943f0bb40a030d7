//! Finds links and tests them, with beacons that owe nothing to the tables on either side.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::diagnose::LinkFault;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Network, PortNo};
use crate::plan::{Reason, SkipReason, ties_with_own_rules};
use crate::sweep::RunResources;
use crate::sweep::runtime::lease::role;

/// How long a frame may take before it is sent again, or its link is tested.
pub(crate) const FRAME_PATIENCE: Duration = Duration::from_millis(250);
/// How long the last frames of a test may take before they count as lost.
const FINAL_PATIENCE: Duration = Duration::from_millis(750);
/// How long a frame may take over a link that nobody knew of, once the known ones have answered.
const DISCOVERY_PATIENCE: Duration = Duration::from_millis(40);
const BYSTANDER_PATIENCE: Duration = Duration::from_secs(2);
/// Frames over each link, each way, at the start: without and with `--thorough`.
const PROOF_FRAMES: [usize; 2] = [8, 64];
/// A test is judged at each of these sizes, and goes on only while the link looks worse than the controls.
const TEST_SIZES: [usize; 4] = [32, 200, 600, 1200];
const TEST_WINDOW: usize = 8;
/// This many of a window's controls are not lost by chance.
const OVERLOAD: usize = 3;

/// What is known of each link, by the port that frames leave from.
#[derive(Default)]
pub(crate) struct Links {
    faults: Mutex<BTreeMap<Endpoint, LinkFault>>,
    /// Ports beyond which no probe can be caught.
    closed: Mutex<BTreeMap<Endpoint, SkipReason>>,
    /// How long beacons took from the controller and back, by the port that they arrived at.
    delays: Mutex<BTreeMap<Endpoint, Duration>>,
}

impl Links {
    pub fn faults(&self) -> BTreeMap<Endpoint, LinkFault> {
        self.faults.lock().clone()
    }

    pub fn fault(&self, from: Endpoint) -> Option<LinkFault> {
        self.faults.lock().get(&from).copied()
    }

    pub fn is_sound(&self, from: Endpoint) -> bool {
        self.fault(from).is_none() && self.skip_reason(from).is_none()
    }

    pub fn delay(&self, to: Endpoint) -> Duration {
        self.delays.lock().get(&to).copied().unwrap_or_default()
    }

    pub fn closed(&self) -> BTreeMap<Endpoint, SkipReason> {
        self.closed.lock().clone()
    }

    pub fn skip_reason(&self, from: Endpoint) -> Option<SkipReason> {
        self.closed.lock().get(&from).cloned()
    }

    pub fn close(&self, from: Endpoint, skip_reason: SkipReason) {
        self.closed.lock().entry(from).or_insert(skip_reason);
    }
}

/// Looks for links behind the ports of `switches` that have none, and adds them to the network.
/// A probe that took such a link for an edge port would run on uncaught.
pub(crate) async fn discover(
    resources: &RunResources,
    network: &mut Network,
    switches: &BTreeSet<Dpid>,
) -> Result<()> {
    let claimed = network.with_neighbours(switches);
    let bystanders = network
        .switches
        .keys()
        .filter(|dpid| !claimed.contains(dpid));
    // A switch that has no part in the sweep is not allowed to fail it.
    let listen = |&dpid| {
        tokio::time::timeout(
            BYSTANDER_PATIENCE,
            resources.lease.install(
                dpid,
                role::BEACON,
                vec![resources.beacons.link_probe_rule()],
            ),
        )
    };
    join_all(bystanders.map(listen)).await;
    let patience = if network.links().next().is_some() {
        DISCOVERY_PATIENCE
    } else {
        FRAME_PATIENCE
    };
    let known = &*network;
    let found = try_join_all(
        switches
            .iter()
            .map(|&dpid| explore(resources, known, dpid, patience)),
    )
    .await?;
    for (from, arrivals) in found.into_iter().flatten() {
        match Vec::from_iter(arrivals)[..] {
            [] => {}
            [far] if far != from => network.connect(from, far),
            _ => resources.links.close(
                from,
                Reason::NoMarker.because(format!("port {} leads to several switches", from.port)),
            ),
        }
    }
    Ok(())
}

/// For each port without a link, the ports at which its beacons arrived.
async fn explore(
    resources: &RunResources,
    network: &Network,
    dpid: Dpid,
    patience: Duration,
) -> Result<BTreeMap<Endpoint, BTreeSet<Endpoint>>> {
    let ports = network
        .switches
        .get(&dpid)
        .into_iter()
        .flat_map(|switch| &switch.ports);
    let open = ports
        .filter(|(number, port)| port.up && number.is_physical())
        .map(|(&port, _)| Endpoint { dpid, port });
    let open: Vec<Endpoint> = open
        .filter(|&end| !network.has_link(end) && resources.links.skip_reason(end).is_none())
        .collect();
    let mut batch = resources.packet_io.batch();
    let mut sent = Vec::new();
    // Twice, since a link that loses frames is still a link.
    for &from in open.iter().chain(&open) {
        sent.push((
            from,
            batch
                .emit(
                    dpid,
                    from.port,
                    &resources.beacons.link_probe(PortNo::ANY),
                    0,
                )
                .await,
        ));
    }
    resources.session.execute(dpid, &[], "a barrier").await?;
    if !sent.is_empty() {
        batch.listen(patience).await;
    }
    let mut found: BTreeMap<Endpoint, BTreeSet<Endpoint>> = BTreeMap::new();
    for (from, place) in sent {
        let caught = batch.catches[place]
            .iter()
            .filter(|(_, packet)| packet.cookie.run() == Some(resources.beacons.run));
        found
            .entry(from)
            .or_default()
            .extend(caught.map(|(dpid, packet)| Endpoint {
                dpid: *dpid,
                port: packet.in_port,
            }));
    }
    Ok(found)
}

/// Sends a few beacons each way over every link of `switches`, and tests any link that loses one or is `suspect_links`.
pub(crate) async fn prove(
    resources: &RunResources,
    network: &Network,
    switches: &BTreeSet<Dpid>,
    thorough: bool,
    suspect_links: &BTreeSet<Endpoint>,
) -> Result<()> {
    let links = network
        .links()
        .filter(|(a, b)| switches.contains(&a.dpid) || switches.contains(&b.dpid));
    let prove = async |(from, far): (Endpoint, Endpoint)| {
        if let Some(&end) = [from, far]
            .iter()
            .find(|end| network.switches[&end.dpid].is_blocked(end.port))
        {
            resources.links.close(
                from,
                Reason::PortDown.because(format!("port {} is blocked", network.label(end))),
            );
            return Ok(());
        }
        let link_probe = resources.beacons.link_probe(far.port);
        if network
            .switches
            .get(&far.dpid)
            .is_some_and(|switch| ties_with_own_rules(switch, &link_probe))
        {
            let detail = format!(
                "a rule of priority 65535 on {} would tie with the catch rules",
                network.name(far.dpid)
            );
            resources
                .links
                .close(from, Reason::NoMarker.because(detail));
            return Ok(());
        }
        let frames = PROOF_FRAMES[usize::from(thorough)];
        let room = resources.packet_io.room_for(frames).await;
        let mut batch = resources.packet_io.batch();
        let mut places = Vec::new();
        for _ in 0..frames {
            places.push(batch.emit(from.dpid, from.port, &link_probe, 0).await);
        }
        let sent = Instant::now();
        if batch.wait_for_any(&places, sent).await {
            resources.links.delays.lock().insert(far, sent.elapsed());
        }
        let all_back = batch.wait_for(&places, FRAME_PATIENCE).await;
        drop(room);
        let mut arrivals = batch
            .catches
            .iter()
            .flatten()
            .map(|(dpid, packet)| Endpoint {
                dpid: *dpid,
                port: packet.in_port,
            });
        if let Some(other) = arrivals.find(|&at| at != far) {
            let detail = format!(
                "frames from {} arrive at {}, not {}",
                network.label(from),
                network.label(other),
                network.label(far)
            );
            resources
                .links
                .close(from, Reason::Inconclusive.because(detail));
        } else if !all_back || suspect_links.contains(&from) {
            test(resources, network, from, far).await?;
        }
        Ok::<_, Error>(())
    };
    try_join_all(links.flat_map(|(a, b)| [(a, b), (b, a)]).map(prove))
        .await
        .map(drop)
}

/// Measures a link's loss one way, gently, and records any fault. A faulty link is tested once.
pub(crate) async fn test(
    resources: &RunResources,
    network: &Network,
    from: Endpoint,
    far: Endpoint,
) -> Result<()> {
    if resources.links.fault(from).is_some() {
        return Ok(());
    }
    let link_probe = resources.beacons.link_probe(far.port);
    let mut batch = resources.packet_io.batch();
    let (mut over_link, mut controls) = (Vec::new(), Vec::new());
    for size in TEST_SIZES {
        while over_link.len() < size {
            resources.lease.check(far.dpid)?;
            let (_room, spacing) = (
                resources.packet_io.room_for(2 * TEST_WINDOW).await,
                resources.packet_io.spacing(),
            );
            for _ in 0..TEST_WINDOW {
                over_link.push(batch.emit(from.dpid, from.port, &link_probe, 0).await);
            }
            // A switch that has stalled must not be taken for a dead link. And since the controls
            // come second, a switch that has run out of packet-ins for the link has none for them.
            resources
                .session
                .execute(from.dpid, &[], "a barrier")
                .await?;
            for _ in 0..TEST_WINDOW {
                controls.push(batch.inject(far.dpid, &link_probe, 0).await);
            }
            let window = &controls[controls.len() - TEST_WINDOW..];
            if !batch.wait_for(window, FRAME_PATIENCE).await {
                resources
                    .session
                    .execute(far.dpid, &[], "a barrier")
                    .await?;
            }
            // Frames must not pile up on a slow link, until its queue overflows.
            batch
                .wait_for(&over_link[over_link.len() - 1..], Duration::ZERO)
                .await;
            if batch.lost(window) >= OVERLOAD && resources.packet_io.slow_down(spacing) {
                (over_link, controls) = (Vec::new(), Vec::new());
            } else if resources.packet_io.slowed_to().is_some() && batch.lost(&over_link) == 0 {
                // The loss that led here is explained, and at this pace a whole test would take long.
                return Ok(());
            }
        }
        let is_first = size == TEST_SIZES[0];
        if is_first && batch.lost(&over_link) < size {
            continue;
        }
        batch.wait_for(&over_link, FINAL_PATIENCE).await;
        let (lost, controls_lost) = (batch.lost(&over_link), batch.lost(&controls));
        let is_settled = LinkFault::judge(size, lost, controls_lost).is_some()
            || lost <= controls_lost + size / 50;
        if lost == size || is_settled && !is_first {
            break;
        }
    }
    let (sent, lost) = (over_link.len(), batch.lost(&over_link));
    match LinkFault::judge(sent, lost, batch.lost(&controls)) {
        Some(fault) => {
            resources.links.faults.lock().insert(from, fault);
            if fault.is_down() {
                let detail = format!(
                    "it outputs to the dead link from {} to {}",
                    network.label(from),
                    network.label(far)
                );
                resources
                    .links
                    .close(from, Reason::LinkDown.because(detail));
            }
            Ok(())
        }
        None if lost == sent => Err(catches_nothing(network, far.dpid)),
        None => Ok(()),
    }
}

pub(crate) fn catches_nothing(network: &Network, dpid: Dpid) -> Error {
    dpid.error(format!(
        "switch {} accepted a catch rule, but does not send back the packets that match it; \
         the rule may have been removed, or packet-ins may be blocked",
        network.name(dpid)
    ))
}

/// Waits until probes under way have met a catch rule: a link keeps its frames in order.
pub(crate) async fn drain(resources: &RunResources, network: &Network, switches: &BTreeSet<Dpid>) {
    let mut batch = resources.packet_io.batch().unpaced();
    let mut places = Vec::new();
    for &dpid in switches {
        for (port, far) in network.links_of(dpid) {
            if resources
                .links
                .skip_reason(Endpoint { dpid, port })
                .is_none()
                && resources.lease.check(far.dpid).is_ok()
            {
                places.push(
                    batch
                        .emit(dpid, port, &resources.beacons.link_probe(far.port), 0)
                        .await,
                );
            }
        }
    }
    batch.wait_for(&places, FINAL_PATIENCE).await;
}
