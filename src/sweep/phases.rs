//! One attempt at a sweep, phase by phase.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::try_join_all;
use rayon::prelude::*;

use super::attempt::{Attempt, Stopwatch};
use super::extra_probes::ExtraProbes;
use super::paths::probe_paths;
use super::plan_input::PlanInput;
use super::switch::SwitchProber;
use super::{Prior, SweepResult, run_blocking};
use crate::analysis::{Loop, find_loops};
use crate::diagnose::{Deviations, Diagnosis, PathEvidence, ProbeStatus, reduce_plans};
use crate::error::Result;
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{self, Method, PathCover, SwitchPlan};

type Plans = BTreeMap<Dpid, SwitchPlan>;

/// All that is worked out from the tables before the first probe is sent.
struct Planned {
    plans: Plans,
    /// The paths, under Hedge or Open.
    cover: Option<PathCover>,
    /// The loops in the tables that pass a probed switch.
    loops: Vec<Loop>,
    /// False if the search for loops stopped at its limit.
    has_all_loops: bool,
}

impl Planned {
    fn of(input: &PlanInput, targets: &BTreeSet<Dpid>, prior: &Prior) -> Planned {
        let ((plans, cover), (mut loops, has_all_loops)) = rayon::join(
            || plan_probes(input, targets, prior),
            || find_loops(&input.network, &Cube::default()),
        );
        loops.retain(|found| found.rules.iter().any(|(dpid, _)| targets.contains(dpid)));
        Planned {
            plans,
            cover,
            loops,
            has_all_loops,
        }
    }
}

fn plan_probes(
    input: &PlanInput,
    targets: &BTreeSet<Dpid>,
    prior: &Prior,
) -> (Plans, Option<PathCover>) {
    let context = input.context();
    let plans: Plans = targets
        .par_iter()
        .map(|&dpid| (dpid, prior.plan(context, &input.network.switches[&dpid])))
        .collect();
    let uses_paths = input.options.method != Method::Rule;
    let cover = uses_paths.then(|| plan::cover(context, &plans));
    (plans, cover)
}

fn count_probes(plans: &Plans) -> usize {
    plans.values().map(|plan| plan.probes.len()).sum()
}

fn notes_on_missing_injection(input: &PlanInput, targets: &BTreeSet<Dpid>) -> Vec<String> {
    let switches = targets.iter().map(|dpid| &input.network.switches[dpid]);
    let lacking = switches.filter(|switch| !switch.abilities.has_ofpp_table);
    lacking
        .map(|switch| {
            format!(
                "{} does not run packet-outs through its tables, so probes were sent in by \
                 neighbours, rule by rule",
                switch.name
            )
        })
        .collect()
}

impl Attempt<'_> {
    pub async fn sweep(&self, network: &mut Network) -> Result<SweepResult> {
        let mut stopwatch = Stopwatch::start();
        let input = self.prepare(network, &mut stopwatch).await?;
        let context = input.context();

        let planned = self.plan(&input).await?;
        let mut plans = planned.plans;
        let mut planned_probes = count_probes(&plans);
        stopwatch.charge(|times| &mut times.plan);

        // Under Hedge and Open the paths go first. The switches then test only what is left.
        let mut path_evidence = BTreeMap::new();
        let mut path_probes_sent = 0;
        if let Some(cover) = &planned.cover {
            let probed = probe_paths(self.resources, &input, &cover.paths, self.progress).await?;
            path_evidence = reduce_plans(context, &cover.paths, &probed.results, &mut plans);
            path_probes_sent = probed.sent;
            planned_probes = cover.paths.len() + cover.single_probes.len();
            stopwatch.charge(|times| &mut times.probe);
        }
        let mut notes = notes_on_missing_injection(&input, self.targets);
        notes.extend(self.note_on_injection(&input, &plans));
        let mut loop_probes = Vec::new();
        for found in &planned.loops {
            loop_probes.push(ExtraProbes::for_loop(context, found, &mut plans));
        }
        let mut retests = Vec::new();
        for arrival in &self.options.prior.retests {
            retests.push(ExtraProbes::for_retest(context, arrival, &mut plans));
        }
        let sent = path_probes_sent + count_probes(&plans);

        let statuses = self
            .probe_switches(&input, plans, path_evidence, &mut stopwatch)
            .await?;

        let diagnoses = std::mem::take(&mut self.partial.lock().diagnoses);
        notes.extend(self.closing_notes(&input.network, &diagnoses));
        if !planned.has_all_loops {
            notes.push("the tables are too complex to search for every loop".into());
        }
        let confirmations = loop_probes
            .iter()
            .map(|probes| probes.all_passed(&statuses));
        let retest_results = retests.iter().map(|probes| probes.all_passed(&statuses));
        Ok(SweepResult {
            probes: planned_probes,
            sent,
            loops: planned.loops.into_iter().zip(confirmations).collect(),
            has_all_loops: planned.has_all_loops && input.has_all_tables,
            retests_passed: retest_results.map(|passed| passed == Some(true)).collect(),
            notes,
            ..self.result(&input, diagnoses, stopwatch)
        })
    }

    async fn plan(&self, input: &Arc<PlanInput>) -> Result<Planned> {
        self.progress.begin("planning", 0);
        let input = input.clone();
        let targets = self.targets.clone();
        let prior = self.options.prior.clone();
        run_blocking(move || Planned::of(&input, &targets, &prior)).await
    }

    /// Installs all catch rules, and then probes all switches at once. Each diagnosis goes into the
    /// partial result as soon as it is done. Returns the status of every probe.
    async fn probe_switches(
        &self,
        input: &Arc<PlanInput>,
        plans: Plans,
        mut path_evidence: BTreeMap<Dpid, PathEvidence>,
        stopwatch: &mut Stopwatch,
    ) -> Result<BTreeMap<Dpid, Vec<ProbeStatus>>> {
        self.progress.begin("installing catch rules", 0);
        let starts = plans
            .iter()
            .map(|(&dpid, plan)| self.start_prober(input, dpid, plan));
        let probers = try_join_all(starts).await?;
        stopwatch.charge(|times| &mut times.install);

        self.progress.begin("probing", count_probes(&plans));
        let switches = Vec::from_iter(plans.keys().copied());
        let mut probing = Vec::new();
        for ((dpid, plan), prober) in plans.into_iter().zip(probers) {
            let evidence = path_evidence.remove(&dpid).unwrap_or_default();
            probing.push(self.probe_switch(input, dpid, prober, plan, evidence));
        }
        let statuses = try_join_all(probing).await?;
        stopwatch.charge(|times| &mut times.probe);
        Ok(switches.into_iter().zip(statuses).collect())
    }

    /// Installs the temporary rules for one switch's plan. Returns `None` if the switch cannot be
    /// probed, because one of its rules ties with the sentinel rule.
    async fn start_prober<'s>(
        &'s self,
        input: &'s Arc<PlanInput>,
        dpid: Dpid,
        plan: &SwitchPlan,
    ) -> Result<Option<SwitchProber<'s>>> {
        if plan::ties_with_catch_rule(&input.network.switches[&dpid], &input.markers.sentinel()) {
            return Ok(None);
        }
        let mut prober = SwitchProber::start(self.resources, input, dpid).await?;
        prober.prepare_for(plan, self.progress).await?;
        Ok(Some(prober))
    }

    async fn probe_switch(
        &self,
        input: &Arc<PlanInput>,
        dpid: Dpid,
        prober: Option<SwitchProber<'_>>,
        plan: SwitchPlan,
        path_evidence: PathEvidence,
    ) -> Result<Vec<ProbeStatus>> {
        let mut diagnoser = prober.map(SwitchProber::into_diagnoser);
        let (mut diagnosis, statuses) = match &mut diagnoser {
            Some(diagnoser) => diagnoser.diagnose(plan).await?,
            None => (
                Diagnosis::without_sentinels(&input.network.switches[&dpid], plan),
                Vec::new(),
            ),
        };
        if let Some(mut deviations) = self.compare_with_intent(input, dpid).await? {
            if let Some(diagnoser) = &mut diagnoser {
                diagnoser.confirm_deviations(&mut deviations).await?;
            }
            diagnosis.add_deviations(deviations);
        }
        if let Some(diagnoser) = &diagnoser {
            self.add_differences(dpid, diagnoser.differences());
        }
        let mut links = input.network.links_from(dpid);
        let has_faulty_link = links.any(|(exit, _)| !self.resources.links.is_healthy(exit));
        diagnosis.add_path_evidence(path_evidence, has_faulty_link);
        self.partial.lock().diagnoses.insert(dpid, diagnosis);
        Ok(statuses)
    }

    /// Returns `None` if there is no intent, or if the intent does not have this switch.
    async fn compare_with_intent(
        &self,
        input: &Arc<PlanInput>,
        dpid: Dpid,
    ) -> Result<Option<Deviations>> {
        let Some(intent) = self.options.intent.clone() else {
            return Ok(None);
        };
        let input = input.clone();
        run_blocking(move || {
            let switch = &input.network.switches[&dpid];
            let intended = intent.network.switches.get(&dpid)?;
            Some(Deviations::find(
                input.context(),
                switch,
                intended,
                &intent.ignored,
            ))
        })
        .await
    }

    /// With `--inject neighbour`, says how many probes cannot be sent in by a neighbour.
    fn note_on_injection(&self, input: &PlanInput, plans: &Plans) -> Option<String> {
        if !input.options.by_neighbour {
            return None;
        }
        let mut count = 0;
        for (&dpid, plan) in plans {
            if !input.network.switches[&dpid].abilities.has_ofpp_table {
                continue;
            }
            for probe in &plan.probes {
                let entry = Endpoint {
                    dpid,
                    port: probe.in_port(),
                };
                if self
                    .resources
                    .neighbour_port_to_send_from(input.context(), entry)
                    .is_none()
                {
                    count += 1;
                }
            }
        }
        let all = count_probes(plans);
        (count > 0).then(|| {
            format!(
                "{count} of {all} probes went through OFPP_TABLE, \
                 because they must enter by a port that has no working link"
            )
        })
    }

    fn closing_notes(
        &self,
        network: &Network,
        diagnoses: &BTreeMap<Dpid, Diagnosis>,
    ) -> Vec<String> {
        let mut notes = Vec::new();
        for (&dpid, diagnosis) in diagnoses {
            if self.options.intent.is_some() && diagnosis.deviations().is_none() {
                let name = network.name(dpid);
                notes.push(format!(
                    "{name} is not in the intent, so it was only probed"
                ));
            }
        }
        if let Some(rate) = self.resources.packet_io.pacer.slowed_rate() {
            notes.push(format!(
                "packet-ins were lost in bursts, so the sweep slowed to {rate} frames a second"
            ));
        }
        notes
    }
}
