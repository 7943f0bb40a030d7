//! Finds out what a switch does with one packet, for `trace` and `verify`.

use super::Diagnoser;
use super::burst_test::{BurstTest, MatchedBy};
use crate::diagnose::{Diagnosis, Experiments};
use crate::error::Result;
use crate::forward::{Emission, Trace};
use crate::plan::{MarkerField, Probe, SwitchPlan};

pub(crate) enum HopResult {
    /// The switch did what its tables say, which is this trace.
    AsExpected(Trace),
    /// The switch did something else.
    Faulty {
        observed: Trace,
        diagnosis: Box<Diagnosis>,
    },
    /// The probe showed neither, for this reason.
    Unknown(String),
}

impl<E: Experiments> Diagnoser<'_, E> {
    /// Runs a burst test of one probe, and a whole diagnosis of it if it fails.
    pub async fn probe_hop(&mut self, probe: Probe) -> Result<HopResult> {
        // A wrong action may overwrite the DSCP marker. The copy is then caught by its address.
        self.experiments
            .add_catch_rules(MarkerField::SourceMac)
            .await?;
        let Some(test) = self.burst_test(&probe).await? else {
            return Ok(HopResult::Unknown(self.why_no_burst_test(&probe).detail));
        };
        if let Some(trace) = test.confirmed_trace(&probe) {
            return Ok(HopResult::AsExpected(trace.clone()));
        }
        let observed = observed_trace(&test, &probe);
        let (diagnosis, _) = self.diagnose(SwitchPlan::of(vec![probe.clone()])).await?;
        if diagnosis.faults.is_empty() {
            // The diagnosis may have found what disturbed the test, such as a mirror port.
            if let Some(test) = self.burst_test(&probe).await?
                && let Some(trace) = test.confirmed_trace(&probe)
            {
                return Ok(HopResult::AsExpected(trace.clone()));
            }
            let why = "its probes neither confirmed it nor showed a fault";
            return Ok(HopResult::Unknown(why.into()));
        }
        Ok(HopResult::Faulty {
            observed,
            diagnosis: Box::new(diagnosis),
        })
    }
}

/// The rules that took the probe, as far as the counters show them, and the copies that left.
fn observed_trace(test: &BurstTest, probe: &Probe) -> Trace {
    let mut trace = Trace {
        lookups: probe.trace().lookups.clone(),
        ..Trace::default()
    };
    if let Some(index) = test.first_uncounted_lookup(probe.trace()) {
        trace.lookups.truncate(index + 1);
        trace.lookups[index].rule = match test.matched_by(probe, index) {
            MatchedBy::Lower(id) | MatchedBy::NonMatching(id) => Some(id),
            MatchedBy::Expected | MatchedBy::PerhapsLower(_) | MatchedBy::Unknown => None,
        };
    }
    for exit in test.observed(probe.trace()) {
        let header = exit.header.unwrap_or_else(|| probe.header.clone());
        trace.emissions.push(Emission::seen(exit.port, header));
    }
    trace
}
