//! The third pass over a switch: follow-up probes, until one cause is left for each sighting.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use crate::diagnose::cause::Facts;
use crate::diagnose::{Cause, Exit, Fault, MatchedBy};
use crate::error::Result;
use crate::forward::LookupPoint;
use crate::model::{Priority, RuleId, TableId};
use crate::plan::Probe;
use crate::sweep::switch::batch_test::ProbeStatus;
use crate::sweep::switch::isolate::{Examined, Failure, examine};
use crate::sweep::switch::prober::SwitchProber;
use crate::sweep::switch::sandwich::Sandwich;

/// How many rules above a promoted rule are tried, to find the one it changed places with.
const MAX_PARTNERS: usize = 32;
/// How many points between two probes are tried, to tell two hidden rules apart.
const MAX_BITS_BETWEEN: usize = 4;

pub(crate) struct Blame<'b, 'a> {
    pub prober: &'b mut SwitchProber<'a>,
    pub sandwich: Sandwich,
    /// Probes that went as they should.
    pub sound: &'b [&'b Probe],
    pub faults: &'b mut Vec<Fault>,
}

fn fault(cause: Cause, rule: Option<RuleId>, related: Vec<RuleId>, failure: &Failure) -> Fault {
    Fault {
        cause,
        rule,
        related,
        probe: failure.probe.clone(),
        observed: failure.observed.clone(),
    }
}

impl Blame<'_, '_> {
    pub async fn explain(&mut self, mut failures: Vec<Failure>) -> Result<()> {
        // A sighting in which traffic goes astray is the better one to show.
        failures.sort_by_key(|failure| (failure.rule(), !failure.deviates));
        let known = self.faults.len();
        for failure in &mut failures {
            if let MatchedBy::Resembling(lower) = failure.matched_by {
                failure.matched_by = if self.is_promoted(lower).await? {
                    MatchedBy::Beneath(lower)
                } else {
                    MatchedBy::Unknown
                };
            }
        }
        self.inversions(&mut failures).await?;
        for failure in &failures {
            let is_known = |fault: &Fault| {
                let victims = fault
                    .related
                    .iter()
                    .filter(|_| matches!(fault.cause, Cause::Hidden(_)));
                fault
                    .rule
                    .iter()
                    .chain(victims)
                    .any(|&id| Some(id) == failure.rule())
            };
            if !self.faults.iter().any(is_known) {
                let winners = failures
                    .iter()
                    .filter(|other| other.rule() == failure.rule());
                let winners = winners
                    .filter_map(|other| {
                        if let MatchedBy::Beneath(id) = other.matched_by {
                            Some(id)
                        } else {
                            None
                        }
                    })
                    .collect();
                self.single(failure, winners).await?;
            }
        }
        for at in known..self.faults.len() {
            self.show_fully(at).await?;
        }
        Ok(())
    }

    /// A copy to the port that the probe came in on is suppressed, and a detour then looks like a
    /// drop. So the probe is sent by another port too, and the finding shows the fuller picture.
    async fn show_fully(&mut self, at: usize) -> Result<()> {
        let Fault {
            probe, observed, ..
        } = &self.faults[at];
        let outputs = probe
            .trace()
            .emissions
            .iter()
            .map(|copy| copy.port)
            .chain(observed.iter().map(|exit| exit.port))
            .collect();
        let Some(other) = self.prober.planner().by_another_port(probe, &outputs) else {
            return Ok(());
        };
        let Some(burst_test) = self.prober.burst_test(&other).await? else {
            return Ok(());
        };
        let seen = burst_test.observed(other.trace());
        let is_fuller = seen.len() + other.trace().emissions.len()
            > observed.len() + probe.trace().emissions.len();
        if is_fuller && burst_test.agreeing(&other).is_none() {
            (self.faults[at].probe, self.faults[at].observed) = (other, seen);
        }
        Ok(())
    }

    fn priority(&self, id: RuleId) -> Priority {
        self.prober.switch.rule(id).key.priority
    }

    /// A sound probe of this rule, and the lookup at which it meets it.
    fn sound_probe(&self, id: RuleId) -> Option<(Probe, usize)> {
        self.sound
            .iter()
            .find_map(|&probe| probe.lookup_of(id).map(|step| (probe.clone(), step)))
    }

    /// Whether a rule takes its own probes at a higher priority than it reports.
    async fn is_promoted(&mut self, id: RuleId) -> Result<bool> {
        let (Some((probe, step)), priority) = (self.sound_probe(id), self.priority(id)) else {
            return Ok(false);
        };
        Ok(self
            .sandwich
            .is_above(self.prober, &probe, step, priority)
            .await?
            == Some(true))
    }

    /// Finds rules that sit higher than reported. Each is one fault, however many rules it robs.
    async fn inversions(&mut self, failures: &mut Vec<Failure>) -> Result<()> {
        let mut by_thief: BTreeMap<RuleId, Failure> = BTreeMap::new();
        for failure in failures.iter() {
            if let MatchedBy::Beneath(winner) = failure.matched_by {
                by_thief.entry(winner).or_insert_with(|| failure.clone());
            }
        }
        for (winner, first) in by_thief {
            let is_known = self.faults.iter().any(|fault| {
                fault.cause == Cause::Inversion && fault.related.first() == Some(&winner)
            });
            let priority = self.priority(winner);
            if !is_known
                && self
                    .sandwich
                    .is_above(self.prober, &first.probe, first.step, priority)
                    .await?
                    != Some(true)
            {
                continue;
            }
            let is_robbed = |failure: &Failure| failure.matched_by == MatchedBy::Beneath(winner);
            if !is_known {
                let highest = self.highest_victim(winner, first).await?;
                self.faults.push(fault(
                    Cause::Inversion,
                    highest.rule(),
                    vec![winner],
                    &highest,
                ));
            }
            failures.retain(|failure| !is_robbed(failure));
        }
        Ok(())
    }

    /// The rule that `winner` changed places with is the highest that it takes packets from.
    async fn highest_victim(&mut self, winner: RuleId, known: Failure) -> Result<Failure> {
        let switch = self.prober.switch;
        let Some(site) = LookupPoint::on(switch, known.probe.trace(), known.step) else {
            return Ok(known);
        };
        let higher = switch
            .overlapping(known.table(), switch.rule(winner).cube())
            .into_iter()
            .rev()
            .filter(|&id| Some(id) < known.rule());
        let mut highest = known.clone();
        for id in higher.take(MAX_PARTNERS) {
            let Some(probe) = self
                .prober
                .planner()
                .follow_up(&site, id, Some(winner), &[])
            else {
                continue;
            };
            match examine(self.prober, &probe).await? {
                Examined::Guilty(failure) if failure.matched_by == MatchedBy::Beneath(winner) => {
                    // A victim that is missing altogether would lose its packets to the thief too.
                    let priority = self.priority(id).below().unwrap_or(Priority::LOWEST);
                    if self
                        .sandwich
                        .is_above(self.prober, &failure.probe, failure.step, priority)
                        .await?
                        != Some(false)
                    {
                        highest = *failure;
                    }
                }
                Examined::Cleared(ProbeStatus::Sound) => break,
                _ => {}
            }
        }
        Ok(highest)
    }

    async fn single(&mut self, failure: &Failure, winners: BTreeSet<RuleId>) -> Result<()> {
        let (cause, related) = match (failure.matched_by, failure.rule()) {
            (MatchedBy::Stranger(wide), victim) => {
                if self.faults.iter().all(|fault| fault.rule != Some(wide)) {
                    self.faults.push(fault(
                        Cause::TooWide,
                        Some(wide),
                        Vec::from_iter(victim),
                        failure,
                    ));
                }
                return Ok(());
            }
            (_, None) => (Some(Cause::Hidden(None)), Vec::new()),
            (MatchedBy::Itself, _) => (Some(Cause::WrongAction), Vec::new()),
            (MatchedBy::Beneath(winner), Some(id)) => (
                Some(self.absence(id, failure, &winners).await?),
                vec![winner],
            ),
            (MatchedBy::Unknown | MatchedBy::Resembling(_), Some(id)) => {
                let priority = self.priority(id);
                let taker_rank = self
                    .sandwich
                    .rank(self.prober, &failure.probe, failure.step, priority)
                    .await?;
                let Failure {
                    deviates,
                    passed_over,
                    as_if_absent,
                    ..
                } = *failure;
                match (Facts {
                    deviates,
                    passed_over,
                    taker_rank,
                    as_if_absent,
                })
                .cause()
                {
                    Some(Cause::Missing) => {
                        (Some(self.absence(id, failure, &winners).await?), Vec::new())
                    }
                    cause => (cause, Vec::new()),
                }
            }
        };
        match cause {
            Some(Cause::Hidden(_)) => self.hidden(failure).await?,
            Some(Cause::WrongAction) if !failure.is_located => {
                let earlier = failure.probe.trace().lookups[..failure.step]
                    .iter()
                    .filter_map(|step| step.rule)
                    .collect();
                self.faults.push(fault(
                    Cause::WrongActionInChain,
                    failure.rule(),
                    earlier,
                    failure,
                ));
            }
            Some(cause) => {
                let related = if cause == Cause::Inversion {
                    related
                } else {
                    Vec::new()
                };
                self.faults
                    .push(fault(cause, failure.rule(), related, failure));
            }
            None => {}
        }
        Ok(())
    }

    /// Why a rule did not take a probe that nothing above it took: it is gone, or only partly
    /// there, or lower than reported.
    async fn absence(
        &mut self,
        id: RuleId,
        failure: &Failure,
        winners: &BTreeSet<RuleId>,
    ) -> Result<Cause> {
        let Some((probe, step)) = self.sign_of_life(id, failure, winners).await? else {
            return Ok(Cause::Missing);
        };
        let priority = self.priority(id);
        let is_in_place = self
            .sandwich
            .rank(self.prober, &probe, step, priority)
            .await?
            == Some(Ordering::Equal);
        Ok(if is_in_place || winners.is_empty() {
            Cause::PartlyMissing
        } else {
            Cause::Inversion
        })
    }

    /// A probe that the rule's counter shows it does take, and the lookup at which.
    async fn sign_of_life(
        &mut self,
        id: RuleId,
        failure: &Failure,
        winners: &BTreeSet<RuleId>,
    ) -> Result<Option<(Probe, usize)>> {
        let switch = self.prober.switch;
        if !failure.passed_over {
            return Ok(None);
        }
        let earlier = self.sound_probe(id).map(|(probe, _)| probe);
        let beneath: Vec<RuleId> = switch
            .overlapping(failure.table(), switch.rule(id).cube())
            .into_iter()
            .filter(|&other| other > id)
            .collect();
        let (planner, site) = (
            self.prober.planner(),
            LookupPoint::on(switch, failure.probe.trace(), failure.step),
        );
        let clear_of = |rivals: &[RuleId]| {
            planner
                .follow_up(site.as_ref()?, id, None, rivals)
                .filter(|_| !winners.is_empty())
        };
        let Some(probe) = earlier
            .or_else(|| clear_of(&beneath))
            .or_else(|| clear_of(&Vec::from_iter(winners.iter().copied())))
        else {
            return Ok(None);
        };
        let is_taken = self
            .prober
            .burst_test(&probe)
            .await?
            .is_some_and(|burst_test| !burst_test.passed_over(id));
        Ok(probe
            .lookup_of(id)
            .filter(|_| is_taken)
            .map(|step| (probe, step)))
    }

    /// Records a rule that nobody reported. Victims of a rule at one priority share a finding.
    async fn hidden(&mut self, failure: &Failure) -> Result<()> {
        let (probe, step) = (&failure.probe, failure.step);
        let mut priority = None;
        let measured: BTreeSet<Priority> = self
            .faults
            .iter()
            .filter_map(|fault| {
                if let Cause::Hidden(at) = fault.cause {
                    at
                } else {
                    None
                }
            })
            .collect();
        for known in measured {
            if priority.is_none()
                && self.sandwich.rank(self.prober, probe, step, known).await?
                    == Some(Ordering::Equal)
            {
                priority = Some(known);
            }
        }
        if priority.is_none() {
            let lowest = failure
                .rule()
                .map_or(Priority::LOWEST, |id| self.priority(id));
            priority = self
                .sandwich
                .measure(self.prober, probe, step, lowest)
                .await?;
        }
        for at in 0..self.faults.len() {
            if self.faults[at].cause == Cause::Hidden(priority)
                && self.is_one_rule(at, failure, priority).await?
            {
                let known = &mut self.faults[at];
                if known.rule.is_none() && failure.rule().is_some() && failure.deviates {
                    *known = fault(
                        known.cause,
                        failure.rule(),
                        std::mem::take(&mut known.related),
                        failure,
                    );
                } else if !failure.rule().is_some_and(|id| known.related.contains(&id)) {
                    known.related.extend(failure.rule());
                }
                return Ok(());
            }
        }
        self.faults.push(fault(
            Cause::Hidden(priority),
            failure.rule(),
            Vec::new(),
            failure,
        ));
        Ok(())
    }

    /// Whether the hidden rule of a known fault can be the one that took this probe as well.
    async fn is_one_rule(
        &mut self,
        known: usize,
        failure: &Failure,
        priority: Option<Priority>,
    ) -> Result<bool> {
        let (switch, known, probe) = (self.prober.switch, &self.faults[known], &failure.probe);
        // Either probe would lack a copy to the port that it came in on.
        let entries = [probe.in_port(), known.probe.in_port()];
        let ports = |exits: &[Exit]| {
            exits
                .iter()
                .map(|exit| exit.port)
                .filter(|port| !entries.contains(port))
                .collect::<Vec<_>>()
        };
        let table = known
            .rule
            .map_or(TableId::FIRST, |id| switch.rule(id).key.table);
        if table != failure.table() || ports(&known.observed) != ports(&failure.observed) {
            return Ok(false);
        }
        // A match is a box, so one that holds both probes holds the points between them too.
        let (Some(one), Some(other), Some(priority)) = (known.rule, failure.rule(), priority)
        else {
            return Ok(true);
        };
        let apart = switch.rule(one).cube().conflicts(switch.rule(other).cube());
        for bit in apart.into_iter().take(MAX_BITS_BETWEEN) {
            let mut header = probe.header.clone();
            header.set_bit(bit, known.probe.header.bit(bit));
            let Some(between) = self
                .prober
                .planner()
                .with_header(probe, header, failure.step)
            else {
                continue;
            };
            if self
                .sandwich
                .rank(self.prober, &between, failure.step, priority)
                .await?
                == Some(Ordering::Less)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
