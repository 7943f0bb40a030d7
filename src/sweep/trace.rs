//! Follows one packet through the real network, a hop at a time, wherever it goes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use crate::control::LiveNetwork;
use crate::diagnose::{BurstTest, Diagnosis, Exit, MatchedBy};
use crate::error::Result;
use crate::forward::{Arrival, Emission, Hop, NetworkTrace, Trace, Unmodelled, traces};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{
    MarkerField, Method, Path, Planner, Probe, Reason, SwitchPlan, ties_with_own_rules,
};
use crate::sweep::Options;
use crate::sweep::PlanInput;
use crate::sweep::Progress;
use crate::sweep::RunResources;
use crate::sweep::SweepResult;
use crate::sweep::paths::segments::PathProber;
use crate::sweep::phases::{Clock, Run};
use crate::sweep::retry::Attempts;
use crate::sweep::switch::prober::SwitchProber;
use crate::sweep::switch::verdict;

/// What became of one packet.
#[derive(Clone, Debug, Default)]
pub(crate) struct LiveTrace {
    pub network_trace: NetworkTrace,
    /// The first hop that did not do as its tables say.
    pub divergence: Option<usize>,
    /// Whether one probe went all the way as the tables say. `None` if none was sent.
    pub end_to_end: Option<bool>,
}

/// Fails if a switch that earlier sweeps knew is not there: a path through it would seem to end at an edge port.
pub(crate) fn require_all(live: &LiveNetwork, options: &Options) -> Result<()> {
    let mut known = options
        .prior
        .links
        .iter()
        .flat_map(|&(a, b)| [a.dpid, b.dpid]);
    let absent = known.find(|dpid| !live.topology.switches.contains_key(dpid));
    absent.map_or(Ok(()), |dpid| {
        Err(dpid.error(format!("switch {dpid} is not connected")))
    })
}

/// Follows packets through the network. `starts` picks them, given the tables.
pub(crate) async fn trace(
    live: &LiveNetwork,
    options: &Options,
    starts: impl Fn(&Network) -> Result<Vec<Arrival>>,
    stop: impl Future<Output = ()>,
) -> Result<(SweepResult, Vec<LiveTrace>)> {
    let work = async |run: &Run<'_>, network: &mut Network, in_use: &[Cube]| {
        let mut clock = Clock::start();
        let input = run.prepare(network, in_use, &mut clock).await?;
        let starts = starts(&input.network)?;
        clock.lap(|phases| &mut phases.plan);
        // Whole paths go first: the catch rules of the single hops would stop them.
        let mut verdicts = Vec::new();
        for start in &starts {
            verdicts.push(if options.plan.method == Method::Rule {
                None
            } else {
                end_to_end(run.resources, &input, start).await?
            });
        }
        let (mut walker, mut live_trace) = (Walker::new(run.resources, &input), Vec::new());
        for (start, end_to_end) in starts.into_iter().zip(verdicts) {
            live_trace.push(LiveTrace {
                end_to_end,
                ..walker.walk(start).await?
            });
        }
        clock.lap(|phases| &mut phases.probe);
        let mut sweep_result = SweepResult {
            probes: walker.probes,
            sent: walker.probes,
            ..run.sweep_result(&input, walker.diagnoses, clock)
        };
        // A bad link that none of the packets came near is not what was asked about.
        let hops = || {
            live_trace
                .iter()
                .flat_map(|live_trace| &live_trace.network_trace.hops)
        };
        let leaves_by = |hop: &Hop, from: &Endpoint| {
            let by_tables = traces(&input.network.switches[&from.dpid], &hop.arrival.header);
            by_tables
                .iter()
                .chain(&hop.alternatives)
                .flat_map(|way| &way.emissions)
                .any(|copy| copy.port == from.port)
        };
        sweep_result.links.retain(|from, _| {
            hops().any(|hop| hop.arrival.entry.dpid == from.dpid && leaves_by(hop, from))
        });
        Ok((sweep_result, live_trace))
    };
    let (targets, progress) = (
        live.topology.select(&options.switches)?,
        Progress::default(),
    );
    let mut attempts = Attempts::new(live, options, &progress);
    let (sweep_result, live_trace) = attempts
        .hold(&targets, std::pin::pin!(stop), work)
        .await
        .0?;
    Ok((
        SweepResult {
            notes: attempts.notes,
            ..sweep_result
        },
        live_trace,
    ))
}

struct Walker<'a> {
    resources: &'a RunResources,
    input: &'a Arc<PlanInput>,
    probers: BTreeMap<Dpid, SwitchProber<'a>>,
    pub diagnoses: BTreeMap<Dpid, Diagnosis>,
    pub probes: usize,
}

/// Sends one probe along the whole of a packet's path, by the method of the options.
async fn end_to_end(
    resources: &RunResources,
    input: &PlanInput,
    start: &Arrival,
) -> Result<Option<bool>> {
    let same_rules = |path: &Path| {
        traces(&input.network.switches[&start.entry.dpid], &start.header)[0]
            .rules()
            .eq(path.hops[0].trace.rules())
    };
    let marker_fields = [
        MarkerField::Dscp4,
        MarkerField::Dscp6,
        MarkerField::SourceMac,
    ]
    .into_iter();
    let fitting =
        marker_fields.filter(|&marker_field| input.markers.can_mark(&start.header, marker_field));
    let path = fitting
        .filter_map(|marker_field| {
            Path::follow(
                input.context(),
                start.entry,
                &start.header,
                marker_field,
                |_| true,
            )
        })
        .find(same_rules);
    let Some(path) = path else { return Ok(None) };
    Ok(Some(
        PathProber {
            resources,
            input,
            paths: &[path],
        }
        .travel(&Progress::default())
        .await?
        .suspects
        .is_empty(),
    ))
}

impl<'a> Walker<'a> {
    pub fn new(resources: &'a RunResources, input: &'a Arc<PlanInput>) -> Walker<'a> {
        Walker {
            resources,
            input,
            probers: BTreeMap::new(),
            diagnoses: BTreeMap::new(),
            probes: 0,
        }
    }

    pub async fn walk(&mut self, start: Arrival) -> Result<LiveTrace> {
        let input = self.input;
        // With each switch's own marker on, a packet that comes round again is seen to be the same.
        let marked = |arrival: Arrival| {
            let adopted = Planner::new(
                input.context(),
                input.network.switches.get(&arrival.entry.dpid)?,
            )
            .probe_from_packet(&arrival.header);
            Some(Arrival {
                header: adopted.map_or(arrival.header, |probe| probe.header),
                ..arrival
            })
        };
        let mut live_trace = LiveTrace::default();
        marked(start).and_then(|start| live_trace.network_trace.add_hop(start));
        for at in 0.. {
            let Some(arrival) = live_trace
                .network_trace
                .hops
                .get(at)
                .map(|hop| hop.arrival.clone())
            else {
                break;
            };
            let (trace, is_sound) = self.hop(&arrival).await?;
            live_trace.divergence = live_trace.divergence.or((!is_sound).then_some(at));
            live_trace
                .network_trace
                .set_alternatives(&input.network, at, vec![trace], marked);
        }
        Ok(live_trace)
    }

    /// What a switch really does with a packet, and whether that is what its tables say.
    async fn hop(&mut self, arrival: &Arrival) -> Result<(Trace, bool)> {
        let (resources, input, dpid) = (self.resources, self.input, arrival.entry.dpid);
        let switch = &input.network.switches[&dpid];
        let mut predicted = traces(switch, &arrival.header).swap_remove(0);
        let unprobed = |why: String| {
            Ok((
                Trace {
                    unmodelled: Some(Unmodelled::Unprobed(why)),
                    ..Trace::default()
                },
                true,
            ))
        };
        let probe = match Planner::new(input.context(), switch).probe_from_packet(&arrival.header) {
            Ok(_) if ties_with_own_rules(switch, &resources.markers.sentinel()) => {
                return unprobed("a rule of the top priority would tie with ofprobe's own".into());
            }
            Ok(probe) => probe,
            // Beacons have shown what becomes of the copy.
            Err(skip_reason) if skip_reason.reason == Reason::LinkDown => {
                predicted.emissions.retain(|copy| {
                    !resources
                        .links
                        .fault(Endpoint {
                            dpid,
                            port: copy.port,
                        })
                        .is_some_and(|fault| fault.is_down())
                });
                return Ok((predicted, false));
            }
            Err(skip_reason) => return unprobed(skip_reason.detail),
        };
        let prober = match self.probers.entry(dpid) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                place.insert(SwitchProber::new(resources, input, switch).await?)
            }
        };
        self.probes += 1;
        prober.arm([MarkerField::SourceMac]).await?;
        let Some(burst_test) = prober.burst_test(&probe).await? else {
            return unprobed(prober.excuse(&probe).map_or_else(
                || "too many frames were lost".into(),
                |skip_reason| skip_reason.detail,
            ));
        };
        if let Some(trace) = burst_test
            .agreeing(&probe)
            .filter(|trace| burst_test.confirms(trace))
        {
            return Ok((trace.clone(), true));
        }
        let plan = SwitchPlan {
            probes: vec![probe.clone()],
            ..SwitchPlan::default()
        };
        let (mut found, _) =
            verdict::probe_switch(prober, input, plan, &Progress::default()).await?;
        if found.faults.is_empty() {
            return unprobed("the evidence was mixed".into());
        }
        let diagnosis = self.diagnoses.entry(dpid).or_default();
        found.faults.retain(|new| {
            diagnosis
                .faults
                .iter()
                .all(|old| (old.cause, old.rule) != (new.cause, new.rule))
        });
        diagnosis.faults.extend(found.faults);
        diagnosis.verdicts.extend(found.verdicts);
        Ok((observed(prober, &burst_test, &probe), false))
    }
}

/// The rules that the counters show to have taken the probe, and the copies that left.
fn observed(prober: &SwitchProber, burst_test: &BurstTest, probe: &Probe) -> Trace {
    let mut steps = probe.trace().lookups.clone();
    if let Some(step) = burst_test.first_passed_over(probe.trace()) {
        steps.truncate(step + 1);
        steps[step].rule = match burst_test.matched_by(prober.switch, probe, step) {
            MatchedBy::Beneath(id) | MatchedBy::Stranger(id) => Some(id),
            _ => None,
        };
    }
    let copy = |exit: Exit| {
        Emission::seen(
            exit.port,
            exit.header.unwrap_or_else(|| probe.header.clone()),
        )
    };
    Trace {
        lookups: steps,
        emissions: burst_test
            .observed(probe.trace())
            .into_iter()
            .map(copy)
            .collect(),
        ..Trace::default()
    }
}
