//! Starts a sweep again when real traffic carries a marker, or without a switch that fails; and always cleans up.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::{Pin, pin};

use crate::control::LiveNetwork;
use crate::diagnose::{Diagnosis, Verdict};
use crate::error::{Error, Result};
use crate::header::Cube;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{Method, Reason};
use crate::sweep::Options;
use crate::sweep::Progress;
use crate::sweep::RunResources;
use crate::sweep::SweepResult;
use crate::sweep::links;
use crate::sweep::phases::{PartialResult, Run};
use crate::sweep::runtime::drain;

/// After this many markers turn out to be in use, DSCP is given up for addresses.
const MAX_DSCP_CLASHES: usize = 2;
const MAX_CLASHES: usize = 5;
/// Each switch that fails during a sweep costs a time-out and a new start.
const MAX_RESTARTS: usize = 3;

/// Probes a network, until done or until `stop` ends. Either way ofprobe's rules are then removed.
pub(crate) async fn sweep(
    live: &LiveNetwork,
    options: &Options,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<SweepResult> {
    // A switch that has not answered has not given its name either.
    let chosen = live
        .topology
        .select(&options.switches)
        .map_err(|error| live.unresponsive.values().next().cloned().unwrap_or(error))?;
    let (mut attempts, mut stop) = (Attempts::new(live, options, progress), pin!(stop));
    let (mut failed, mut involved) = (
        live.unresponsive.clone(),
        live.topology.with_neighbours(&chosen),
    );
    let work = async |run: &Run<'_>, network: &mut Network, in_use: &[Cube]| {
        run.sweep(network, in_use).await
    };
    let mut sweep_result = loop {
        failed.keys().for_each(|&dpid| attempts.leave_out(dpid));
        let targets: BTreeSet<Dpid> = chosen
            .iter()
            .copied()
            .filter(|dpid| !failed.contains_key(dpid))
            .collect();
        if targets.is_empty() {
            break SweepResult {
                is_cut_short: true,
                ..SweepResult::default()
            };
        }
        let (outcome, partial) = attempts.hold(&targets, stop.as_mut(), work).await;
        // Without the links, a port that leads to the failed switch would pass for an edge port.
        let may_go_on = (partial.has_links || live.knows_links)
            && failed.len() < live.unresponsive.len() + MAX_RESTARTS;
        match outcome {
            Ok(sweep_result) => break sweep_result,
            Err(error @ Error::Switch { dpid, .. })
                if may_go_on && !failed.contains_key(&Dpid(dpid)) =>
            {
                tracing::warn!("{error}; sweeping without it");
                attempts
                    .cut_off
                    .extend(links_of(&partial.network, Dpid(dpid)));
                involved.insert(Dpid(dpid));
                failed.insert(Dpid(dpid), error);
            }
            Err(error) => break salvage(partial, &targets, &error),
        }
    };
    let absent = failed.iter().filter(|(dpid, _)| involved.contains(dpid));
    sweep_result.unfinished.splice(
        0..0,
        absent.map(|(&dpid, error)| (live.topology.name(dpid), error.clone())),
    );
    sweep_result.has_all_tables &= failed.is_empty();
    sweep_result.has_all_loops &= failed.is_empty();
    sweep_result.method = options.plan.method;
    sweep_result.notes.extend(attempts.notes);
    Ok(sweep_result)
}

fn links_of(network: &Network, dpid: Dpid) -> impl Iterator<Item = (Endpoint, Endpoint)> {
    network
        .links_of(dpid)
        .map(move |(port, far)| (Endpoint { dpid, port }, far))
}

/// The verdicts of the switches that were done. No rule of the others has one.
fn salvage(
    PartialResult {
        network,
        mut done,
        controller_ids,
        ..
    }: PartialResult,
    targets: &BTreeSet<Dpid>,
    error: &Error,
) -> SweepResult {
    let mut left: Vec<Dpid> = targets
        .iter()
        .copied()
        .filter(|dpid| !done.contains_key(dpid))
        .collect();
    let unverified = Verdict::Unverified(
        Reason::Unfinished.because("the sweep ended before its switch was done"),
    );
    for dpid in &left {
        let verdicts: BTreeMap<_, _> = network.switches[dpid]
            .rule_ids()
            .map(|id| (id, unverified.clone()))
            .collect();
        done.insert(
            *dpid,
            Diagnosis {
                verdicts,
                ..Diagnosis::default()
            },
        );
    }
    // Even if each switch was done, its links and loops were not judged.
    left.extend(targets.first().filter(|_| left.is_empty()));
    let unfinished = left
        .into_iter()
        .map(|dpid| (network.name(dpid), error.clone()))
        .collect();
    SweepResult {
        network,
        switches: done,
        controller_ids,
        unfinished,
        is_cut_short: true,
        ..SweepResult::default()
    }
}

pub(crate) struct Attempts<'a> {
    live: &'a LiveNetwork,
    options: &'a Options,
    progress: &'a Progress,
    /// Without the switches that are left out, whose links are in `cut_off`.
    topology: Network,
    cut_off: Vec<(Endpoint, Endpoint)>,
    /// Markers that real traffic carries, and how often one was met.
    in_use: Vec<Cube>,
    clashes: usize,
    pub notes: Vec<String>,
}

impl<'a> Attempts<'a> {
    pub fn new(
        live: &'a LiveNetwork,
        options: &'a Options,
        progress: &'a Progress,
    ) -> Attempts<'a> {
        let (topology, (cut_off, in_use, clashes, notes)) =
            (live.topology.clone(), Default::default());
        Attempts {
            live,
            options,
            progress,
            topology,
            cut_off,
            in_use,
            clashes,
            notes,
        }
    }

    fn leave_out(&mut self, dpid: Dpid) {
        self.cut_off.extend(links_of(&self.topology, dpid));
        self.topology.remove(dpid);
    }

    /// Does some work on a rig, again with other markers if real traffic turns out to carry one.
    pub async fn hold<T>(
        &mut self,
        targets: &BTreeSet<Dpid>,
        mut stop: Pin<&mut impl Future<Output = ()>>,
        work: impl AsyncFn(&Run<'_>, &mut Network, &[Cube]) -> Result<T>,
    ) -> (Result<T>, PartialResult) {
        let Attempts {
            live,
            options,
            progress,
            ..
        } = *self;
        loop {
            let resources = RunResources::new(&live.session, options.lease, options.rate);
            let dscp = if self.clashes < MAX_DSCP_CLASHES {
                options.dscp.clone()
            } else {
                Vec::new()
            };
            let (options, partial, mut network) = (
                &Options {
                    dscp,
                    ..options.clone()
                },
                Default::default(),
                self.topology.clone(),
            );
            let run = Run {
                live,
                resources: &resources,
                targets,
                options,
                progress,
                cut_off: &self.cut_off,
                partial: &partial,
            };
            let outcome = tokio::select! {
                outcome = work(&run, &mut network, &self.in_use) => Some(outcome),
                () = resources.packet_io.real_traffic_caught() => None,
                () = &mut stop => Some(Err(Error::Interrupted)),
            };
            progress.begin("cleaning up", 0);
            if !matches!(outcome, Some(Ok(_))) {
                catch_stragglers(&resources, &network, targets, options.plan.method).await;
            }
            let clean_up = resources.clean_up().await;
            self.notes.extend(clean_up.notes);
            self.in_use.extend(clean_up.markers_in_use);
            self.clashes += usize::from(outcome.is_none());
            let gave_up = || {
                Err(Error::network(
                    "real traffic carries every marker that was tried",
                ))
            };
            if let Some(outcome) = outcome.or_else(|| (self.clashes == MAX_CLASHES).then(gave_up)) {
                return (
                    outcome,
                    PartialResult {
                        network,
                        ..partial.into_inner()
                    },
                );
            }
        }
    }
}

/// Keeps the catch rules in place until no probe is under way.
async fn catch_stragglers(
    resources: &RunResources,
    network: &Network,
    targets: &BTreeSet<Dpid>,
    method: Method,
) {
    links::flush_before_stopping(resources, network, targets).await;
    if method == Method::Hedge {
        // Its probes may be many links from their catch rules.
        tokio::time::sleep(drain::LONG).await;
    }
    if let Err(error) = drain::undrained(resources, network, drain::LONG).await {
        tracing::warn!("a probe may still circulate, until `ofprobe clean` has run: {error}");
    }
}
