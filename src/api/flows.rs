//! `trace` and `verify`: questions about particular flows.

use std::path::Path;
use std::pin::pin;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::connect::connect_to_all;
use super::options::Options;
use super::source::Source;
use crate::analysis::{self, AssertionResult, Loop};
use crate::error::{Error, Result};
use crate::finding::{Commands, FindingBuilder};
use crate::formats::{ofctl, suite};
use crate::forward::{Arrival, NetworkTrace};
use crate::header::{Cube, Field};
use crate::model::{Endpoint, Network, SuiteFlow};
use crate::report::{FlowResult, Report, SuiteReport, TraceReport};
use crate::sweep::{self, Prior, SweepResult};

/// Returns the port that `from` names. Fails if the packets have another `in_port`.
pub(super) fn entry(network: &Network, from: &str, packets: &Cube) -> Result<Endpoint> {
    let entry = network.existing_port(from)?;
    if let Some(in_port) = packets.exact(Field::InPort)
        && in_port != entry.port.into()
    {
        return Err(Error::input(format!(
            "the packet's in_port is not that of --from {from}"
        )));
    }
    Ok(entry)
}

/// Picks one of `packets` that enters at `from`. `text` is how the user wrote the packets.
fn sample_packet(network: &Network, from: &str, packets: &Cube, text: &str) -> Result<Arrival> {
    let entry = entry(network, from, packets)?;
    match analysis::sample(packets, entry.port) {
        Some(header) => Ok(Arrival::new(entry, header)),
        None => Err(Error::input(format!(
            "no frame that enters a switch is {text:?}"
        ))),
    }
}

/// Predicts the path of one packet through the network. On a live network, also probes that path.
pub(crate) async fn trace(
    source: &Source,
    from: &str,
    packet: &str,
    options: &Options,
    prior: Prior,
    stop: impl Future<Output = ()>,
) -> Result<(TraceReport, SweepResult)> {
    let sweep_options = options.to_sweep_options(source, prior)?;
    let packets = ofctl::parse_packets(packet)?;

    let mut result = SweepResult::default();
    let mut observed = None;
    let start;
    if source.as_path().is_some() {
        result.network = source.read().await?;
        start = sample_packet(&result.network, from, &packets, packet)?;
    } else {
        let mut stop = pin!(stop);
        let live = connect_to_all(source, options, &mut stop).await?;
        sweep::require_all(&live, &sweep_options)?;
        start = sample_packet(&live.topology, from, &packets, packet)?;
        let (live_result, mut traces) =
            sweep::trace(&live, &sweep_options, |_| Ok(vec![start.clone()]), stop).await?;
        result = live_result;
        observed = traces.pop();
    }

    let expected = NetworkTrace::of(&result.network, start, |_| true);
    let is_loop_confirmed = observed
        .as_ref()
        .map(|trace| trace.divergence.is_none() && !trace.network_trace.loops().is_empty());
    result.loops = Loop::all_on(&expected)
        .into_iter()
        .map(|found| (found, is_loop_confirmed))
        .collect();

    let seed = sweep_options.plan.seed;
    let commands = Commands::of(source, options, seed)?;
    let report = Report::of(&result, seed, &commands);
    let report = TraceReport::of(report, &result.network, &expected, observed.as_ref());
    Ok((report, result))
}

/// A flow of a suite, with what the tables say about it.
struct CheckedFlow {
    flow: SuiteFlow,
    result: AssertionResult,
    /// The packets with which to probe the flow. There are none unless it holds in the tables.
    samples: Vec<Arrival>,
}

impl CheckedFlow {
    fn new(network: &Network, flow: SuiteFlow) -> CheckedFlow {
        let (result, mut samples) = analysis::check_flow(network, &flow);
        if !matches!(result, AssertionResult::Holds) {
            samples.clear();
        }
        CheckedFlow {
            flow,
            result,
            samples,
        }
    }
}

/// Reads a suite, and checks each of its flows against the tables.
fn check_suite(path: &Path, network: &Network) -> Result<Vec<CheckedFlow>> {
    let flows = suite::load(path, network)?.into_par_iter();
    Ok(flows.map(|flow| CheckedFlow::new(network, flow)).collect())
}

/// Checks each flow of a suite against the tables. On a live network, also probes the flows that
/// hold in the tables.
pub(crate) async fn verify(
    source: &Source,
    path: &Path,
    options: &Options,
    prior: Prior,
    stop: impl Future<Output = ()>,
) -> Result<SuiteReport> {
    let sweep_options = options.to_sweep_options(source, prior)?;
    let seed = sweep_options.plan.seed;
    let commands = Commands::of(source, options, seed)?;
    if source.as_path().is_some() {
        return verify_tables(&source.read().await?, path, &commands);
    }

    let mut stop = pin!(stop);
    let live = connect_to_all(source, options, &mut stop).await?;
    sweep::require_all(&live, &sweep_options)?;
    // This reports a mistake in the suite before any rule is installed.
    suite::load(path, &live.topology)?;

    // The trace reads the tables, again at each attempt. The flows of the last attempt are kept.
    let checked_flows = Mutex::new(Vec::new());
    let (sweep_result, traces) = sweep::trace(
        &live,
        &sweep_options,
        |network| {
            let flows = check_suite(path, network)?;
            let samples = flows.iter().flat_map(|flow| flow.samples.clone()).collect();
            *checked_flows.lock() = flows;
            Ok(samples)
        },
        stop,
    )
    .await?;

    let network = &sweep_result.network;
    let builder = FindingBuilder::new(network, &commands);
    // There is one trace for each sample, in the same order.
    let mut traces = traces.iter();
    let mut results = Vec::new();
    for checked in checked_flows.into_inner() {
        let mut result = checked.result;
        for trace in traces.by_ref().take(checked.samples.len()) {
            result = result.and(analysis::judge(
                network,
                &checked.flow,
                &trace.network_trace,
            ));
        }
        let was_probed = !checked.samples.is_empty();
        results.push(FlowResult::of(builder, &checked.flow, result, was_probed));
    }
    let findings = Report::of(&sweep_result, seed, &commands).findings;
    Ok(SuiteReport::of(results, findings))
}

fn verify_tables(network: &Network, path: &Path, commands: &Commands) -> Result<SuiteReport> {
    let builder = FindingBuilder::new(network, commands);
    let mut results = Vec::new();
    for checked in check_suite(path, network)? {
        results.push(FlowResult::of(
            builder,
            &checked.flow,
            checked.result,
            false,
        ));
    }
    Ok(SuiteReport::of(results, Vec::new()))
}
