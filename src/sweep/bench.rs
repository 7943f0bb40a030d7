//! Experiments on one switch: probes go in, and caught copies and counter rises come out.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use super::counters::Counters;
use super::courier::{Catch, Volley};
use super::lease::role;
use super::links::{self, FRAME_PATIENCE};
use super::{Rig, Scene};
use crate::diagnose::{Exit, Outcome, Shot, Tally, Trial, View};
use crate::error::Result;
use crate::header::{Header, frame};
use crate::model::{Endpoint, PortNo, Switch};
use crate::plan::{Family, Obstacle, Planner, Probe, Reason};

/// Probes in flight from one switch. Open vSwitch drops what exceeds 100 frames on a port.
const MAX_WINDOW: usize = 64;
const MIN_WINDOW: usize = 4;
/// Rounds of flush frames before a way counts as blocked. Each sends twice as many as the last.
const FLUSH_ROUNDS: u32 = 6;

/// How often an experiment that lost frames is repeated.
pub(super) const ATTEMPTS: usize = 5;

/// A way by which frames come back: over a link with a marker, or with `None` straight from the tables.
type Way = Option<(PortNo, Family)>;

pub(super) struct Bench<'a> {
    pub rig: &'a Rig,
    pub scene: &'a Scene,
    pub switch: &'a Switch,
    pub view: View<'a>,
    pub counters: Counters<'a>,
    /// For each link and marker in use, the frame that its catch rule is sure to take.
    proofs: BTreeMap<(PortNo, Family), Header>,
    armed: BTreeSet<Family>,
    window: usize,
}

impl<'a> Bench<'a> {
    pub async fn new(rig: &'a Rig, scene: &'a Scene, switch: &'a Switch) -> Result<Bench<'a>> {
        let view = View { network: &scene.network, dpid: switch.dpid };
        let ((), counters) = tokio::try_join!(
            rig.lease.require(switch.dpid, role::FENCE, vec![rig.beacons.fence_rule()]),
            Counters::start(rig, view, switch)
        )?;
        Ok(Bench {
            rig,
            scene,
            switch,
            view,
            counters,
            proofs: BTreeMap::new(),
            armed: BTreeSet::new(),
            window: MAX_WINDOW,
        })
    }

    pub fn planner(&self) -> Planner<'a> {
        Planner::new(self.scene.context(), self.switch)
    }

    fn end(&self, port: PortNo) -> Endpoint {
        Endpoint { dpid: self.switch.dpid, port }
    }

    /// Installs the neighbours' catch rules for these markers, and proves each over its link.
    pub async fn arm(&mut self, families: impl IntoIterator<Item = Family>) -> Result<()> {
        let new: Vec<Family> = families.into_iter().filter(|&family| self.armed.insert(family)).collect();
        if new.is_empty() {
            return Ok(());
        }
        let (rig, scene, dpid) = (self.rig, self.scene, self.switch.dpid);
        let rules = new.iter().flat_map(|&family| scene.markers.catch_rules(&scene.network, dpid, family));
        try_join_all(rules.map(|(neighbour, rule)| rig.lease.require(neighbour, role::CATCH, vec![rule]))).await?;
        let planner = self.planner();
        for (port, far) in scene.network.links_of(dpid) {
            self.proofs.extend(new.iter().filter_map(|&family| Some(((port, family), planner.proof(family, far)?))));
        }
        let ways = self.ways(|_, family| new.contains(&family));
        let _room = rig.courier.room_for(ways.len()).await;
        self.flush(&mut rig.courier.volley(), ways).await.map(drop)
    }

    fn ways(&self, wanted: impl Fn(PortNo, Family) -> bool) -> Vec<Way> {
        let open = self
            .proofs
            .keys()
            .filter(|&&(port, family)| wanted(port, family) && self.rig.links.obstacle(self.end(port)).is_none());
        open.copied().map(Some).chain([None]).collect()
    }

    /// Why this probe can no longer be sent, or judged.
    pub fn excuse(&self, probe: &Probe) -> Option<Obstacle> {
        if self.counters.is_stale(probe) {
            return Some(Reason::Changed.because("it, or a rule that overlaps it, changed during the sweep"));
        }
        probe
            .expected
            .iter()
            .flat_map(|trace| &trace.emissions)
            .find_map(|copy| self.rig.links.obstacle(self.end(copy.port)))
    }

    /// Sends the shots, and returns all that came back. No copy is still under way by then.
    pub async fn fire(&mut self, shots: &[Shot<'_>], sent: impl Fn(usize)) -> Result<(Vec<Vec<Catch>>, bool)> {
        let families: BTreeSet<Family> = shots.iter().map(|shot| shot.probe.family).collect();
        self.arm(shots.iter().filter(|shot| shot.probe.needs_catching).map(|shot| shot.probe.family)).await?;
        let (rig, dpid) = (self.rig, self.switch.dpid);
        let mut volley = rig.courier.volley();
        let (mut places, mut undisturbed, mut rest) = (Vec::new(), true, shots);
        while !rest.is_empty() {
            let chunk;
            (chunk, rest) = rest.split_at(self.window.min(rest.len()));
            let copies = chunk
                .iter()
                .flat_map(|shot| shot.probe.trace().emissions.iter().map(|copy| (copy.port, shot.probe.family)));
            let used: Vec<(PortNo, Family)> = copies.filter(|way| self.proofs.contains_key(way)).collect();
            // In the end every link is flushed, since a stray copy may be on any of them.
            let ways =
                self.ways(
                    |port, family| {
                        if rest.is_empty() { families.contains(&family) } else { used.contains(&(port, family)) }
                    },
                );
            let _room = rig.courier.room_for(chunk.len().max(used.len()) + ways.len()).await;
            for shot in chunk {
                self.check_leases()?;
                places.push(volley.inject(dpid, &shot.probe.header, shot.payload).await);
            }
            let first_try = self.flush(&mut volley, ways).await?;
            self.window =
                if first_try { (self.window + MIN_WINDOW).min(MAX_WINDOW) } else { (self.window / 2).max(MIN_WINDOW) };
            undisturbed &= first_try;
            sent(chunk.len());
        }
        Ok((places.into_iter().map(|place| std::mem::take(&mut volley.catches[place])).collect(), undisturbed))
    }

    fn check_leases(&self) -> Result<()> {
        let neighbours = self.scene.network.links_of(self.switch.dpid).map(|(_, far)| far.dpid);
        neighbours.chain([self.switch.dpid]).try_for_each(|dpid| self.rig.lease.check(dpid))
    }

    /// Sends a frame by each way and waits for it: frames keep their order, so what was sent
    /// earlier has then arrived too. Returns whether none was lost but on links known to lose.
    async fn flush(&self, volley: &mut Volley<'_>, mut ways: Vec<Way>) -> Result<bool> {
        let (rig, network, dpid) = (self.rig, &self.scene.network, self.switch.dpid);
        let far = |way: &Way| way.and_then(|(port, _)| network.peer(self.end(port)));
        let is_lossy = |way: &Way| way.is_some_and(|(port, _)| rig.links.fault(self.end(port)).is_some());
        let mut undisturbed = true;
        for round in 0..FLUSH_ROUNDS {
            self.check_leases()?;
            let mut places = Vec::new();
            for way in &ways {
                let (mut sent, copies) = (Vec::new(), if is_lossy(way) { 8 } else { 1 }.max(1 << round));
                for _ in 0..copies {
                    sent.push(match way {
                        Some(key) => volley.emit(dpid, key.0, &self.proofs[key], 0).await,
                        None => volley.inject(dpid, &rig.beacons.fence(), 0).await,
                    });
                }
                places.push(sent);
            }
            let deadline = tokio::time::Instant::now() + FRAME_PATIENCE;
            let mut blocked = Vec::new();
            for (way, sent) in ways.into_iter().zip(places) {
                if !volley.wait_for_any(&sent, deadline).await {
                    blocked.push(way);
                }
            }
            ways = blocked;
            if ways.is_empty() {
                return Ok(undisturbed);
            }
            undisturbed &= ways.iter().all(is_lossy);
            rig.session.demand(dpid, &[], "a barrier").await?;
            if round == 1 {
                let links: BTreeMap<PortNo, Endpoint> =
                    ways.iter().filter_map(|way| Some(((*way)?.0, far(way)?))).collect();
                try_join_all(links.into_iter().map(|(port, far)| links::test(rig, network, self.end(port), far)))
                    .await?;
                ways.retain(|way| way.is_none_or(|(port, _)| rig.links.obstacle(self.end(port)).is_none()));
            }
        }
        if let Some(way) = ways.iter().find(|way| !is_lossy(way)) {
            return Err(links::catches_nothing(network, far(way).map_or(dpid, |far| far.dpid)));
        }
        for (port, _) in ways.into_iter().flatten() {
            rig.links.close(
                self.end(port),
                Reason::LinkLoss.because(format!("the link on port {port} loses too much to be probed")),
            );
        }
        Ok(false)
    }

    /// The port by which a caught copy left this switch. `None` for a packet-in that is no copy.
    fn exit(&self, (dpid, packet): &Catch) -> Option<Exit> {
        let is_local = *dpid == self.switch.dpid && packet.cookie.role() != Some(role::CATCH);
        let near = self
            .scene
            .network
            .peer(Endpoint { dpid: *dpid, port: packet.in_port })
            .filter(|near| near.dpid == self.switch.dpid);
        // Some switches are set to send table misses to the controller, with no rule to say so.
        let port =
            if is_local { (!packet.unmatched).then_some(PortNo::CONTROLLER) } else { near.map(|near| near.port) };
        Some(Exit { port: port?, header: Some(frame::parse(&packet.frame)) })
    }

    pub async fn run(&mut self, shots: &[Shot<'_>], sent: impl Fn(usize)) -> Result<Outcome> {
        let (catches, undisturbed) = self.fire(shots, sent).await?;
        let expected = Tally::of(self.view, shots.iter().map(|shot| (shot.probe.trace(), shot.payload)));
        let (rules, ports) = self.counters.settle(&expected).await?;
        let catches =
            catches.iter().map(|caught| caught.iter().filter_map(|catch| self.exit(catch)).collect()).collect();
        Ok(Outcome { catches, rules, ports, undisturbed })
    }

    /// Sends one probe alone, in bursts. `None` if the network was never quiet enough to tell.
    pub async fn trial(&mut self, probe: &Probe) -> Result<Option<Trial<'a>>> {
        for _ in 0..ATTEMPTS {
            let trial = self.bursts(probe).await?;
            if trial.as_ref().is_none_or(|trial| !trial.is_blurred(self.switch, probe)) {
                return Ok(trial);
            }
        }
        Ok(None)
    }

    async fn bursts(&mut self, probe: &Probe) -> Result<Option<Trial<'a>>> {
        // What was sent since the last reading must not count towards the first burst.
        self.counters.settle(&Tally::default()).await?;
        let mut bursts = Vec::new();
        'bursts: for size in Trial::BURSTS {
            for _ in 0..ATTEMPTS {
                if self.excuse(probe).is_some() {
                    return Ok(None);
                }
                let outcome = self.run(&vec![Shot { probe, payload: Trial::PAYLOAD }; size], drop).await?;
                if outcome.undisturbed {
                    bursts.push(outcome);
                    continue 'bursts;
                }
            }
            return Ok(None);
        }
        Ok(self.excuse(probe).is_none().then_some(Trial { view: self.view, bursts }))
    }

    /// Measures the loss on these ports' links.
    pub async fn test_links(&self, ports: BTreeSet<PortNo>) -> Result<()> {
        let links = self.scene.network.links_of(self.switch.dpid).filter(|(port, _)| ports.contains(port));
        try_join_all(links.map(|(port, far)| links::test(self.rig, &self.scene.network, self.end(port), far)))
            .await
            .map(drop)
    }

    /// Whether the groups and the ports' states are still as the probes were planned for.
    pub async fn is_as_planned(&self) -> Result<bool> {
        let (session, dpid) = (&self.rig.session, self.switch.dpid);
        let (groups, ports) = tokio::try_join!(session.groups(dpid), session.ports(dpid))?;
        let same_state = |port: &PortNo| ports.get(port).is_some_and(|port| port.up) == self.switch.is_up(*port);
        Ok(BTreeMap::from_iter(groups) == self.switch.groups
            && ports.keys().chain(self.switch.ports.keys()).all(same_state))
    }
}
