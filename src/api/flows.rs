//! Questions about particular flows: `trace` and `verify`.

use std::path::Path;
use std::pin::pin;

use rayon::prelude::*;

use super::{Options, Source};
use crate::analysis::{self, AssertionResult, Loop};
use crate::error::{Error, Result};
use crate::finding::Commands;
use crate::formats::{ofctl, suite};
use crate::forward::{Arrival, NetworkTrace};
use crate::header::{Cube, Field};
use crate::model::{Endpoint, Network, SuiteFlow};
use crate::report::{FlowResult, Report, SuiteReport, TraceReport, Writer};
use crate::sweep::{self, Prior, SweepResult};

/// The port that `from` names. The packets may not name another.
pub(super) fn entry(network: &Network, from: &str, packets: &Cube) -> Result<Endpoint> {
    let entry = network.existing_port(from)?;
    if packets
        .exact(Field::InPort)
        .is_some_and(|port| port != entry.port.into())
    {
        return Err(Error::input(format!(
            "the packet's in_port is not that of --from {from}"
        )));
    }
    Ok(entry)
}

/// One packet's way through the network: predicted, and on a live network observed too.
pub(crate) async fn trace(
    source: &Source,
    from: &str,
    packet: &str,
    options: &Options,
    prior: Prior,
    stop: impl Future<Output = ()>,
) -> Result<(TraceReport, SweepResult)> {
    let (checked, packets) = (
        options.checked(source, prior)?,
        ofctl::parse_packets(packet)?,
    );
    let start = |network: &Network| {
        let entry = entry(network, from, &packets)?;
        let header = analysis::sample(&packets, entry.port)
            .ok_or_else(|| Error::input(format!("no frame that enters a switch is {packet:?}")))?;
        Ok(Arrival::new(entry, header))
    };
    let (mut sweep_result, start, live_trace) = if source.as_path().is_some() {
        let network = source.read().await?;
        let start = start(&network)?;
        (
            SweepResult {
                network,
                ..SweepResult::default()
            },
            start,
            None,
        )
    } else {
        let mut stop = pin!(stop);
        let live = options
            .open(source, &mut stop)
            .await?
            .0
            .require_all_switches()?;
        sweep::require_all(&live, &checked)?;
        let start = start(&live.topology)?;
        let (sweep_result, mut live_trace) =
            sweep::trace(&live, &checked, |_| Ok(vec![start.clone()]), stop).await?;
        (sweep_result, start, live_trace.pop())
    };
    let expected = NetworkTrace::of(&sweep_result.network, start, |_| true);
    let is_seen = live_trace.as_ref().map(|live_trace| {
        live_trace.divergence.is_none() && !live_trace.network_trace.loops().is_empty()
    });
    sweep_result.loops = Loop::all_on(&expected)
        .into_iter()
        .map(|found| (found, is_seen))
        .collect();
    let report = Report::of(
        &sweep_result,
        checked.plan.seed,
        &Commands::of(source, options, checked.plan.seed)?,
    );
    Ok((
        TraceReport::of(
            report,
            &sweep_result.network,
            &expected,
            live_trace.as_ref(),
        ),
        sweep_result,
    ))
}

/// Checks each flow of a suite on the tables, and on a live network probes those that hold there.
pub(crate) async fn verify(
    source: &Source,
    path: &Path,
    options: &Options,
    prior: Prior,
    stop: impl Future<Output = ()>,
) -> Result<SuiteReport> {
    let checked = options.checked(source, prior)?;
    let commands = Commands::of(source, options, checked.plan.seed)?;
    let check = |network: &Network| -> Result<Vec<(SuiteFlow, AssertionResult, Vec<Arrival>)>> {
        let one = |flow: SuiteFlow| {
            let (judgement, samples) = analysis::check_flow(network, &flow);
            (flow, judgement, samples)
        };
        Ok(suite::load(path, network)?
            .into_par_iter()
            .map(one)
            .collect())
    };
    if source.as_path().is_some() {
        let network = source.read().await?;
        let writer = Writer::offline(&network, &commands);
        let results = check(&network)?
            .into_iter()
            .map(|(flow, judgement, _)| FlowResult::of(&writer, &flow, judgement, false));
        return Ok(SuiteReport::of(results.collect(), Vec::new()));
    }
    let mut stop = pin!(stop);
    let live = options
        .open(source, &mut stop)
        .await?
        .0
        .require_all_switches()?;
    sweep::require_all(&live, &checked)?;
    // A mistake in the suite is best reported before any rule is installed.
    suite::load(path, &live.topology)?;
    let flows = parking_lot::Mutex::new(Vec::new());
    let starts = |network: &Network| {
        let mut all = check(network)?;
        all.iter_mut()
            .filter(|(_, judgement, _)| !matches!(judgement, AssertionResult::Holds))
            .for_each(|(.., samples)| samples.clear());
        let starts = all
            .iter()
            .flat_map(|(.., samples)| samples.clone())
            .collect();
        *flows.lock() = all;
        Ok(starts)
    };
    let (sweep_result, live_trace) = sweep::trace(&live, &checked, starts, stop).await?;
    let (mut live_trace, writer) = (
        live_trace.iter(),
        Writer::offline(&sweep_result.network, &commands),
    );
    let result = |(flow, judgement, samples): (SuiteFlow, AssertionResult, Vec<Arrival>)| {
        let seen = live_trace.by_ref().take(samples.len()).map(|live_trace| {
            analysis::judge(&sweep_result.network, &flow, &live_trace.network_trace)
        });
        FlowResult::of(
            &writer,
            &flow,
            seen.fold(judgement, AssertionResult::and),
            !samples.is_empty(),
        )
    };
    let results = flows.into_inner().into_iter().map(result).collect();
    let findings = Report::of(&sweep_result, checked.plan.seed, &commands).findings;
    Ok(SuiteReport::of(results, findings))
}
