//! The second pass over a switch: suspects are sent again alone, to find where each goes wrong.

use std::collections::{BTreeMap, BTreeSet};

use crate::diagnose::{BurstTest, Exit, MatchedBy};
use crate::error::Result;
use crate::forward::{Hypothesis, traces_with};
use crate::model::{Endpoint, RuleId, TableId};
use crate::openflow::MeterCounter;
use crate::plan::{MarkerField, Probe, Reason};
use crate::sweep::switch::batch_test::ProbeStatus;
use crate::sweep::switch::prober::SwitchProber;

/// More sightings of one rule add time, and no knowledge.
const MAX_SIGHTINGS_PER_RULE: usize = 6;
/// A meter's counters get three seconds to show a trial.
const METER_POLLS: usize = 12;
const METER_POLL: std::time::Duration = std::time::Duration::from_millis(250);

/// A probe that went wrong, and the first lookup at which it did.
#[derive(Clone)]
pub(crate) struct Failure {
    pub probe: Probe,
    pub step: usize,
    pub matched_by: MatchedBy,
    pub observed: Vec<Exit>,
    pub deviates: bool,
    pub passed_over: bool,
    pub as_if_absent: bool,
    /// Whether earlier lookups were shown to be sound.
    pub is_located: bool,
}

impl Failure {
    pub fn rule(&self) -> Option<RuleId> {
        self.probe.trace().lookups[self.step].rule
    }

    pub fn table(&self) -> TableId {
        self.probe.trace().lookups[self.step].table
    }
}

pub(crate) enum Examined {
    Cleared(ProbeStatus),
    Guilty(Box<Failure>),
}

/// Examines every suspect. Those that stay suspect are explained by one of the sightings.
pub(crate) async fn examine_all(
    prober: &mut SwitchProber<'_>,
    probes: &[Probe],
    statuses: &mut [ProbeStatus],
) -> Result<Vec<Failure>> {
    let mut failures: Vec<Failure> = Vec::new();
    for (probe, status) in probes
        .iter()
        .zip(statuses)
        .filter(|(_, status)| **status == ProbeStatus::Suspect)
    {
        if adds_nothing(prober, probe, &failures) {
            continue;
        }
        match examine(prober, probe).await? {
            Examined::Cleared(cleared) => *status = cleared,
            Examined::Guilty(failure) => failures.push(*failure),
        }
    }
    Ok(failures)
}

/// Whether the probe meets the very rules that an earlier one went wrong among.
fn adds_nothing(prober: &SwitchProber, probe: &Probe, failures: &[Failure]) -> bool {
    probe.trace().lookups.iter().enumerate().any(|(step, lookup)| {
        let same: Vec<&Failure> = failures.iter().filter(|known| (known.table(), known.rule()) == (lookup.table, lookup.rule)).collect();
        let rivals = |probe: &Probe, step| prober.switch.matching(lookup.table, &probe.header_at(step));
        same.len() >= MAX_SIGHTINGS_PER_RULE
            // A rule that nobody reported may take one of the two probes and not the other.
            || same.iter().any(|known| known.matched_by != MatchedBy::Unknown && rivals(&known.probe, known.step) == rivals(probe, step))
    })
}

pub(crate) async fn examine(prober: &mut SwitchProber<'_>, probe: &Probe) -> Result<Examined> {
    let excused = |reason: Reason, detail: &str| {
        Ok(Examined::Cleared(ProbeStatus::Excused(
            reason.because(detail),
        )))
    };
    // A wrong action may wipe the DSCP marker. The source address then still gives the copy away.
    prober.arm([MarkerField::SourceMac]).await?;
    let meters = meter_counters(prober, probe).await?;
    let Some(burst_test) = prober.burst_test(probe).await? else {
        let disturbed = || {
            Reason::Inconclusive.because("too many frames were lost on the way to the controller")
        };
        return Ok(Examined::Cleared(ProbeStatus::Excused(
            prober.excuse(probe).unwrap_or_else(disturbed),
        )));
    };
    if probe.expected.len() == 1 {
        prober.test_links(burst_test.flickering()).await?;
    }
    let agreeing = burst_test.agreeing(probe);
    if agreeing.is_some_and(|trace| burst_test.confirms(trace)) {
        return Ok(Examined::Cleared(ProbeStatus::Sound));
    }
    // Of a select group's ways, the one that the counters follow furthest was taken.
    let furthest = |&at: &usize| {
        std::cmp::Reverse(
            burst_test
                .first_passed_over(&probe.expected[at])
                .unwrap_or(usize::MAX),
        )
    };
    let mut probe = probe.clone();
    let taken = (0..probe.expected.len())
        .min_by_key(|at| furthest(at))
        .unwrap_or(0);
    let deviates = agreeing.is_none();
    probe.expected.swap(0, taken);
    let passed_over = burst_test.first_passed_over(probe.trace());
    let observed = burst_test.observed(probe.trace());
    let lacking: BTreeSet<_> = prober
        .observer
        .exits(probe.trace())
        .iter()
        .filter(|exit| !observed.contains(exit))
        .map(|exit| exit.port)
        .collect();
    let loses_most = |&port: &_| {
        prober
            .resources
            .links
            .fault(Endpoint {
                dpid: prober.switch.dpid,
                port,
            })
            .is_some_and(|fault| fault.lost * 2 > fault.sent)
    };
    let reached = &probe.trace().lookups[..passed_over.unwrap_or(probe.trace().lookups.len())];
    let mut meter_comes_first = false;
    for id in reached
        .iter()
        .filter_map(|step| prober.switch.rule(step.rule?).instructions.meter)
    {
        meter_comes_first |= may_have_acted(prober, id, meters.get(&id).copied()).await?;
    }
    let strays = observed.iter().any(|exit| {
        probe
            .trace()
            .emissions
            .iter()
            .all(|copy| copy.port != exit.port)
    });
    match passed_over {
        None if !deviates => {
            return excused(
                Reason::Inconclusive,
                "its counters rose by less than the probes sent, but not by nothing",
            );
        }
        _ if meter_comes_first && !strays => {
            return excused(
                Reason::Metered,
                "a meter may have dropped or re-marked its probes",
            );
        }
        None if !strays && lacking.iter().any(loses_most) => {
            return excused(Reason::LinkLoss, "its link loses most frames");
        }
        _ if !prober.is_as_planned().await? => {
            return excused(
                Reason::Changed,
                "the switch's groups or ports changed during the sweep",
            );
        }
        _ => {}
    }
    let (step, is_located) = locate(prober, &probe, passed_over).await?;
    Ok(Examined::Guilty(Box::new(failure(
        prober,
        &burst_test,
        probe,
        step,
        (observed, deviates, is_located),
    ))))
}

async fn meter_counters(
    prober: &SwitchProber<'_>,
    probe: &Probe,
) -> Result<BTreeMap<u32, MeterCounter>> {
    let is_metered = probe.expected.iter().any(|trace| trace.metered);
    if is_metered {
        prober
            .resources
            .session
            .meter_counters(prober.switch.dpid)
            .await
    } else {
        Ok(BTreeMap::new())
    }
}

/// A meter is cleared only by counters that are known to work, and that show no band to have acted.
async fn may_have_acted(
    prober: &SwitchProber<'_>,
    id: u32,
    before: Option<MeterCounter>,
) -> Result<bool> {
    let Some(before) = before else {
        return Ok(true);
    };
    for _ in 0..METER_POLLS {
        match prober
            .resources
            .session
            .meter_counters(prober.switch.dpid)
            .await?
            .get(&id)
        {
            Some(&now) if now == before => tokio::time::sleep(METER_POLL).await,
            now => return Ok(now.is_none_or(|now| now.band_packets != before.band_packets)),
        }
    }
    // The probes never got to it, unless it keeps no count at all.
    Ok(before.packets == 0)
}

/// The first lookup that went wrong, which is no later than the first whose rule was passed over.
async fn locate(
    prober: &mut SwitchProber<'_>,
    probe: &Probe,
    passed_over: Option<usize>,
) -> Result<(usize, bool)> {
    let last = passed_over.unwrap_or(probe.trace().lookups.len() - 1);
    let mut is_located = true;
    for step in 1..=last {
        match prober.arrives_intact(probe, step).await? {
            Some(false) => return Ok((step - 1, is_located)),
            verdict => is_located = verdict.is_some(),
        }
    }
    Ok((last, is_located))
}

fn failure(
    prober: &SwitchProber,
    burst_test: &BurstTest,
    probe: Probe,
    step: usize,
    (observed, deviates, is_located): (Vec<Exit>, bool, bool),
) -> Failure {
    let rule = probe.trace().lookups[step].rule;
    let without = rule
        .map(|id| traces_with(prober.switch, &probe.header, Hypothesis::Without(id)))
        .unwrap_or_default();
    Failure {
        matched_by: burst_test.matched_by(prober.switch, &probe, step),
        passed_over: rule.is_some_and(|id| burst_test.passed_over(id)),
        as_if_absent: without.iter().any(|trace| burst_test.behaves_as(trace)),
        probe,
        step,
        observed,
        deviates,
        is_located,
    }
}
