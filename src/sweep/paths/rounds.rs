//! Sends the segments that `diagnose` asks for until every path is judged, and then reads the
//! counters of the switches on the paths.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use super::sender::{MIN_TIMEOUT, MIN_TIMEOUT_OF_REPEAT, PathSender};
use crate::diagnose::{
    CounterAudit, Crossings, ExpectedCounts, IDLE_WATCH, Observer, PathResults, PathSearch,
    SegmentResult,
};
use crate::error::Result;
use crate::model::{Dpid, Network};
use crate::plan::{Path, PathHop, Segment};
use crate::sweep::Progress;
use crate::sweep::plan_input::PlanInput;
use crate::sweep::runtime::{RunResources, drain};
use crate::sweep::switch::Counters;

pub(in crate::sweep) struct ProbedPaths {
    pub results: PathResults,
    /// The number of probes that were sent, including repeats and those that narrowed failures.
    pub sent: usize,
}

/// Probes these paths by the method of the input's options.
pub(in crate::sweep) async fn probe_paths(
    resources: &RunResources,
    input: &PlanInput,
    paths: &[Path],
    progress: &Progress,
) -> Result<ProbedPaths> {
    let sender = PathSender {
        resources,
        context: input.context(),
        paths,
        progress,
        min_timeout: MIN_TIMEOUT,
    };
    let method = input.options.method;
    // Open does not catch a wrong copy on a link, so only the link port's counter can show one.
    // Observing the switches as if they had no links makes every port's counter be checked.
    let without_links = Network::default();
    let observed_network = if method.is_open() {
        &without_links
    } else {
        &input.network
    };
    let mut counters = start_counters(sender, observed_network).await?;

    let mut search = PathSearch::new(paths, method, |path| !has_changed(path, &counters));
    let mut sent = Vec::new();
    while !search.is_done() {
        let segments = search.next_segments();
        if sent.is_empty() {
            progress.begin("probing paths", segments.len());
        }
        let results = send_and_repeat_failures(sender, &segments, &mut sent).await?;
        search.learn(&results);
    }
    // A fault may have sent an extra copy into a loop, although the right copy arrived.
    drain::pending_markers(resources, &input.network, drain::SHORT).await?;

    let mut results = search.into_results();
    let crossings = Crossings::of(&input.network, paths, &sent, &results);
    let audits = counters
        .values_mut()
        .map(|counters| audit_counters(sender, counters, &crossings));
    let audits = try_join_all(audits).await?;
    for (&dpid, audit) in counters.keys().zip(audits) {
        crossings.judge(dpid, &audit, &mut results);
    }
    Ok(ProbedPaths {
        results,
        sent: sent.len(),
    })
}

/// Takes a first reading of the counters of every switch that forwards a path probe.
async fn start_counters<'a>(
    sender: PathSender<'a>,
    observed_network: &'a Network,
) -> Result<BTreeMap<Dpid, Counters<'a>>> {
    let hops = sender.paths.iter().flat_map(Path::forwarding_hops);
    let switches: BTreeSet<Dpid> = hops.map(PathHop::dpid).collect();
    let mut starts = Vec::new();
    for &dpid in &switches {
        // A path never outputs to the controller, so the controller id does not matter.
        let observer = Observer {
            network: observed_network,
            dpid,
            controller_id: 0,
        };
        starts.push(async move {
            sender.resources.install_sentinel_rule(dpid).await?;
            Counters::start(
                sender.resources,
                observer,
                &sender.context.network.switches[&dpid],
            )
            .await
        });
    }
    Ok(switches
        .into_iter()
        .zip(try_join_all(starts).await?)
        .collect())
}

/// Whether a rule on the path has changed since the tables were read.
fn has_changed(path: &Path, counters: &BTreeMap<Dpid, Counters>) -> bool {
    path.hops.iter().any(|hop| {
        counters.get(&hop.dpid()).is_some_and(|counters| {
            counters
                .changed_rules()
                .affect_trace(&hop.arrival.header, &hop.trace)
        })
    })
}

/// Sends the segments, and sends those that fail once more in case a frame was merely lost. Every
/// segment that is sent is added to `sent`.
async fn send_and_repeat_failures(
    sender: PathSender<'_>,
    segments: &[Segment],
    sent: &mut Vec<Segment>,
) -> Result<Vec<SegmentResult>> {
    let mut results = send_once(sender, segments).await?;
    let mut failed_segments = Vec::new();
    let mut failed_results = Vec::new();
    for (&segment, result) in segments.iter().zip(&mut results) {
        if !result.has_passed() {
            failed_segments.push(segment);
            failed_results.push(result);
        }
    }
    let patient_sender = PathSender {
        min_timeout: MIN_TIMEOUT_OF_REPEAT,
        ..sender
    };
    let second_results = send_once(patient_sender, &failed_segments).await?;
    for (result, second_result) in failed_results.into_iter().zip(second_results) {
        *result = second_result;
    }
    sent.extend(segments);
    sent.extend(failed_segments);
    Ok(results)
}

async fn send_once(sender: PathSender<'_>, segments: &[Segment]) -> Result<Vec<SegmentResult>> {
    if sender.context.options.method.is_open() {
        sender.send_by_open(segments).await
    } else {
        sender.send_by_hedge(segments).await
    }
}

/// Reads one switch's counters, and compares them with the probes that crossed the switch.
async fn audit_counters(
    sender: PathSender<'_>,
    counters: &mut Counters<'_>,
    crossings: &Crossings<'_>,
) -> Result<CounterAudit> {
    let network = sender.context.network;
    let observer = counters.observer();
    // Path probes come in over links, and so may be counted late. Any working link will do for the
    // sentinels that wait for that.
    for (own_port, neighbour_port) in network.links_from(observer.dpid) {
        if sender
            .resources
            .carries_sentinels(network, neighbour_port, own_port)
        {
            counters.note_probes_from(neighbour_port);
            break;
        }
    }
    let expected = crossings.expected_counts(observer);
    let mut audit = CounterAudit::of(&counters.read_rises(&expected).await?, &expected);
    if audit.shows_every_probe() && !audit.surplus_ports.is_empty() {
        // A surplus is real traffic if the port goes on sending when no probe is in flight.
        tokio::time::sleep(*IDLE_WATCH.start()).await;
        let idle = counters.read_rises(&ExpectedCounts::default()).await?;
        audit.allow_surplus_on(&idle.busy_ports());
    }
    Ok(audit)
}
