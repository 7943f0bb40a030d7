//! One switch from its plan to a verdict on each of its rules.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::diagnose::{Cause, Diagnosis, Evidence, Fault, Verdict, same_exits};
use crate::error::Result;
use crate::forward::{Hypothesis, traces_with};
use crate::model::RuleId;
use crate::plan::{Planner, Probe, Reason, SwitchPlan};
use crate::sweep::PlanInput;
use crate::sweep::Progress;
use crate::sweep::run_blocking;
use crate::sweep::switch::batch_test::{ProbeStatus, screen};
use crate::sweep::switch::isolate::examine_all;
use crate::sweep::switch::prober::SwitchProber;
use crate::sweep::switch::root_cause::Blame;
use crate::sweep::switch::sandwich::Sandwich;

/// Each round probes again, by other ways, the rules that the last round's faults hid.
const MAX_ROUNDS: usize = 4;

/// Also returns the standing of each of the plan's probes.
pub(crate) async fn probe_switch(
    prober: &mut SwitchProber<'_>,
    input: &Arc<PlanInput>,
    mut plan: SwitchPlan,
    progress: &Progress,
) -> Result<(Diagnosis, Vec<ProbeStatus>)> {
    let mut diagnosis = Diagnosis::default();
    let (mut sandwich, mut first_standings) = (None, None);
    for round in 1..=MAX_ROUNDS {
        diagnosis.verdicts.extend(
            plan.untested
                .into_iter()
                .map(|(id, skip_reason)| (id, Verdict::Unverified(skip_reason))),
        );
        let mut statuses = screen(prober, &plan.probes, progress).await?;
        let failures = examine_all(prober, &plan.probes, &mut statuses).await?;
        let sound: Vec<&Probe> = plan
            .probes
            .iter()
            .zip(&statuses)
            .filter(|(_, status)| **status == ProbeStatus::Sound)
            .map(|(probe, _)| probe)
            .collect();
        let (known_faults, was_faulty) = (diagnosis.faults.len(), faulty(&diagnosis.faults));
        if !failures.is_empty() {
            let sandwich = calibrated(&mut sandwich, prober).await?;
            Blame {
                prober,
                sandwich,
                sound: &sound,
                faults: &mut diagnosis.faults,
            }
            .explain(failures)
            .await?;
            withdraw_stale(prober, &mut diagnosis.faults, known_faults).await?;
        }
        let faulty = faulty(&diagnosis.faults);
        let mut by_rule: BTreeMap<RuleId, Vec<(&Probe, &ProbeStatus)>> = BTreeMap::new();
        for (probe, status) in plan.probes.iter().zip(&statuses) {
            probe
                .rules
                .iter()
                .for_each(|&id| by_rule.entry(id).or_default().push((probe, status)));
        }
        let mut hidden = BTreeSet::new();
        for (id, probes) in by_rule.into_iter().filter(|(id, _)| !faulty.contains(id)) {
            let verdict = judge(prober, &mut sandwich, id, &probes, &mut diagnosis.faults).await?;
            let met_a_fault = |(probe, status): &(&Probe, &ProbeStatus)| {
                **status == ProbeStatus::Suspect
                    && probe
                        .expected
                        .iter()
                        .flat_map(|trace| trace.rules())
                        .any(|met| faulty.contains(&met))
            };
            if probes.iter().any(met_a_fault) {
                hidden.insert(id);
            }
            diagnosis.verdicts.insert(id, verdict);
        }
        diagnosis
            .verdicts
            .extend(faulty.iter().map(|&id| (id, Verdict::Faulty)));
        first_standings.get_or_insert(statuses);
        if hidden.is_empty() || faulty == was_faulty || round == MAX_ROUNDS {
            break;
        }
        let (input, dpid) = (input.clone(), prober.switch.dpid);
        let around = move || {
            Planner::new(input.context(), &input.network.switches[&dpid])
                .avoiding(faulty)
                .plan_for(&Vec::from_iter(hidden))
        };
        plan = run_blocking(around).await?;
        plan.untested.clear();
    }
    Ok((diagnosis, first_standings.unwrap_or_default()))
}

/// The rules shown not to be as reported. In an inversion that is both.
fn faulty(faults: &[Fault]) -> BTreeSet<RuleId> {
    let partners = faults
        .iter()
        .filter(|fault| fault.cause == Cause::Inversion)
        .flat_map(|fault| fault.related.iter().copied());
    faults
        .iter()
        .filter_map(|fault| fault.rule)
        .chain(partners)
        .collect()
}

async fn calibrated(
    known: &mut Option<Sandwich>,
    prober: &mut SwitchProber<'_>,
) -> Result<Sandwich> {
    Ok(match *known {
        Some(sandwich) => sandwich,
        None => *known.insert(Sandwich::calibrate(prober).await?),
    })
}

/// Reads the tables once more: a rule that expired or changed under its probe is no fault.
async fn withdraw_stale(
    prober: &mut SwitchProber<'_>,
    faults: &mut Vec<Fault>,
    from: usize,
) -> Result<()> {
    prober.run(&[], drop).await?;
    let new = faults.split_off(from);
    faults.extend(
        new.into_iter()
            .filter(|fault| !prober.counters.is_stale(&fault.probe)),
    );
    Ok(())
}

/// The verdict on a rule that was not found faulty.
async fn judge(
    prober: &mut SwitchProber<'_>,
    sandwich: &mut Option<Sandwich>,
    id: RuleId,
    probes: &[(&Probe, &ProbeStatus)],
    faults: &mut Vec<Fault>,
) -> Result<Verdict> {
    let unverified =
        |reason: Reason, detail: String| Ok(Verdict::Unverified(reason.because(detail)));
    for (probe, status) in probes {
        match (status, prober.excuse(probe)) {
            (ProbeStatus::Sound, _) => {}
            (ProbeStatus::Excused(skip_reason), _) => {
                return Ok(Verdict::Unverified(skip_reason.clone()));
            }
            (_, Some(skip_reason)) => return Ok(Verdict::Unverified(skip_reason)),
            _ if !faults.is_empty() => {
                return unverified(
                    Reason::BehindFault,
                    "a fault elsewhere in the switch took its probe astray".into(),
                );
            }
            _ => {
                return unverified(
                    Reason::Inconclusive,
                    "its probe was forwarded rightly, but its counter did not rise".into(),
                );
            }
        }
    }
    let (observer, rule) = (prober.observer, prober.switch.rule(id));
    let mut ports = probes
        .iter()
        .flat_map(|(probe, _)| &probe.trace().emissions)
        .map(|copy| copy.port);
    if let Some(port) =
        ports.find(|&port| observer.is_edge(port) && !prober.counters.counts_port(port))
    {
        return unverified(
            Reason::Inconclusive,
            format!("port {port} does not count what it transmits"),
        );
    }
    let is_caught = |probe: &Probe| !observer.catches(probe.trace()).is_empty();
    if prober.counters.counts_rule(id) {
        return Ok(Verdict::Verified(
            if probes.iter().any(|(probe, _)| is_caught(probe)) {
                Evidence::Caught
            } else {
                Evidence::Counters
            },
        ));
    }
    let absence_would_show = |probe: &Probe| {
        let without = traces_with(prober.switch, &probe.header, Hypothesis::Without(id));
        let differs = |other| {
            probe
                .expected
                .iter()
                .all(|trace| !same_exits(&observer.catches(trace), &observer.catches(other)))
        };
        without
            .iter()
            .all(|other| other.unmodelled.is_none() && differs(other))
    };
    if probes
        .iter()
        .any(|(probe, _)| is_caught(probe) && absence_would_show(probe))
    {
        return Ok(Verdict::Verified(Evidence::Caught));
    }
    let placed = probes
        .iter()
        .find_map(|(probe, _)| Some((*probe, probe.lookup_of(id)?)));
    if let Some((probe, step)) = placed {
        match calibrated(sandwich, prober)
            .await?
            .rank(prober, probe, step, rule.key.priority)
            .await?
        {
            Some(Ordering::Equal) => return Ok(Verdict::Verified(Evidence::Sandwich)),
            Some(Ordering::Less) => {
                prober.run(&[], drop).await?;
                if let Some(skip_reason) = prober.excuse(probe) {
                    return Ok(Verdict::Unverified(skip_reason));
                }
                let observed = observer.exits(probe.trace());
                faults.push(Fault {
                    cause: Cause::Missing,
                    rule: Some(id),
                    related: Vec::new(),
                    probe: probe.clone(),
                    observed,
                });
                return Ok(Verdict::Faulty);
            }
            _ => {}
        }
    }
    unverified(
        Reason::Indistinguishable,
        "it has no counter, and nothing else shows that it took the probe".into(),
    )
}
