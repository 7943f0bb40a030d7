//! One attempt at a sweep, phase by phase.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use rayon::prelude::*;
use tokio::time::Instant;

use crate::analysis::find_loops;
use crate::control::LiveNetwork;
use crate::diagnose::{Diagnosis, Verdict};
use crate::error::Result;
use crate::header::{Cube, Field, VLAN_PRESENT, eth};
use crate::model::{
    Action, Dpid, Endpoint, Instructions, Network, PortNo, Priority, Rule, Switch, TableId,
};
use crate::plan::{self, Markers, Method, Reason, SwitchPlan};
use crate::sweep::Options;
use crate::sweep::Phases;
use crate::sweep::PlanInput;
use crate::sweep::Progress;
use crate::sweep::RunResources;
use crate::sweep::SweepResult;
use crate::sweep::intent;
use crate::sweep::links;
use crate::sweep::paths::remaining;
use crate::sweep::paths::remaining::Passed;
use crate::sweep::paths::segments::PathProber;
use crate::sweep::run_blocking;
use crate::sweep::runtime::FRAME_TIMEOUT;
use crate::sweep::runtime::Role;
use crate::sweep::runtime::lock;
use crate::sweep::switch::batch_test::ProbeStatus;
use crate::sweep::switch::prober::SwitchProber;
use crate::sweep::switch::verdict;

/// Books the time since its last lap to a phase.
pub(crate) struct Clock {
    phases: Phases,
    mark: Instant,
}

impl Clock {
    pub fn start() -> Clock {
        Clock {
            phases: Phases::default(),
            mark: Instant::now(),
        }
    }

    pub fn lap(&mut self, phase: fn(&mut Phases) -> &mut Duration) {
        *phase(&mut self.phases) += std::mem::replace(&mut self.mark, Instant::now()).elapsed();
    }
}

/// What a run has learned so far, for when it does not get to its end.
#[derive(Default)]
pub(crate) struct PartialResult {
    pub network: Network,
    pub has_links: bool,
    pub done: BTreeMap<Dpid, Diagnosis>,
    pub controller_ids: BTreeMap<Dpid, u16>,
}

pub(crate) struct Run<'a> {
    pub live: &'a LiveNetwork,
    pub resources: &'a RunResources,
    pub targets: &'a BTreeSet<Dpid>,
    pub options: &'a Options,
    pub progress: &'a Progress,
    /// The links of switches that have been left out.
    pub cut_off: &'a [(Endpoint, Endpoint)],
    pub partial: &'a Mutex<PartialResult>,
}

impl Run<'_> {
    /// Claims the switches, and finds out all that planning needs. `network` gains links and tables
    /// as they become known. `in_use` are markers to keep off.
    pub async fn prepare(
        &self,
        network: &mut Network,
        in_use: &[Cube],
        clock: &mut Clock,
    ) -> Result<Arc<PlanInput>> {
        let Run {
            live,
            resources,
            targets,
            options,
            progress,
            ..
        } = *self;
        let claimed = if live.knows_links {
            self.involved(network)
        } else {
            network.switches.keys().copied().collect()
        };
        self.partial.lock().has_links = !options.prior.links.is_empty() || !self.cut_off.is_empty();
        let taken = [&lock::acquire(resources, &claimed, progress).await?, in_use].concat();
        progress.begin("proving links", 0);
        self.find_links(network).await?;
        self.partial.lock().has_links = true;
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
        links::check_all(
            resources,
            network,
            targets,
            options.plan.thorough,
            &options.prior.suspect_links,
        )
        .await?;
        let reading = try_join_all(
            targets
                .iter()
                .map(|dpid| self.reads_two_tags(&network.switches[dpid])),
        )
        .await?;
        clock.lap(|phases| &mut phases.install);
        Ok(Arc::new(PlanInput {
            markers: Markers::new(
                network,
                targets,
                &options.dscp,
                &taken,
                resources.markers.run,
            ),
            network: network.clone(),
            options: options.plan.clone(),
            closed: resources.links.closed_ports(),
            has_all_tables,
            reads_two_tags: targets
                .iter()
                .zip(reading)
                .filter(|(_, reads)| *reads)
                .map(|(&dpid, _)| dpid)
                .collect(),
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
    pub fn sweep_result(
        &self,
        input: &PlanInput,
        switches: BTreeMap<Dpid, Diagnosis>,
        clock: Clock,
    ) -> SweepResult {
        let is_up = |end: Endpoint| input.network.switches[&end.dpid].is_up(end.port);
        let near = self.targets.iter().flat_map(|&dpid| {
            input
                .network
                .links_of(dpid)
                .flat_map(move |(port, far)| [Endpoint { dpid, port }, far])
        });
        SweepResult {
            has_all_tables: input.has_all_tables,
            sound_links: near
                .filter(|&from| {
                    self.resources.links.is_healthy(from)
                        && is_up(from)
                        && input.network.destination(from).far_end().is_some_and(is_up)
                })
                .collect(),
            network: input.network.clone(),
            controller_ids: switches
                .keys()
                .map(|&dpid| (dpid, self.resources.session.controller_id(dpid)))
                .collect(),
            switches,
            links: self.resources.links.faults(),
            method: input.options.method,
            catch_rules: self.resources.lease.update_peak(),
            phases: clock.phases,
            ..SweepResult::default()
        }
    }

    pub async fn sweep(&self, network: &mut Network, in_use: &[Cube]) -> Result<SweepResult> {
        let Run {
            resources,
            targets,
            options,
            progress,
            ..
        } = *self;
        let mut clock = Clock::start();
        let input = self.prepare(network, in_use, &mut clock).await?;

        progress.begin("planning", 0);
        let (shared, planned, prior) = (input.clone(), targets.clone(), options.prior.clone());
        let ((mut plans, cover), (mut loops, found_all_loops)) = run_blocking(move || {
            let probes = || {
                let plan = |&dpid: &Dpid| {
                    (
                        dpid,
                        prior.plan(shared.context(), &shared.network.switches[&dpid]),
                    )
                };
                let plans: BTreeMap<_, _> = planned.par_iter().map(plan).collect();
                let cover = (shared.options.method != Method::Rule)
                    .then(|| plan::cover(shared.context(), &plans));
                (plans, cover)
            };
            rayon::join(probes, || find_loops(&shared.network, &Cube::default()))
        })
        .await?;
        loops.retain(|found| found.rules.iter().any(|(dpid, _)| targets.contains(dpid)));
        clock.lap(|phases| &mut phases.plan);

        let count =
            |plans: &BTreeMap<Dpid, SwitchPlan>| plans.values().map(|plan| plan.probes.len()).sum();
        let (mut probes, mut passed, mut sent) = (count(&plans), BTreeMap::new(), 0);
        if let Some(cover) = &cover {
            let travelled = PathProber {
                resources,
                input: &input,
                paths: &cover.paths,
            }
            .travel(progress)
            .await?;
            passed = remaining::reduce(&input, cover, &travelled, &mut plans);
            (probes, sent) = (
                cover.paths.len() + cover.single_probes.len(),
                travelled.sent,
            );
            clock.lap(|phases| &mut phases.probe);
        }
        let mut notes = Vec::from_iter(self.note_on_injection(&input, &plans, count(&plans)));
        let loop_probes = remaining::add_loops(&input, &loops, &mut plans);
        let retests = options.prior.add_witnesses(&input, &mut plans);

        progress.begin("installing catch rules", 0);
        let probers = try_join_all(
            plans
                .iter()
                .map(|(dpid, plan)| self.prober(&input, &input.network.switches[dpid], plan)),
        )
        .await?;
        clock.lap(|phases| &mut phases.install);

        sent += count(&plans);
        progress.begin("probing", count(&plans));
        let probing = probers
            .into_iter()
            .zip(plans)
            .map(|(prober, (dpid, plan))| {
                self.probe(
                    &input,
                    dpid,
                    prober,
                    plan,
                    passed.remove(&dpid).unwrap_or_default(),
                )
            });
        let statuses: BTreeMap<_, _> = try_join_all(probing).await?.into_iter().collect();
        let switches = std::mem::take(&mut self.partial.lock().done);
        clock.lap(|phases| &mut phases.probe);

        let uncompared = switches
            .iter()
            .filter(|(_, diagnosis)| options.intent.is_some() && diagnosis.deviations.is_none());
        notes.extend(uncompared.map(|(&dpid, _)| {
            format!(
                "{} is not in the intent, so it was only probed",
                input.network.name(dpid)
            )
        }));
        notes.extend(resources.packet_io.pacer.slowed_rate().map(|rate| {
            format!("packet-ins were lost in bursts, so the sweep slowed to {rate} frames a second")
        }));
        notes.extend(
            (!found_all_loops)
                .then(|| "the tables are too complex to search for every loop".into()),
        );
        let loops = loops
            .into_iter()
            .zip(loop_probes)
            .map(|(found, probes)| (found, remaining::confirms(&probes, &statuses)))
            .collect();
        let cleared = retests
            .iter()
            .map(|&witness| remaining::confirms(&[witness], &statuses) == Some(true))
            .collect();
        let has_all_loops = found_all_loops && input.has_all_tables;
        Ok(SweepResult {
            probes,
            sent,
            loops,
            cleared,
            has_all_loops,
            notes,
            ..self.sweep_result(&input, switches, clock)
        })
    }

    /// Adds the links that beacons find, and then those of the intent and of earlier sweeps: a dead link is not found.
    async fn find_links(&self, network: &mut Network) -> Result<()> {
        let intended: Vec<_> = self
            .options
            .intent
            .iter()
            .flat_map(|intent| intent.network.links())
            .collect();
        let is_told = self.live.knows_links || !intended.is_empty();
        let expected = [&intended[..], &self.options.prior.links, self.cut_off].concat();
        let is_open = |network: &Network, end: Endpoint| {
            !network.has_link(end)
                && network
                    .switches
                    .get(&end.dpid)
                    .is_some_and(|switch| switch.ports.contains_key(&end.port))
        };
        for (near, far) in expected.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            if is_open(network, near) && !network.switches.contains_key(&far.dpid) {
                let detail = format!(
                    "port {} leads to switch {}, which is not connected or has failed",
                    near.port, far.dpid
                );
                self.resources
                    .links
                    .close(near, Reason::NoMarker.because(detail));
            }
        }
        if !self.options.plan.no_edge || !is_told {
            let explorers = if self.live.knows_links {
                self.targets.clone()
            } else {
                network.select(&[])?
            };
            links::discover(self.resources, network, &explorers).await?;
        }
        for (a, b) in expected {
            if is_open(network, a) && is_open(network, b) {
                network.connect(a, b);
            }
        }
        let involved = self.involved(network);
        self.resources
            .lease
            .release(|dpid| !involved.contains(&dpid))
            .await;
        let link_probe = |&dpid| {
            self.resources.lease.require(
                dpid,
                Role::LinkProbe,
                vec![self.resources.markers.link_probe_rule()],
            )
        };
        try_join_all(involved.iter().map(link_probe))
            .await
            .map(drop)
    }

    /// Whether a switch whose tables look behind a VLAN tag can read a second one. Open vSwitch
    /// does only with `vlan-limit` raised, and nothing in OpenFlow says so.
    async fn reads_two_tags(&self, switch: &Switch) -> Result<bool> {
        let (resources, dpid) = (self.resources, switch.dpid);
        let looks_behind = switch.actions().any(|action| *action == Action::PopVlan)
            && switch.rules().iter().any(|rule| {
                rule.key.table > TableId::FIRST && rule.cube().exact(Field::VlanPresent) == Some(1)
            });
        let tags = [
            (Field::VlanTpid, eth::QINQ),
            (Field::VlanTci, VLAN_PRESENT | 1),
            (Field::InnerTci, VLAN_PRESENT | 1),
        ];
        let read = tags.into_iter().fold(
            resources.markers.link_probe(PortNo::CONTROLLER),
            |header, (field, value)| header.with(field, value),
        );
        // If the beacon rule does not see its EtherType, this one keeps the frame from the tables.
        let guard = Rule::new(
            TableId::FIRST,
            Priority(u16::MAX - 1),
            Cube::from_fields(&read, [Field::EthDst]),
            Instructions::default(),
        );
        let is_contested = |header| {
            switch
                .matching(TableId::FIRST, header)
                .first()
                .is_some_and(|&id| switch.rule(id).key.priority >= guard.key.priority)
        };
        if !looks_behind
            || is_contested(&read)
            || is_contested(&read.clone().with(Field::EthType, eth::VLAN))
        {
            return Ok(false);
        }
        resources
            .lease
            .require(dpid, Role::Test, vec![guard])
            .await?;
        let mut batch = resources.batch();
        let places = [
            batch.inject(dpid, &read, 0).await,
            batch.inject(dpid, &read, 0).await,
        ];
        let control = batch
            .inject(dpid, &resources.markers.link_probe(PortNo::CONTROLLER), 0)
            .await;
        batch.wait_for_all(&[control], 4 * FRAME_TIMEOUT).await;
        resources
            .lease
            .remove(dpid, Role::Test)
            .await
            .map(|()| batch.count_lost(&places) < places.len())
    }

    /// `None` for a switch on which an operator's rule ties with the fence.
    async fn prober<'s>(
        &'s self,
        input: &'s PlanInput,
        switch: &'s Switch,
        plan: &SwitchPlan,
    ) -> Result<Option<SwitchProber<'s>>> {
        if plan::ties_with_own_rules(switch, &input.markers.sentinel()) {
            return Ok(None);
        }
        let mut prober = SwitchProber::new(self.resources, input, switch).await?;
        prober
            .arm(plan.marker_fields())
            .await
            .map(|()| Some(prober))
    }

    async fn probe(
        &self,
        input: &Arc<PlanInput>,
        dpid: Dpid,
        mut prober: Option<SwitchProber<'_>>,
        plan: SwitchPlan,
        passed: Passed,
    ) -> Result<(Dpid, Vec<ProbeStatus>)> {
        let (mut diagnosis, statuses) = match &mut prober {
            Some(prober) => verdict::probe_switch(prober, input, plan, self.progress).await?,
            None => {
                let tie = Reason::NoMarker.because(format!(
                    "a rule of priority 65535 on this switch would tie with ofprobe's own"
                ));
                let verdict = |id| {
                    (
                        id,
                        Verdict::Unverified(plan.untested.get(&id).unwrap_or(&tie).clone()),
                    )
                };
                (
                    Diagnosis {
                        verdicts: input.network.switches[&dpid]
                            .rule_ids()
                            .map(verdict)
                            .collect(),
                        ..Diagnosis::default()
                    },
                    Vec::new(),
                )
            }
        };
        if let Some(intent) = &self.options.intent
            && let Some((mut deviations, probes)) = intent::compare(input, intent, dpid).await?
        {
            if let Some(prober) = prober.as_mut().filter(|_| !probes.is_empty()) {
                intent::confirm(prober, &mut deviations, probes).await?;
            }
            intent::record(&mut diagnosis, deviations);
        }
        let has_bad_link = input
            .network
            .links_of(dpid)
            .any(|(port, _)| !self.resources.links.is_healthy(Endpoint { dpid, port }));
        passed.record(&mut diagnosis, has_bad_link);
        let mut partial = self.partial.lock();
        partial.done.insert(dpid, diagnosis);
        partial
            .controller_ids
            .insert(dpid, self.resources.session.controller_id(dpid));
        Ok((dpid, statuses))
    }

    fn note_on_injection(
        &self,
        input: &PlanInput,
        plans: &BTreeMap<Dpid, SwitchPlan>,
        all: usize,
    ) -> Option<String> {
        let local = |(dpid, plan): (&Dpid, &SwitchPlan)| {
            plan.probes
                .iter()
                .filter(|probe| {
                    self.resources
                        .sender_for(
                            input.context(),
                            Endpoint {
                                dpid: *dpid,
                                port: probe.in_port(),
                            },
                        )
                        .is_none()
                })
                .count()
        };
        let count: usize = plans
            .iter()
            .filter(|_| input.options.by_neighbour)
            .map(local)
            .sum();
        (count > 0).then(|| {
            format!(
                "{count} of {all} probes went through OFPP_TABLE, because they must enter by a port with no sound link"
            )
        })
    }
}
