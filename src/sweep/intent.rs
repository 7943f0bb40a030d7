//! Compares a switch with what was deployed to it, and probes each difference to show its effect.

use std::sync::Arc;

use crate::analysis::{BehaviourChange, Change, Comparison};
use crate::diagnose::{Confirmation, Deviation, Deviations, Diagnosis, Exit, Verdict, same_exits};
use crate::error::Result;
use crate::formats::ofctl::Selector;
use crate::forward::{Trace, traces};
use crate::model::{Dpid, Network, Switch};
use crate::plan::{Planner, Probe};
use crate::sweep::PlanInput;
use crate::sweep::Progress;
use crate::sweep::run_blocking;
use crate::sweep::switch::batch_test::{ProbeStatus, screen};
use crate::sweep::switch::prober::SwitchProber;

/// How many kinds of traffic are tried for one that can be probed.
const SHIFTS_TRIED: usize = 8;

/// What was deployed, and the rules to leave out of the comparison.
#[derive(Debug)]
pub(crate) struct Intent {
    pub network: Network,
    pub ignored: Vec<Selector>,
}

/// The differences on one switch, each with the probe that shows it if there is one.
pub(crate) async fn compare(
    input: &Arc<PlanInput>,
    intent: &Arc<Intent>,
    dpid: Dpid,
) -> Result<Option<(Deviations, Vec<Option<Probe>>)>> {
    let (input, intent) = (input.clone(), intent.clone());
    run_blocking(move || {
        let (switch, intended) = (
            &input.network.switches[&dpid],
            intent.network.switches.get(&dpid)?,
        );
        let Comparison {
            old: intended,
            changes,
            behaviour_changes,
            is_complete,
        } = Comparison::of(intended, switch, &intent.ignored);
        let mut by_change: Vec<Vec<&BehaviourChange>> = vec![Vec::new(); changes.len()];
        behaviour_changes.iter().for_each(|shift| {
            shift
                .causes
                .iter()
                .for_each(|&at| by_change[at].push(shift))
        });
        let planner = Planner::new(input.context(), switch);
        let deviation = |(change, mut behaviour_changes): (Change, Vec<&BehaviourChange>)| {
            // Traffic that no other change touches shows this one's own effect.
            behaviour_changes.sort_by_key(|shift| shift.causes.len());
            let probe = behaviour_changes
                .iter()
                .take(SHIFTS_TRIED)
                .find_map(|shift| telling_probe(&planner, &intended, shift));
            let packet = probe
                .as_ref()
                .map(|probe| &probe.header)
                .or(behaviour_changes.first().map(|shift| &shift.sample))
                .cloned();
            (
                Deviation {
                    change,
                    packet,
                    confirmation: Confirmation::NotProbed,
                },
                probe,
            )
        };
        let (list, probes) = changes.into_iter().zip(by_change).map(deviation).unzip();
        Some((
            Deviations {
                intended,
                list,
                is_complete,
                is_settled: true,
            },
            probes,
        ))
    })
    .await
}

/// A probe within a shift that the intended tables would treat differently.
pub(crate) fn telling_probe(
    planner: &Planner,
    intended: &Switch,
    shift: &BehaviourChange,
) -> Option<Probe> {
    let outputs = shift
        .before
        .iter()
        .chain(&shift.after)
        .flat_map(|trace| &trace.emissions)
        .map(|copy| copy.port)
        .collect();
    let probe = planner.probe_within(
        &shift.region,
        shift.after.first()?.lookups.first()?.rule,
        &outputs,
    )?;
    let is_among = |ways: &[Trace], others: &[Trace]| {
        ways.iter().all(|way| {
            others.iter().any(|other| {
                other.unmodelled == way.unmodelled && same_exits(&Exit::all(way), &Exit::all(other))
            })
        })
    };
    let should = traces(intended, &probe.header);
    (!is_among(&should, &probe.expected) || !is_among(&probe.expected, &should)).then_some(probe)
}

/// Sends the probes, and notes whether the switch does what its own tables say.
pub(crate) async fn confirm(
    prober: &mut SwitchProber<'_>,
    deviations: &mut Deviations,
    probes: Vec<Option<Probe>>,
) -> Result<()> {
    let (probed, probes): (Vec<&mut Deviation>, Vec<Probe>) = deviations
        .list
        .iter_mut()
        .zip(probes)
        .filter_map(|(deviation, probe)| Some((deviation, probe?)))
        .unzip();
    let statuses = screen(prober, &probes, &Progress::default()).await?;
    for ((deviation, probe), status) in probed.into_iter().zip(&probes).zip(statuses) {
        deviation.confirmation = match status {
            ProbeStatus::Sound => Confirmation::AsReported,
            ProbeStatus::Excused(_) => Confirmation::NotProbed,
            ProbeStatus::Suspect => match prober.burst_test(probe).await? {
                Some(burst_test) if burst_test.agreeing(probe).is_some() => {
                    Confirmation::AsReported
                }
                Some(burst_test) => Confirmation::Otherwise(burst_test.observed(probe.trace())),
                None => Confirmation::NotProbed,
            },
        };
    }
    // A deployment that is still under way has not failed.
    prober.run(&[], drop).await?;
    let (intended, switch, found) = (&deviations.intended, prober.switch, deviations.list.len());
    deviations.list.retain(|deviation| match deviation.change {
        Change::Removed(id) | Change::Altered { old: id, .. } => {
            !prober.counters.has_changed(&intended.rule(id).key)
        }
        Change::Added(id) => !prober.counters.has_changed(&switch.rule(id).key),
        Change::Group(_) => true,
    });
    deviations.is_settled = deviations.list.len() == found;
    Ok(())
}

/// A rule that differs from the intent is faulty, however well it does what it says.
pub(crate) fn record(diagnosis: &mut Diagnosis, deviations: Deviations) {
    for deviation in &deviations.list {
        if let Change::Added(id)
        | Change::Altered {
            new: id,
            is_certain: true,
            ..
        } = deviation.change
        {
            diagnosis.verdicts.insert(id, Verdict::Faulty);
        }
    }
    diagnosis.deviations = Some(deviations);
}
