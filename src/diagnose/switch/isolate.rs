//! Step 2: sends each suspect probe alone. It either passes now, or fails for a reason that is no
//! fault of the tables, or becomes a [`Failure`].

use std::collections::BTreeMap;
use std::time::Duration;

use super::Diagnoser;
use super::burst_test::{BurstTest, MatchedBy};
use super::control::{ControlResult, switch_differs};
use super::failure::Failure;
use crate::diagnose::fault::ExpectedMatch;
use crate::diagnose::{Experiments, OutputCopy, ProbeStatus};
use crate::error::Result;
use crate::forward::{Hypothesis, Trace, traces_with};
use crate::openflow::MeterCounter;
use crate::plan::{MarkerField, Probe, Reason, SkipReason};

/// More failures than this at one rule would cost time, and show nothing new.
const MAX_FAILURES_PER_RULE: usize = 6;
/// A meter's counters are read this many times, and so get three seconds to show a burst test.
const METER_POLLS: usize = 12;
const METER_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The counters of each meter, by its id.
type MeterCounters = BTreeMap<u32, MeterCounter>;

/// What came of sending a probe alone.
pub(super) enum Isolated {
    Passed,
    Skipped(SkipReason),
    Failed(Box<Failure>),
}

impl<E: Experiments> Diagnoser<'_, E> {
    /// Isolates the suspect probes, updates their statuses, and returns the failures.
    ///
    /// A probe stays suspect if it failed, or if another probe had already failed in the same way.
    pub(super) async fn isolate_suspects(
        &mut self,
        probes: &[Probe],
        statuses: &mut [ProbeStatus],
    ) -> Result<Vec<Failure>> {
        let mut failures = Vec::new();
        for (probe, status) in probes.iter().zip(statuses) {
            if *status != ProbeStatus::Suspect || self.would_repeat(probe, &failures) {
                continue;
            }
            if self.is_affected_by_a_difference(probe) {
                *status = ProbeStatus::Skipped(switch_differs());
                continue;
            }
            match self.isolate(probe).await? {
                Isolated::Passed => *status = ProbeStatus::Passed,
                Isolated::Skipped(skip_reason) => *status = ProbeStatus::Skipped(skip_reason),
                Isolated::Failed(failure) => failures.push(*failure),
            }
        }
        Ok(failures)
    }

    /// Whether this probe would only repeat a known failure, because at some lookup it matches just
    /// the same rules as the probe that failed there.
    fn would_repeat(&self, probe: &Probe, failures: &[Failure]) -> bool {
        for (index, lookup) in probe.trace().lookups.iter().enumerate() {
            let expected_match = ExpectedMatch::at(lookup);
            let mut known = Vec::from_iter(failures);
            known.retain(|failure| failure.expected_match() == expected_match);
            if known.len() >= MAX_FAILURES_PER_RULE {
                return true;
            }
            // A hidden rule could match one probe and not the other, so a failure with an unknown
            // winner does not excuse this probe.
            known.retain(|failure| failure.matched_by != MatchedBy::Unknown);
            for failure in known {
                let failed_header = failure.probe.header_at(failure.lookup);
                let matching = self.switch.matching(lookup.table, &probe.header_at(index));
                if matching == self.switch.matching(lookup.table, &failed_header) {
                    return true;
                }
            }
        }
        false
    }

    /// Runs a burst test of one probe. If the probe fails, finds the lookup at which it goes wrong.
    pub(super) async fn isolate(&mut self, probe: &Probe) -> Result<Isolated> {
        // This ends, because each further turn follows the discovery of another mirror port.
        loop {
            if let Some(isolated) = self.try_to_isolate(probe).await? {
                return Ok(isolated);
            }
        }
    }

    /// Returns `None` if the test must be repeated, because a mirror port has disturbed it.
    async fn try_to_isolate(&mut self, probe: &Probe) -> Result<Option<Isolated>> {
        // A wrong action may overwrite the DSCP marker. The copy is then caught by its address.
        self.experiments
            .add_catch_rules(MarkerField::SourceMac)
            .await?;
        let mut meters_before = MeterCounters::new();
        if probe.expected.iter().any(|trace| trace.metered) {
            meters_before = self.experiments.meter_counters().await?;
        }
        let Some(test) = self.burst_test(probe).await? else {
            return Ok(Some(Isolated::Skipped(self.why_no_burst_test(probe))));
        };
        // Unless a select group chooses the port, copies that come and go point to a lossy link.
        if probe.expected.len() == 1 {
            self.experiments
                .measure_link_loss(&test.intermittent_ports())
                .await?;
        }
        if test.confirmed_trace(probe).is_some() {
            return Ok(Some(Isolated::Passed));
        }
        let probe = with_likeliest_trace_first(probe, &test);
        if let Some(skip_reason) = self
            .other_explanation(&probe, &test, &meters_before)
            .await?
        {
            return Ok(Some(Isolated::Skipped(skip_reason)));
        }
        let has_vanished = test
            .observed(probe.trace())
            .iter()
            .all(|copy| self.is_mirror(copy.port))
            && matches!(
                test.matched_by(&probe, 0),
                MatchedBy::Unknown | MatchedBy::PerhapsLower(_)
            );
        if has_vanished && self.is_discarded_on_entry(&probe).await? {
            return Ok(Some(Isolated::Skipped(switch_differs())));
        }
        // If the first rule did not even take the probe, its actions are not the question.
        if test.first_uncounted_lookup(probe.trace()) != Some(0) {
            match self
                .control_experiment(&probe, Some(&test.observed(probe.trace())))
                .await?
            {
                ControlResult::RulesStaySuspect => {}
                ControlResult::FoundMirror => return Ok(None),
                ControlResult::SwitchDiffers => {
                    return Ok(Some(Isolated::Skipped(switch_differs())));
                }
            }
        }

        let location = self
            .locate(&probe, test.first_uncounted_lookup(probe.trace()))
            .await?;
        let mut failure = Failure {
            lookup: location.lookup,
            is_located: location.is_certain,
            matched_by: test.matched_by(&probe, location.lookup),
            observed: test.observed(probe.trace()),
            has_wrong_copies: !test.has_right_copies(&probe),
            rule_did_not_count: false,
            looks_absent: false,
            probe,
        };
        if let Some(id) = failure.rule() {
            failure.rule_did_not_count = test.did_not_count(id);
            let without = traces_with(self.switch, &failure.probe.header, Hypothesis::Without(id));
            failure.looks_absent = without.iter().any(|trace| test.copies_agree_with(trace));
        }
        Ok(Some(Isolated::Failed(Box::new(failure))))
    }

    /// Looks for a reason, other than a fault in the tables, why a probe did not pass its test.
    async fn other_explanation(
        &mut self,
        probe: &Probe,
        test: &BurstTest<'_>,
        meters_before: &MeterCounters,
    ) -> Result<Option<SkipReason>> {
        let trace = probe.trace();
        let first_uncounted = test.first_uncounted_lookup(trace);
        let observed = test.observed(trace);
        // Neither a meter nor a lossy link can send a copy to another port.
        let has_copy_on_wrong_port = observed
            .iter()
            .any(|seen| trace.emissions.iter().all(|copy| copy.port != seen.port));
        let mut meter_may_have_acted = false;
        for lookup in &trace.lookups[..first_uncounted.unwrap_or(trace.lookups.len())] {
            if let Some(id) = lookup.rule
                && let Some(meter) = self.switch.rule(id).instructions.meter
            {
                meter_may_have_acted |= self.meter_may_have_acted(meter, meters_before).await?;
            }
        }

        let skip_reason = if first_uncounted.is_none() && test.has_right_copies(probe) {
            Reason::Inconclusive.because("its counters counted only some of the probes")
        } else if meter_may_have_acted && !has_copy_on_wrong_port {
            Reason::Metered.because("a meter may have dropped or re-marked its probes")
        } else if first_uncounted.is_none()
            && !has_copy_on_wrong_port
            && self.lacks_copy_on_bad_link(trace, &observed)
        {
            Reason::LinkLoss.because("its link loses most frames")
        } else if self.experiments.groups_or_ports_have_changed().await? {
            Reason::Changed.because("the switch's groups or ports changed during the sweep")
        } else {
            return Ok(None);
        };
        Ok(Some(skip_reason))
    }

    /// Whether a copy that was not observed should have crossed a link that loses most frames.
    fn lacks_copy_on_bad_link(&self, trace: &Trace, observed: &[OutputCopy]) -> bool {
        self.observer.visible_copies(trace).iter().any(|copy| {
            let fault = self.experiments.link_fault(copy.port);
            !observed.contains(copy) && fault.is_some_and(|fault| fault.loses_most_frames())
        })
    }

    /// Whether a meter may have dropped or re-marked probes since `before` was read. The answer is
    /// yes, unless the meter has counters that work and show that no band acted.
    async fn meter_may_have_acted(&mut self, meter: u32, before: &MeterCounters) -> Result<bool> {
        let Some(before) = before.get(&meter) else {
            return Ok(true);
        };
        for _ in 0..METER_POLLS {
            match self.experiments.meter_counters().await?.get(&meter) {
                Some(now) if now == before => self.experiments.wait(METER_POLL_INTERVAL).await,
                Some(now) => return Ok(now.band_packets != before.band_packets),
                None => return Ok(true),
            }
        }
        // The counters did not move. If the meter has ever counted, no probe reached it. If it
        // reads zero, its counters may be broken, so it may have acted.
        Ok(before.packets == 0)
    }
}

/// A select group gives a probe several expected traces. This puts first the one that the counters
/// follow furthest, since the switch most likely took that one.
fn with_likeliest_trace_first(probe: &Probe, test: &BurstTest) -> Probe {
    let mut likeliest = 0;
    let mut furthest = 0;
    for (index, trace) in probe.expected.iter().enumerate() {
        let counted_lookups = test.first_uncounted_lookup(trace).unwrap_or(usize::MAX);
        if counted_lookups > furthest {
            likeliest = index;
            furthest = counted_lookups;
        }
    }
    let mut probe = probe.clone();
    probe.expected.swap(0, likeliest);
    probe
}
