//! `plan` and `sweep`: the probes for every rule, shown or sent.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use super::connect::connect;
use super::intent;
use super::options::{Options, parse_ignored};
use super::source::Source;
use crate::error::Result;
use crate::finding::Commands;
use crate::model::Cookie;
use crate::plan::{Context, Markers};
use crate::report::{Plan, ProbeSink, Report};
use crate::sweep::{self, Intent, Prior, Progress, SweepResult};

/// Returns the probes and catch rules that a sweep would use. None of them is sent or installed. On
/// a live network, link probes find the links, which takes one temporary rule on each switch.
pub async fn plan(source: &Source, options: &Options) -> Result<Plan> {
    let (plan, probes) = plan_into(source, options, Vec::new()).await?;
    Ok(Plan { probes, ..plan })
}

/// Works like [`plan`], but hands the probes to `sink` as they are made.
pub(crate) async fn plan_into<S: ProbeSink + 'static>(
    source: &Source,
    options: &Options,
    mut sink: S,
) -> Result<(Plan, S)> {
    let options = options.to_sweep_options(source, Prior::default())?;
    let network = source
        .read_until(options.plan.no_edge, std::future::pending())
        .await?;
    let switches = network.select(&options.switches)?;
    sweep::run_blocking(move || {
        let run_id = options.plan.seed as u32 & Cookie::MAX_RUN;
        let markers = Markers::new(&network, &switches, &options.dscp, &[], run_id);
        let context = Context {
            network: &network,
            markers: &markers,
            options: &options.plan,
            closed: &BTreeMap::new(),
            reads_two_tags: &BTreeSet::new(),
        };
        let plan = Plan::make(context, &switches, &mut sink)?;
        Ok((plan, sink))
    })
    .await?
}

/// Probes every rule of a live network. A sweep that is not finished on every switch is an error.
///
/// If the future is dropped before it ends, the temporary rules stay until their lease runs out.
pub async fn sweep(source: &Source, options: &Options) -> Result<Report> {
    let progress = Progress::default();
    let never = std::future::pending();
    let (report, _) = sweep_until(source, options, Prior::default(), &progress, never).await?;
    report.finished()
}

/// Sweeps until it is done or `stop` ends. Switches that were not finished are listed in the
/// report, and are not an error.
pub(crate) async fn sweep_until(
    source: &Source,
    options: &Options,
    prior: Prior,
    progress: &Progress,
    stop: impl Future<Output = ()>,
) -> Result<(Report, SweepResult)> {
    let mut sweep_options = options.to_sweep_options(source, prior)?;
    let ignored = parse_ignored(&options.ignore)?;
    let started = Instant::now();
    let mut stop = pin!(stop);
    let (live, intent) = connect(source, options, &mut stop).await?;

    let mut absent = live.unreachable.clone();
    // Only an earlier sweep can tell which ports lead to a switch that is out of reach.
    if let Some((_, error)) = absent.first()
        && sweep_options.prior.links.is_empty()
    {
        return Err(error.clone());
    }
    if let Some(path) = &options.intent
        && let Some(network) = intent
    {
        absent.extend(intent::absent_switches(
            path,
            &network,
            &live.topology,
            &options.switches,
        ));
        sweep_options.intent = Some(Arc::new(Intent { network, ignored }));
    }
    let time_to_connect = started.elapsed();

    let mut result = match sweep::sweep(&live, &sweep_options, progress, stop).await {
        Ok(result) => result,
        // An absent switch is the likely cause of the failure, so it is reported instead.
        Err(error) => return Err(absent.first().map_or(error, |(_, cause)| cause.clone())),
    };
    result.unfinished.splice(0..0, absent);
    result.phases.fetch += time_to_connect;

    let seed = sweep_options.plan.seed;
    let commands = Commands::of(source, options, seed)?;
    let report = Report::of(&result, seed, &commands);
    Ok((report, result))
}
