//! The third pass over a switch: follow-up probes, until one cause is left for each sighting.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use super::bench::Bench;
use super::inquiry::{Examined, Sighting, examine};
use super::sandwich::Sandwich;
use super::screen::Standing;
use crate::diagnose::cause::Facts;
use crate::diagnose::{Cause, Exit, Fault, Taker};
use crate::error::Result;
use crate::forward::LookupPoint;
use crate::model::RuleId;
use crate::plan::Probe;

/// How many rules above a promoted rule are tried, to find the one it changed places with.
const MAX_PARTNERS: usize = 32;
/// How many points between two probes are tried, to tell two hidden rules apart.
const MAX_BITS_BETWEEN: usize = 4;

pub(super) struct Blame<'b, 'a> {
    pub bench: &'b mut Bench<'a>,
    pub sandwich: Sandwich,
    /// Probes that went as they should.
    pub sound: &'b [&'b Probe],
    pub faults: &'b mut Vec<Fault>,
}

fn fault(cause: Cause, rule: Option<RuleId>, related: Vec<RuleId>, sighting: &Sighting) -> Fault {
    Fault { cause, rule, related, probe: sighting.probe.clone(), observed: sighting.observed.clone() }
}

impl Blame<'_, '_> {
    pub async fn explain(&mut self, mut sightings: Vec<Sighting>) -> Result<()> {
        // A sighting in which traffic goes astray is the better one to show.
        sightings.sort_by_key(|sighting| (sighting.rule(), !sighting.deviates));
        let known = self.faults.len();
        for sighting in &mut sightings {
            if let Taker::Resembling(lower) = sighting.taker {
                sighting.taker = if self.is_promoted(lower).await? { Taker::Beneath(lower) } else { Taker::Unknown };
            }
        }
        self.inversions(&mut sightings).await?;
        for sighting in &sightings {
            let is_known = |fault: &Fault| {
                let victims = fault.related.iter().filter(|_| matches!(fault.cause, Cause::Hidden(_)));
                fault.rule.iter().chain(victims).any(|&id| Some(id) == sighting.rule())
            };
            if !self.faults.iter().any(is_known) {
                let thieves = sightings.iter().filter(|other| other.rule() == sighting.rule());
                let thieves = thieves
                    .filter_map(|other| if let Taker::Beneath(id) = other.taker { Some(id) } else { None })
                    .collect();
                self.single(sighting, thieves).await?;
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
        let Fault { probe, observed, .. } = &self.faults[at];
        let leaves_by = |port| {
            probe.trace().emissions.iter().any(|copy| copy.port == port)
                || observed.iter().any(|exit| exit.port == port)
        };
        let Some(other) = self.bench.planner().by_another_port(probe, leaves_by) else { return Ok(()) };
        let Some(trial) = self.bench.trial(&other).await? else { return Ok(()) };
        let seen = trial.observed(other.trace());
        let is_fuller = seen.len() + other.trace().emissions.len() > observed.len() + probe.trace().emissions.len();
        if is_fuller && trial.agreeing(&other).is_none() {
            (self.faults[at].probe, self.faults[at].observed) = (other, seen);
        }
        Ok(())
    }

    fn priority(&self, id: RuleId) -> u16 {
        self.bench.switch.rule(id).key.priority
    }

    /// A sound probe of this rule, and the lookup at which it meets it.
    fn sound_probe(&self, id: RuleId) -> Option<(Probe, usize)> {
        self.sound.iter().find_map(|&probe| probe.lookup_of(id).map(|step| (probe.clone(), step)))
    }

    /// Whether a rule takes its own probes at a higher priority than it reports.
    async fn is_promoted(&mut self, id: RuleId) -> Result<bool> {
        let (Some((probe, step)), priority) = (self.sound_probe(id), self.priority(id)) else { return Ok(false) };
        Ok(self.sandwich.is_above(self.bench, &probe, step, priority).await? == Some(true))
    }

    /// Finds rules that sit higher than reported. Each is one fault, however many rules it robs.
    async fn inversions(&mut self, sightings: &mut Vec<Sighting>) -> Result<()> {
        let mut by_thief: BTreeMap<RuleId, Sighting> = BTreeMap::new();
        for sighting in sightings.iter() {
            if let Taker::Beneath(thief) = sighting.taker {
                by_thief.entry(thief).or_insert_with(|| sighting.clone());
            }
        }
        for (thief, first) in by_thief {
            let is_known = self
                .faults
                .iter()
                .any(|fault| fault.cause == Cause::Inversion && fault.related.first() == Some(&thief));
            let priority = self.priority(thief);
            if !is_known && self.sandwich.is_above(self.bench, &first.probe, first.step, priority).await? != Some(true)
            {
                continue;
            }
            let is_robbed = |sighting: &Sighting| sighting.taker == Taker::Beneath(thief);
            if !is_known {
                let highest = self.highest_victim(thief, first).await?;
                self.faults.push(fault(Cause::Inversion, highest.rule(), vec![thief], &highest));
            }
            sightings.retain(|sighting| !is_robbed(sighting));
        }
        Ok(())
    }

    /// The rule that `thief` changed places with is the highest that it takes packets from.
    async fn highest_victim(&mut self, thief: RuleId, known: Sighting) -> Result<Sighting> {
        let switch = self.bench.switch;
        let Some(site) = LookupPoint::on(switch, known.probe.trace(), known.step) else { return Ok(known) };
        let higher = switch
            .overlapping(known.table(), switch.rule(thief).cube())
            .into_iter()
            .rev()
            .filter(|&id| Some(id) < known.rule());
        let mut highest = known.clone();
        for id in higher.take(MAX_PARTNERS) {
            let Some(probe) = self.bench.planner().follow_up(&site, id, Some(thief), &[]) else { continue };
            match examine(self.bench, &probe).await? {
                Examined::Guilty(sighting) if sighting.taker == Taker::Beneath(thief) => {
                    // A victim that is missing altogether would lose its packets to the thief too.
                    let priority = self.priority(id).saturating_sub(1);
                    if self.sandwich.is_above(self.bench, &sighting.probe, sighting.step, priority).await?
                        != Some(false)
                    {
                        highest = *sighting;
                    }
                }
                Examined::Cleared(Standing::Sound) => break,
                _ => {}
            }
        }
        Ok(highest)
    }

    async fn single(&mut self, sighting: &Sighting, thieves: BTreeSet<RuleId>) -> Result<()> {
        let (cause, related) = match (sighting.taker, sighting.rule()) {
            (Taker::Stranger(wide), victim) => {
                if self.faults.iter().all(|fault| fault.rule != Some(wide)) {
                    self.faults.push(fault(Cause::TooWide, Some(wide), Vec::from_iter(victim), sighting));
                }
                return Ok(());
            }
            (_, None) => (Some(Cause::Hidden(None)), Vec::new()),
            (Taker::Itself, _) => (Some(Cause::WrongAction), Vec::new()),
            (Taker::Beneath(thief), Some(id)) => (Some(self.absence(id, sighting, &thieves).await?), vec![thief]),
            (Taker::Unknown | Taker::Resembling(_), Some(id)) => {
                let priority = self.priority(id);
                let taker_rank = self.sandwich.rank(self.bench, &sighting.probe, sighting.step, priority).await?;
                let Sighting { deviates, passed_over, as_if_absent, .. } = *sighting;
                match (Facts { deviates, passed_over, taker_rank, as_if_absent }).cause() {
                    Some(Cause::Missing) => (Some(self.absence(id, sighting, &thieves).await?), Vec::new()),
                    cause => (cause, Vec::new()),
                }
            }
        };
        match cause {
            Some(Cause::Hidden(_)) => self.hidden(sighting).await?,
            Some(Cause::WrongAction) if !sighting.is_located => {
                let earlier =
                    sighting.probe.trace().lookups[..sighting.step].iter().filter_map(|step| step.rule).collect();
                self.faults.push(fault(Cause::WrongActionInChain, sighting.rule(), earlier, sighting));
            }
            Some(cause) => {
                let related = if cause == Cause::Inversion { related } else { Vec::new() };
                self.faults.push(fault(cause, sighting.rule(), related, sighting));
            }
            None => {}
        }
        Ok(())
    }

    /// Why a rule did not take a probe that nothing above it took: it is gone, or only partly
    /// there, or lower than reported.
    async fn absence(&mut self, id: RuleId, sighting: &Sighting, thieves: &BTreeSet<RuleId>) -> Result<Cause> {
        let Some((probe, step)) = self.sign_of_life(id, sighting, thieves).await? else {
            return Ok(Cause::Missing);
        };
        let priority = self.priority(id);
        let is_in_place = self.sandwich.rank(self.bench, &probe, step, priority).await? == Some(Ordering::Equal);
        Ok(if is_in_place || thieves.is_empty() { Cause::PartlyMissing } else { Cause::Inversion })
    }

    /// A probe that the rule's counter shows it does take, and the lookup at which.
    async fn sign_of_life(
        &mut self,
        id: RuleId,
        sighting: &Sighting,
        thieves: &BTreeSet<RuleId>,
    ) -> Result<Option<(Probe, usize)>> {
        let switch = self.bench.switch;
        if !sighting.passed_over {
            return Ok(None);
        }
        let earlier = self.sound_probe(id).map(|(probe, _)| probe);
        let beneath: Vec<RuleId> = switch
            .overlapping(sighting.table(), switch.rule(id).cube())
            .into_iter()
            .filter(|&other| other > id)
            .collect();
        let (planner, site) = (self.bench.planner(), LookupPoint::on(switch, sighting.probe.trace(), sighting.step));
        let clear_of =
            |rivals: &[RuleId]| planner.follow_up(site.as_ref()?, id, None, rivals).filter(|_| !thieves.is_empty());
        let Some(probe) =
            earlier.or_else(|| clear_of(&beneath)).or_else(|| clear_of(&Vec::from_iter(thieves.iter().copied())))
        else {
            return Ok(None);
        };
        let is_taken = self.bench.trial(&probe).await?.is_some_and(|trial| !trial.passed_over(id));
        Ok(probe.lookup_of(id).filter(|_| is_taken).map(|step| (probe, step)))
    }

    /// Records a rule that nobody reported. Victims of a rule at one priority share a finding.
    async fn hidden(&mut self, sighting: &Sighting) -> Result<()> {
        let (probe, step) = (&sighting.probe, sighting.step);
        let mut priority = None;
        let measured: BTreeSet<u16> = self
            .faults
            .iter()
            .filter_map(|fault| if let Cause::Hidden(at) = fault.cause { at } else { None })
            .collect();
        for known in measured {
            if priority.is_none() && self.sandwich.rank(self.bench, probe, step, known).await? == Some(Ordering::Equal)
            {
                priority = Some(known);
            }
        }
        if priority.is_none() {
            let lowest = sighting.rule().map_or(0, |id| self.priority(id));
            priority = self.sandwich.measure(self.bench, probe, step, lowest).await?;
        }
        for at in 0..self.faults.len() {
            if self.faults[at].cause == Cause::Hidden(priority) && self.is_one_rule(at, sighting, priority).await? {
                let known = &mut self.faults[at];
                if known.rule.is_none() && sighting.rule().is_some() && sighting.deviates {
                    *known = fault(known.cause, sighting.rule(), std::mem::take(&mut known.related), sighting);
                } else if !sighting.rule().is_some_and(|id| known.related.contains(&id)) {
                    known.related.extend(sighting.rule());
                }
                return Ok(());
            }
        }
        self.faults.push(fault(Cause::Hidden(priority), sighting.rule(), Vec::new(), sighting));
        Ok(())
    }

    /// Whether the hidden rule of a known fault can be the one that took this probe as well.
    async fn is_one_rule(&mut self, known: usize, sighting: &Sighting, priority: Option<u16>) -> Result<bool> {
        let (switch, known, probe) = (self.bench.switch, &self.faults[known], &sighting.probe);
        // Either probe would lack a copy to the port that it came in on.
        let entries = [probe.in_port(), known.probe.in_port()];
        let ports = |exits: &[Exit]| {
            exits.iter().map(|exit| exit.port).filter(|port| !entries.contains(port)).collect::<Vec<_>>()
        };
        let table = known.rule.map_or(0, |id| switch.rule(id).key.table);
        if table != sighting.table() || ports(&known.observed) != ports(&sighting.observed) {
            return Ok(false);
        }
        // A match is a box, so one that holds both probes holds the points between them too.
        let (Some(one), Some(other), Some(priority)) = (known.rule, sighting.rule(), priority) else { return Ok(true) };
        let apart = switch.rule(one).cube().conflicts(switch.rule(other).cube());
        for bit in apart.into_iter().take(MAX_BITS_BETWEEN) {
            let mut header = probe.header.clone();
            header.set_bit(bit, known.probe.header.bit(bit));
            let Some(between) = self.bench.planner().with_header(probe, header, sighting.step) else { continue };
            if self.sandwich.rank(self.bench, &between, sighting.step, priority).await? == Some(Ordering::Less) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
