//! Follows one packet through the real network, a hop at a time, wherever it goes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::attempts::Attempts;
use super::bench::Bench;
use super::run::{Clock, Run};
use super::segments::Course;
use super::{Options, Progress, Rig, Scene, Swept, verdict};
use crate::control::LiveNetwork;
use crate::diagnose::{Diagnosis, Exit, Taker, Trial};
use crate::error::Result;
use crate::forward::{Arrival, Emission, Hop, NetworkTrace, Trace, Unmodelled, traces};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{MarkerField, Method, Path, Planner, Probe, Reason, SwitchPlan, ties_with_own_rules};

/// What became of one packet.
#[derive(Clone, Debug, Default)]
pub(crate) struct Walked {
    pub network_trace: NetworkTrace,
    /// The first hop that did not do as its tables say.
    pub divergence: Option<usize>,
    /// Whether one probe went all the way as the tables say. `None` if none was sent.
    pub end_to_end: Option<bool>,
}

/// Fails if a switch that earlier sweeps knew is not there: a path through it would seem to end at an edge port.
pub(crate) fn require_all(live: &LiveNetwork, options: &Options) -> Result<()> {
    let mut known = options.recall.links.iter().flat_map(|&(a, b)| [a.dpid, b.dpid]);
    let absent = known.find(|dpid| !live.topology.switches.contains_key(dpid));
    absent.map_or(Ok(()), |dpid| Err(dpid.error(format!("switch {dpid} is not connected"))))
}

/// Follows packets through the network. `starts` picks them, given the tables.
pub(crate) async fn walk(
    live: &LiveNetwork,
    options: &Options,
    starts: impl Fn(&Network) -> Result<Vec<Arrival>>,
    stop: impl Future<Output = ()>,
) -> Result<(Swept, Vec<Walked>)> {
    let work = async |run: &Run<'_>, network: &mut Network, in_use: &[Cube]| {
        let mut clock = Clock::start();
        let scene = run.prepare(network, in_use, &mut clock).await?;
        let starts = starts(&scene.network)?;
        clock.lap(|phases| &mut phases.plan);
        // Whole paths go first: the catch rules of the single hops would stop them.
        let mut verdicts = Vec::new();
        for start in &starts {
            verdicts.push(if options.plan.method == Method::Rule {
                None
            } else {
                end_to_end(run.rig, &scene, start).await?
            });
        }
        let (mut walker, mut walked) = (Walker::new(run.rig, &scene), Vec::new());
        for (start, end_to_end) in starts.into_iter().zip(verdicts) {
            walked.push(Walked { end_to_end, ..walker.walk(start).await? });
        }
        clock.lap(|phases| &mut phases.probe);
        let mut swept =
            Swept { probes: walker.probes, sent: walker.probes, ..run.swept(&scene, walker.diagnoses, clock) };
        // A bad link that none of the packets came near is not what was asked about.
        let hops = || walked.iter().flat_map(|walked| &walked.network_trace.hops);
        let leaves_by = |hop: &Hop, from: &Endpoint| {
            let by_tables = traces(&scene.network.switches[&from.dpid], &hop.arrival.header);
            by_tables.iter().chain(&hop.alternatives).flat_map(|way| &way.emissions).any(|copy| copy.port == from.port)
        };
        swept.links.retain(|from, _| hops().any(|hop| hop.arrival.entry.dpid == from.dpid && leaves_by(hop, from)));
        Ok((swept, walked))
    };
    let (targets, progress) = (live.topology.select(&options.switches)?, Progress::default());
    let mut attempts = Attempts::new(live, options, &progress);
    let (swept, walked) = attempts.hold(&targets, std::pin::pin!(stop), work).await.0?;
    Ok((Swept { notes: attempts.notes, ..swept }, walked))
}

struct Walker<'a> {
    rig: &'a Rig,
    scene: &'a Arc<Scene>,
    benches: BTreeMap<Dpid, Bench<'a>>,
    pub diagnoses: BTreeMap<Dpid, Diagnosis>,
    pub probes: usize,
}

/// Sends one probe along the whole of a packet's path, by the method of the options.
async fn end_to_end(rig: &Rig, scene: &Scene, start: &Arrival) -> Result<Option<bool>> {
    let same_rules = |path: &Path| {
        traces(&scene.network.switches[&start.entry.dpid], &start.header)[0].rules().eq(path.hops[0].trace.rules())
    };
    let marker_fields = [MarkerField::Dscp4, MarkerField::Dscp6, MarkerField::SourceMac].into_iter();
    let fitting = marker_fields.filter(|&marker_field| scene.markers.can_mark(&start.header, marker_field));
    let path = fitting
        .filter_map(|marker_field| Path::follow(scene.context(), start.entry, &start.header, marker_field, |_| true))
        .find(same_rules);
    let Some(path) = path else { return Ok(None) };
    Ok(Some(Course { rig, scene, paths: &[path] }.travel(&Progress::default()).await?.suspects.is_empty()))
}

impl<'a> Walker<'a> {
    pub fn new(rig: &'a Rig, scene: &'a Arc<Scene>) -> Walker<'a> {
        Walker { rig, scene, benches: BTreeMap::new(), diagnoses: BTreeMap::new(), probes: 0 }
    }

    pub async fn walk(&mut self, start: Arrival) -> Result<Walked> {
        let scene = self.scene;
        // With each switch's own marker on, a packet that comes round again is seen to be the same.
        let marked = |arrival: Arrival| {
            let adopted = Planner::new(scene.context(), scene.network.switches.get(&arrival.entry.dpid)?)
                .probe_from_packet(&arrival.header);
            Some(Arrival { header: adopted.map_or(arrival.header, |probe| probe.header), ..arrival })
        };
        let mut walked = Walked::default();
        marked(start).and_then(|start| walked.network_trace.add_hop(start));
        for at in 0.. {
            let Some(arrival) = walked.network_trace.hops.get(at).map(|hop| hop.arrival.clone()) else { break };
            let (trace, is_sound) = self.hop(&arrival).await?;
            walked.divergence = walked.divergence.or((!is_sound).then_some(at));
            walked.network_trace.set_alternatives(&scene.network, at, vec![trace], marked);
        }
        Ok(walked)
    }

    /// What a switch really does with a packet, and whether that is what its tables say.
    async fn hop(&mut self, arrival: &Arrival) -> Result<(Trace, bool)> {
        let (rig, scene, dpid) = (self.rig, self.scene, arrival.entry.dpid);
        let switch = &scene.network.switches[&dpid];
        let mut predicted = traces(switch, &arrival.header).swap_remove(0);
        let unprobed =
            |why: String| Ok((Trace { unmodelled: Some(Unmodelled::Unprobed(why)), ..Trace::default() }, true));
        let probe = match Planner::new(scene.context(), switch).probe_from_packet(&arrival.header) {
            Ok(_) if ties_with_own_rules(switch, &rig.beacons.sentinel()) => {
                return unprobed("a rule of the top priority would tie with ofprobe's own".into());
            }
            Ok(probe) => probe,
            // Beacons have shown what becomes of the copy.
            Err(skip_reason) if skip_reason.reason == Reason::LinkDown => {
                predicted.emissions.retain(|copy| {
                    !rig.links.fault(Endpoint { dpid, port: copy.port }).is_some_and(|fault| fault.is_down())
                });
                return Ok((predicted, false));
            }
            Err(skip_reason) => return unprobed(skip_reason.detail),
        };
        let bench = match self.benches.entry(dpid) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(Bench::new(rig, scene, switch).await?),
        };
        self.probes += 1;
        bench.arm([MarkerField::SourceMac]).await?;
        let Some(trial) = bench.trial(&probe).await? else {
            return unprobed(
                bench
                    .excuse(&probe)
                    .map_or_else(|| "too many frames were lost".into(), |skip_reason| skip_reason.detail),
            );
        };
        if let Some(trace) = trial.agreeing(&probe).filter(|trace| trial.confirms(trace)) {
            return Ok((trace.clone(), true));
        }
        let plan = SwitchPlan { probes: vec![probe.clone()], ..SwitchPlan::default() };
        let (mut found, _) = verdict::probe_switch(bench, scene, plan, &Progress::default()).await?;
        if found.faults.is_empty() {
            return unprobed("the evidence was mixed".into());
        }
        let diagnosis = self.diagnoses.entry(dpid).or_default();
        found.faults.retain(|new| diagnosis.faults.iter().all(|old| (old.cause, old.rule) != (new.cause, new.rule)));
        diagnosis.faults.extend(found.faults);
        diagnosis.verdicts.extend(found.verdicts);
        Ok((observed(bench, &trial, &probe), false))
    }
}

/// The rules that the counters show to have taken the probe, and the copies that left.
fn observed(bench: &Bench, trial: &Trial, probe: &Probe) -> Trace {
    let mut steps = probe.trace().lookups.clone();
    if let Some(step) = trial.first_passed_over(probe.trace()) {
        steps.truncate(step + 1);
        steps[step].rule = match trial.taker(bench.switch, probe, step) {
            Taker::Beneath(id) | Taker::Stranger(id) => Some(id),
            _ => None,
        };
    }
    let copy = |exit: Exit| Emission::seen(exit.port, exit.header.unwrap_or_else(|| probe.header.clone()));
    Trace {
        lookups: steps,
        emissions: trial.observed(probe.trace()).into_iter().map(copy).collect(),
        ..Trace::default()
    }
}
