//! One attempt at a sweep, phase by phase.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use rayon::prelude::*;
use tokio::time::Instant;

use super::agenda::Passed;
use super::bench::Bench;
use super::lease::role;
use super::links::FRAME_PATIENCE;
use super::screen::Standing;
use super::segments::Course;
use super::{Options, Phases, Progress, Rig, Scene, Swept, agenda, intent, links, off_thread, turn, verdict};
use crate::analysis::find_loops;
use crate::control::LiveNetwork;
use crate::diagnose::{Diagnosis, Verdict};
use crate::error::Result;
use crate::header::{Cube, Field, VLAN_PRESENT, eth};
use crate::model::{Action, Dpid, Endpoint, Instructions, Network, PortNo, Rule, Switch};
use crate::plan::{self, Markers, Method, Reason, SwitchPlan, TOP_PRIORITY};

/// Books the time since its last lap to a phase.
pub(super) struct Clock {
    phases: Phases,
    mark: Instant,
}

impl Clock {
    pub fn start() -> Clock {
        Clock { phases: Phases::default(), mark: Instant::now() }
    }

    pub fn lap(&mut self, phase: fn(&mut Phases) -> &mut Duration) {
        *phase(&mut self.phases) += std::mem::replace(&mut self.mark, Instant::now()).elapsed();
    }
}

/// What a run has learned so far, for when it does not get to its end.
#[derive(Default)]
pub(super) struct Ledger {
    pub network: Network,
    pub has_links: bool,
    pub done: BTreeMap<Dpid, Diagnosis>,
    pub controller_ids: BTreeMap<Dpid, u16>,
}

pub(super) struct Run<'a> {
    pub live: &'a LiveNetwork,
    pub rig: &'a Rig,
    pub targets: &'a BTreeSet<Dpid>,
    pub options: &'a Options,
    pub progress: &'a Progress,
    /// The links of switches that have been left out.
    pub cut_off: &'a [(Endpoint, Endpoint)],
    pub ledger: &'a Mutex<Ledger>,
}

impl Run<'_> {
    /// Claims the switches, and finds out all that planning needs. `network` gains links and tables
    /// as they become known. `in_use` are markers to keep off.
    pub async fn prepare(&self, network: &mut Network, in_use: &[Cube], clock: &mut Clock) -> Result<Arc<Scene>> {
        let Run { live, rig, targets, options, progress, .. } = *self;
        let claimed =
            if live.knows_links { self.involved(network) } else { network.switches.keys().copied().collect() };
        self.ledger.lock().has_links = !options.recall.links.is_empty() || !self.cut_off.is_empty();
        let taken = [&turn::take(rig, &claimed, progress).await?, in_use].concat();
        progress.begin("proving links", 0);
        self.find_links(network).await?;
        self.ledger.lock().has_links = true;
        clock.lap(|phases| &mut phases.install);

        progress.begin("reading tables", 0);
        let involved = self.involved(network);
        live.read_tables(network, &involved).await?;
        // Loops and effects depend on the tables beyond. A switch out there may not fail the sweep.
        let beyond = &network.select(&[])? - &involved;
        let has_all_tables = live
            .read_tables_over_openflow(network, &beyond)
            .await
            .inspect_err(|error| tracing::warn!("{error}"))
            .is_ok();
        clock.lap(|phases| &mut phases.fetch);

        progress.begin("proving links", 0);
        links::prove(rig, network, targets, options.plan.thorough, &options.recall.doubted).await?;
        let reading = try_join_all(targets.iter().map(|dpid| self.reads_two_tags(&network.switches[dpid]))).await?;
        clock.lap(|phases| &mut phases.install);
        Ok(Arc::new(Scene {
            markers: Markers::new(network, targets, &options.dscp, &taken, rig.beacons.run),
            network: network.clone(),
            options: options.plan.clone(),
            closed: rig.links.closed(),
            has_all_tables,
            reads_two_tags: targets.iter().zip(reading).filter(|(_, reads)| *reads).map(|(&dpid, _)| dpid).collect(),
        }))
    }

    /// The switches that get temporary rules. Under Open, a probe can stray to any.
    fn involved(&self, network: &Network) -> BTreeSet<Dpid> {
        if self.options.plan.method.is_open() {
            network.switches.keys().copied().collect()
        } else {
            network.with_neighbours(self.targets)
        }
    }

    /// What was found, with all that the rig knows besides.
    pub fn swept(&self, scene: &Scene, switches: BTreeMap<Dpid, Diagnosis>, clock: Clock) -> Swept {
        let is_up = |end: Endpoint| scene.network.switches[&end.dpid].is_up(end.port);
        let near = self
            .targets
            .iter()
            .flat_map(|&dpid| scene.network.links_of(dpid).flat_map(move |(port, far)| [Endpoint { dpid, port }, far]));
        Swept {
            has_all_tables: scene.has_all_tables,
            sound_links: near
                .filter(|&from| {
                    self.rig.links.is_sound(from) && is_up(from) && scene.network.peer(from).is_some_and(is_up)
                })
                .collect(),
            network: scene.network.clone(),
            controller_ids: switches.keys().map(|&dpid| (dpid, self.rig.session.controller_id(dpid))).collect(),
            switches,
            links: self.rig.links.faults(),
            method: scene.options.method,
            catch_rules: self.rig.lease.note_peak(),
            phases: clock.phases,
            ..Swept::default()
        }
    }

    pub async fn sweep(&self, network: &mut Network, in_use: &[Cube]) -> Result<Swept> {
        let Run { rig, targets, options, progress, .. } = *self;
        let mut clock = Clock::start();
        let scene = self.prepare(network, in_use, &mut clock).await?;

        progress.begin("planning", 0);
        let (shared, planned, recall) = (scene.clone(), targets.clone(), options.recall.clone());
        let ((mut plans, cover), (mut loops, found_all_loops)) = off_thread(move || {
            let probes = || {
                let plan = |&dpid: &Dpid| (dpid, recall.plan(shared.context(), &shared.network.switches[&dpid]));
                let plans: BTreeMap<_, _> = planned.par_iter().map(plan).collect();
                let cover = (shared.options.method != Method::Rule).then(|| plan::cover(shared.context(), &plans));
                (plans, cover)
            };
            rayon::join(probes, || find_loops(&shared.network, &Cube::default()))
        })
        .await?;
        loops.retain(|found| found.rules.iter().any(|(dpid, _)| targets.contains(dpid)));
        clock.lap(|phases| &mut phases.plan);

        let count = |plans: &BTreeMap<Dpid, SwitchPlan>| plans.values().map(|plan| plan.probes.len()).sum();
        let (mut probes, mut passed, mut sent) = (count(&plans), BTreeMap::new(), 0);
        if let Some(cover) = &cover {
            let travelled = Course { rig, scene: &scene, paths: &cover.paths }.travel(progress).await?;
            passed = agenda::reduce(&scene, cover, &travelled, &mut plans);
            (probes, sent) = (cover.paths.len() + cover.singles.len(), travelled.sent);
            clock.lap(|phases| &mut phases.probe);
        }
        let mut notes = Vec::from_iter(self.note_on_injection(&scene, &plans, count(&plans)));
        let loop_probes = agenda::add_loops(&scene, &loops, &mut plans);
        let witnesses = options.recall.add_witnesses(&scene, &mut plans);

        progress.begin("installing catch rules", 0);
        let benches =
            try_join_all(plans.iter().map(|(dpid, plan)| self.bench(&scene, &scene.network.switches[dpid], plan)))
                .await?;
        clock.lap(|phases| &mut phases.install);

        sent += count(&plans);
        progress.begin("probing", count(&plans));
        let probing = benches.into_iter().zip(plans).map(|(bench, (dpid, plan))| {
            self.probe(&scene, dpid, bench, plan, passed.remove(&dpid).unwrap_or_default())
        });
        let standings: BTreeMap<_, _> = try_join_all(probing).await?.into_iter().collect();
        let switches = std::mem::take(&mut self.ledger.lock().done);
        clock.lap(|phases| &mut phases.probe);

        let uncompared =
            switches.iter().filter(|(_, diagnosis)| options.intent.is_some() && diagnosis.deviations.is_none());
        notes.extend(
            uncompared
                .map(|(&dpid, _)| format!("{} is not in the intent, so it was only probed", scene.network.name(dpid))),
        );
        notes.extend(
            rig.courier
                .slowed_to()
                .map(|rate| format!("packet-ins were lost in bursts, so the sweep slowed to {rate} frames a second")),
        );
        notes.extend((!found_all_loops).then(|| "the tables are too complex to search for every loop".into()));
        let loops = loops
            .into_iter()
            .zip(loop_probes)
            .map(|(found, probes)| (found, agenda::confirms(&probes, &standings)))
            .collect();
        let cleared = witnesses.iter().map(|&witness| agenda::confirms(&[witness], &standings) == Some(true)).collect();
        let has_all_loops = found_all_loops && scene.has_all_tables;
        Ok(Swept { probes, sent, loops, cleared, has_all_loops, notes, ..self.swept(&scene, switches, clock) })
    }

    /// Adds the links that beacons find, and then those of the intent and of earlier sweeps: a dead link is not found.
    async fn find_links(&self, network: &mut Network) -> Result<()> {
        let intended: Vec<_> = self.options.intent.iter().flat_map(|intent| intent.network.links()).collect();
        let is_told = self.live.knows_links || !intended.is_empty();
        let expected = [&intended[..], &self.options.recall.links, self.cut_off].concat();
        let is_open = |network: &Network, end: Endpoint| {
            network.peer(end).is_none()
                && network.switches.get(&end.dpid).is_some_and(|switch| switch.ports.contains_key(&end.port))
        };
        for (near, far) in expected.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            if is_open(network, near) && !network.switches.contains_key(&far.dpid) {
                let detail =
                    format!("port {} leads to switch {}, which is not connected or has failed", near.port, far.dpid);
                self.rig.links.close(near, Reason::NoMarker.because(detail));
            }
        }
        if !self.options.plan.no_edge || !is_told {
            let explorers = if self.live.knows_links { self.targets.clone() } else { network.select(&[])? };
            links::discover(self.rig, network, &explorers).await?;
        }
        for (a, b) in expected {
            if is_open(network, a) && is_open(network, b) {
                network.connect(a, b);
            }
        }
        let involved = self.involved(network);
        self.rig.lease.release(|dpid| !involved.contains(&dpid)).await;
        let link_probe = |&dpid| self.rig.lease.require(dpid, role::BEACON, vec![self.rig.beacons.link_probe_rule()]);
        try_join_all(involved.iter().map(link_probe)).await.map(drop)
    }

    /// Whether a switch whose tables look behind a VLAN tag can read a second one. Open vSwitch
    /// does only with `vlan-limit` raised, and nothing in OpenFlow says so.
    async fn reads_two_tags(&self, switch: &Switch) -> Result<bool> {
        let (rig, dpid) = (self.rig, switch.dpid);
        let looks_behind = switch.actions().any(|action| *action == Action::PopVlan)
            && switch.rules().iter().any(|rule| rule.key.table > 0 && rule.cube().exact(Field::VlanPresent) == Some(1));
        let tags =
            [(Field::VlanTpid, eth::QINQ), (Field::VlanTci, VLAN_PRESENT | 1), (Field::InnerTci, VLAN_PRESENT | 1)];
        let read = tags
            .into_iter()
            .fold(rig.beacons.link_probe(PortNo::CONTROLLER), |header, (field, value)| header.with(field, value));
        // If the beacon rule does not see its EtherType, this one keeps the frame from the tables.
        let guard = Rule::new(0, TOP_PRIORITY - 1, Cube::from_fields(&read, [Field::EthDst]), Instructions::default());
        let is_contested = |header| {
            switch.matching(0, header).first().is_some_and(|&id| switch.rule(id).key.priority >= guard.key.priority)
        };
        if !looks_behind || is_contested(&read) || is_contested(&read.clone().with(Field::EthType, eth::VLAN)) {
            return Ok(false);
        }
        rig.lease.require(dpid, role::TRIAL, vec![guard]).await?;
        let mut volley = rig.courier.volley();
        let places = [volley.inject(dpid, &read, 0).await, volley.inject(dpid, &read, 0).await];
        let control = volley.inject(dpid, &rig.beacons.link_probe(PortNo::CONTROLLER), 0).await;
        volley.wait_for(&[control], 4 * FRAME_PATIENCE).await;
        rig.lease.withdraw_trial(dpid).await.map(|()| volley.lost(&places) < places.len())
    }

    /// `None` for a switch on which an operator's rule ties with the fence.
    async fn bench<'s>(&'s self, scene: &'s Scene, switch: &'s Switch, plan: &SwitchPlan) -> Result<Option<Bench<'s>>> {
        if plan::ties_with_own_rules(switch, &scene.markers.sentinel()) {
            return Ok(None);
        }
        let mut bench = Bench::new(self.rig, scene, switch).await?;
        bench.arm(plan.marker_fields()).await.map(|()| Some(bench))
    }

    async fn probe(
        &self,
        scene: &Arc<Scene>,
        dpid: Dpid,
        mut bench: Option<Bench<'_>>,
        plan: SwitchPlan,
        passed: Passed,
    ) -> Result<(Dpid, Vec<Standing>)> {
        let (mut diagnosis, standings) = match &mut bench {
            Some(bench) => verdict::probe_switch(bench, scene, plan, self.progress).await?,
            None => {
                let tie = Reason::NoMarker
                    .because(format!("a rule of priority {TOP_PRIORITY} on this switch would tie with ofprobe's own"));
                let verdict = |id| (id, Verdict::Unverified(plan.untested.get(&id).unwrap_or(&tie).clone()));
                (
                    Diagnosis {
                        verdicts: (0..scene.network.switches[&dpid].rules().len()).map(verdict).collect(),
                        ..Diagnosis::default()
                    },
                    Vec::new(),
                )
            }
        };
        if let Some(intent) = &self.options.intent
            && let Some((mut deviations, probes)) = intent::compare(scene, intent, dpid).await?
        {
            if let Some(bench) = bench.as_mut().filter(|_| !probes.is_empty()) {
                intent::confirm(bench, &mut deviations, probes).await?;
            }
            intent::record(&mut diagnosis, deviations);
        }
        let has_bad_link =
            scene.network.links_of(dpid).any(|(port, _)| !self.rig.links.is_sound(Endpoint { dpid, port }));
        passed.record(&mut diagnosis, has_bad_link);
        let mut ledger = self.ledger.lock();
        ledger.done.insert(dpid, diagnosis);
        ledger.controller_ids.insert(dpid, self.rig.session.controller_id(dpid));
        Ok((dpid, standings))
    }

    fn note_on_injection(&self, scene: &Scene, plans: &BTreeMap<Dpid, SwitchPlan>, all: usize) -> Option<String> {
        let local = |(dpid, plan): (&Dpid, &SwitchPlan)| {
            plan.probes.iter().filter(|probe| self.rig.entrance(scene, *dpid, probe.in_port()).is_none()).count()
        };
        let count: usize = plans.iter().filter(|_| scene.options.by_neighbour).map(local).sum();
        (count > 0).then(|| {
            format!(
                "{count} of {all} probes went through OFPP_TABLE, because they must enter by a port with no sound link"
            )
        })
    }
}
