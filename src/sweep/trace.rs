//! Follows packets through a live network, for `trace` and `verify`.
//!
//! Each hop is probed by itself, and the copies that really left it are the next hops. So the trace
//! follows a packet even where the tables do not predict it, and no probe ever goes round a loop.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::pin::pin;
use std::sync::Arc;

use super::attempt::{Attempt, Stopwatch};
use super::paths::probe_paths;
use super::plan_input::PlanInput;
use super::retry::Attempts;
use super::runtime::RunResources;
use super::switch::SwitchProber;
use super::{Options, Progress, SweepResult};
use crate::control::LiveNetwork;
use crate::diagnose::{Diagnoser, Diagnosis, HopResult};
use crate::error::Result;
use crate::forward::{Arrival, NetworkTrace, Trace, Unmodelled, traces};
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{MarkerField, Method, Path, Planner, Probe, Reason, ties_with_catch_rule};

/// What became of one packet.
#[derive(Clone, Debug, Default)]
pub(crate) struct LiveTrace {
    pub network_trace: NetworkTrace,
    /// The index of the first hop that did not do what its tables say.
    pub divergence: Option<usize>,
    /// Whether one probe travelled the whole path as the tables say. `None` if none was sent.
    pub end_to_end: Option<bool>,
}

/// Fails if a switch that earlier sweeps knew is not connected. A path through that switch would
/// seem to end at an edge port.
pub(crate) fn require_all(live: &LiveNetwork, options: &Options) -> Result<()> {
    for &(a, b) in &options.prior.links {
        for dpid in [a.dpid, b.dpid] {
            if !live.topology.switches.contains_key(&dpid) {
                return Err(dpid.error(format!("switch {dpid} is not connected")));
            }
        }
    }
    Ok(())
}

/// Follows packets through the network. `choose_packets` picks them once the tables have been read.
pub(crate) async fn trace(
    live: &LiveNetwork,
    options: &Options,
    choose_packets: impl Fn(&Network) -> Result<Vec<Arrival>>,
    stop: impl Future<Output = ()>,
) -> Result<(SweepResult, Vec<LiveTrace>)> {
    let targets = live.topology.select(&options.switches)?;
    let progress = Progress::default();
    let mut attempts = Attempts::new(live, options, &progress);
    let (mut result, live_traces) = attempts
        .run(
            &targets,
            pin!(stop),
            async |attempt: &Attempt<'_>, network: &mut Network| {
                attempt.trace(network, &choose_packets).await
            },
        )
        .await
        .map_err(|aborted| aborted.error)?;
    result.differences = attempts.differences;
    result.notes = attempts.notes;
    result.notes.extend(live.session.take_refusals());
    Ok((result, live_traces))
}

impl Attempt<'_> {
    async fn trace(
        &self,
        network: &mut Network,
        choose_packets: &impl Fn(&Network) -> Result<Vec<Arrival>>,
    ) -> Result<(SweepResult, Vec<LiveTrace>)> {
        let mut stopwatch = Stopwatch::start();
        let input = self.prepare(network, &mut stopwatch).await?;
        let starts = choose_packets(&input.network)?;
        stopwatch.charge(|times| &mut times.plan);

        let mut tracer = Tracer {
            resources: self.resources,
            input: &input,
            diagnosers: BTreeMap::new(),
            diagnoses: BTreeMap::new(),
            probes: 0,
        };
        // Whole paths go first, because the catch rules for single hops would stop their probes.
        let mut end_to_end_results = Vec::new();
        for start in &starts {
            end_to_end_results.push(tracer.probe_end_to_end(start).await?);
        }
        let mut live_traces = Vec::new();
        for (start, end_to_end) in starts.into_iter().zip(end_to_end_results) {
            let mut live_trace = tracer.follow(start).await?;
            live_trace.end_to_end = end_to_end;
            live_traces.push(live_trace);
        }
        stopwatch.charge(|times| &mut times.probe);

        for (&dpid, diagnoser) in &tracer.diagnosers {
            self.add_differences(dpid, diagnoser.differences());
        }
        let mut result = self.result(&input, tracer.diagnoses, stopwatch);
        result.probes = tracer.probes;
        result.sent = tracer.probes;
        // The user asked about these packets, and not about faulty links elsewhere.
        result.faulty_links.retain(|&exit, _| {
            live_traces
                .iter()
                .any(|live_trace| uses_link(&input.network, live_trace, exit))
        });
        Ok((result, live_traces))
    }
}

/// Whether the packet left by this port at some hop, or should have.
fn uses_link(network: &Network, live_trace: &LiveTrace, exit: Endpoint) -> bool {
    for hop in &live_trace.network_trace.hops {
        if hop.arrival.entry.dpid != exit.dpid {
            continue;
        }
        let predicted = traces(&network.switches[&exit.dpid], &hop.arrival.header);
        let all = predicted.iter().chain(&hop.alternatives);
        if all
            .flat_map(|trace| &trace.emissions)
            .any(|copy| copy.port == exit.port)
        {
            return true;
        }
    }
    false
}

/// What one switch did with the packet.
struct ObservedHop {
    trace: Trace,
    /// Whether that is known to differ from what the tables say.
    diverges: bool,
}

impl ObservedHop {
    fn not_probed(why: String) -> ObservedHop {
        let trace = Trace {
            unmodelled: Some(Unmodelled::Unprobed(why)),
            ..Trace::default()
        };
        ObservedHop {
            trace,
            diverges: false,
        }
    }
}

struct Tracer<'a> {
    resources: &'a RunResources,
    input: &'a Arc<PlanInput>,
    /// One for each switch that has been probed so far.
    diagnosers: BTreeMap<Dpid, Diagnoser<'a, SwitchProber<'a>>>,
    /// One for each switch in which a fault was found.
    diagnoses: BTreeMap<Dpid, Diagnosis>,
    /// The number of hops that were probed.
    probes: usize,
}

impl Tracer<'_> {
    /// Under Hedge or Open, sends one probe along the packet's whole path, and returns whether it
    /// arrived. Returns `None` if no such probe was sent.
    async fn probe_end_to_end(&self, start: &Arrival) -> Result<Option<bool>> {
        if self.input.options.method == Method::Rule {
            return Ok(None);
        }
        let Some(path) = self.path_of(start) else {
            return Ok(None);
        };
        let probed = probe_paths(self.resources, self.input, &[path], &Progress::default()).await?;
        Ok(Some(!probed.results.has_suspect_hops()))
    }

    /// The packet's path with the first marker that does not change the rules it meets at the
    /// start.
    fn path_of(&self, start: &Arrival) -> Option<Path> {
        let context = self.input.context();
        for marker_field in [
            MarkerField::Dscp4,
            MarkerField::Dscp6,
            MarkerField::SourceMac,
        ] {
            if context.markers.can_mark(&start.header, marker_field)
                && let Some(path) =
                    Path::follow(context, start.entry, &start.header, marker_field, |_| true)
                && path.hops[0].trace.rules().eq(self.predicted(start).rules())
            {
                return Some(path);
            }
        }
        None
    }

    /// What the tables say of one hop. Of a select group's choices it takes the first.
    fn predicted(&self, arrival: &Arrival) -> Trace {
        let switch = &self.input.network.switches[&arrival.entry.dpid];
        traces(switch, &arrival.header).swap_remove(0)
    }

    /// Probes one hop after another, until every copy has left the network or has come back.
    async fn follow(&mut self, start: Arrival) -> Result<LiveTrace> {
        let mut live_trace = LiveTrace::default();
        let network_trace = &mut live_trace.network_trace;
        if let Some(start) = self.marked(start) {
            network_trace.add_hop(start);
        }
        let mut index = 0;
        while let Some(hop) = network_trace.hops.get(index) {
            let observed = self.probe_hop(&hop.arrival).await?;
            if observed.diverges {
                live_trace.divergence.get_or_insert(index);
            }
            let alternatives = vec![observed.trace];
            network_trace.set_alternatives(&self.input.network, index, alternatives, |next| {
                self.marked(next)
            });
            index += 1;
        }
        Ok(live_trace)
    }

    /// Gives a packet the marker of the switch that it enters. A packet that comes back to a switch
    /// then has the same header as before, and is recognised as a loop.
    fn marked(&self, mut arrival: Arrival) -> Option<Arrival> {
        let switch = self.input.network.switches.get(&arrival.entry.dpid)?;
        let planner = Planner::new(self.input.context(), switch);
        if let Ok(probe) = planner.probe_from_packet(&arrival.header) {
            arrival.header = probe.header;
        }
        Some(arrival)
    }

    async fn probe_hop(&mut self, arrival: &Arrival) -> Result<ObservedHop> {
        let dpid = arrival.entry.dpid;
        let switch = &self.input.network.switches[&dpid];
        let planned = Planner::new(self.input.context(), switch).probe_from_packet(&arrival.header);
        let probe = match planned {
            Ok(probe) => probe,
            Err(skipped) if skipped.reason == Reason::LinkDown => {
                return Ok(self.hop_into_dead_link(arrival));
            }
            Err(skipped) => return Ok(ObservedHop::not_probed(skipped.detail)),
        };
        if ties_with_catch_rule(switch, &self.resources.markers.sentinel()) {
            let why = "a rule of the top priority would tie with ofprobe's own";
            return Ok(ObservedHop::not_probed(why.into()));
        }
        Ok(match self.send(dpid, probe).await? {
            HopResult::AsExpected(trace) => ObservedHop {
                trace,
                diverges: false,
            },
            HopResult::Faulty {
                observed,
                diagnosis,
            } => {
                self.diagnoses.entry(dpid).or_default().merge(*diagnosis);
                ObservedHop {
                    trace: observed,
                    diverges: true,
                }
            }
            HopResult::Unknown(why) => ObservedHop::not_probed(why),
        })
    }

    async fn send(&mut self, dpid: Dpid, probe: Probe) -> Result<HopResult> {
        let diagnoser = match self.diagnosers.entry(dpid) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let prober = SwitchProber::start(self.resources, self.input, dpid).await?;
                entry.insert(prober.into_diagnoser())
            }
        };
        self.probes += 1;
        diagnoser.probe_hop(probe).await
    }

    /// A hop that outputs to a dead link is not probed. Link probes have already shown that the
    /// copy on that link is lost, and the other copies are taken from the tables.
    fn hop_into_dead_link(&self, arrival: &Arrival) -> ObservedHop {
        let dpid = arrival.entry.dpid;
        let mut trace = self.predicted(arrival);
        trace.emissions.retain(|copy| {
            let fault = self.resources.links.fault(Endpoint {
                dpid,
                port: copy.port,
            });
            !fault.is_some_and(|fault| fault.is_down())
        });
        ObservedHop {
            trace,
            diverges: true,
        }
    }
}
