//! The anomalies within one table.

use std::borrow::Cow;

use rayon::prelude::*;

use super::scribe::{Heading, MAX_RELATED, Scribe};
use super::{CheckResult, FindingFilter, mergeable};
use crate::analysis::{Equivalence, Similarity};
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::{Allowance, Budget, Cube, Exhausted, shape, witness};
use crate::model::{PortNo, Rule, RuleId, Switch};
use crate::report::count;

/// One rule, and those of its table that overlap it.
struct Subject<'a> {
    scribe: Scribe<'a>,
    switch: &'a Switch,
    filter: &'a FindingFilter,
    equivalence: &'a Equivalence<'a>,
    id: RuleId,
    above: Vec<RuleId>,
    beside: Vec<RuleId>,
    below: Vec<RuleId>,
    budget: &'a mut Budget,
    found: CheckResult,
}

/// Also returns the rules that are dead or removable.
pub(super) fn check(
    scribe: Scribe,
    switch: &Switch,
    filter: &FindingFilter,
) -> (CheckResult, Vec<RuleId>) {
    let (equivalence, all) = (Equivalence::on(switch), Vec::from_iter(switch.rule_ids()));
    let (checked, spare) = examine(scribe, switch, &equivalence, filter, &all, |subject| {
        subject.examine()
    });
    (
        mergeable::check(scribe, switch, &equivalence, filter).absorb(checked),
        spare,
    )
}

/// The errors of these rules, and some of their lesser findings.
pub(super) fn errors(scribe: Scribe, switch: &Switch, rules: &[RuleId]) -> CheckResult {
    let ties_and_shadows = |subject: &mut Subject| subject.ties().and_then(|_| subject.dead());
    examine(
        scribe,
        switch,
        &Equivalence::on(switch),
        &FindingFilter::default(),
        rules,
        ties_and_shadows,
    )
    .0
}

fn examine(
    scribe: Scribe,
    switch: &Switch,
    equivalence: &Equivalence,
    filter: &FindingFilter,
    rules: &[RuleId],
    is_spare: impl Fn(&mut Subject) -> Result<bool, Exhausted> + Sync,
) -> (CheckResult, Vec<RuleId>) {
    let allowance = Allowance::for_rules(switch.rules().len());
    let one = |id: RuleId, budget: &mut Budget| {
        let rule = switch.rule(id);
        let mut subject = Subject {
            scribe,
            switch,
            filter,
            equivalence,
            id,
            above: Vec::new(),
            beside: Vec::new(),
            below: Vec::new(),
            budget,
            found: CheckResult::default(),
        };
        for other in switch.overlapping(rule.key.table, rule.cube()) {
            match switch.rule(other).key.priority.cmp(&rule.key.priority) {
                _ if other == id || switch.rule(other).is_clause() => {}
                std::cmp::Ordering::Greater => subject.above.push(other),
                std::cmp::Ordering::Equal => subject.beside.push(other),
                std::cmp::Ordering::Less => subject.below.push(other),
            }
        }
        let is_spare = is_spare(&mut subject);
        (
            subject.found,
            is_spare.map(|is_spare| is_spare.then_some(id)),
        )
    };
    let results: Vec<_> = rules
        .par_iter()
        .filter(|&&id| !switch.rule(id).is_clause())
        .map(|&id| allowance.spend(|budget| one(id, budget)))
        .collect();
    let (mut checked, mut spare, mut unsettled) = (CheckResult::default(), Vec::new(), 0);
    for (found, outcome) in results {
        checked = checked.absorb(found);
        unsettled += usize::from(outcome.is_err());
        spare.extend(outcome.ok().flatten());
    }
    if unsettled > 0 {
        checked.cut_short(&format!(
            "anomalies of {} on {}",
            count(unsettled, "rule"),
            switch.name
        ));
    }
    (checked, spare)
}

/// Whether every packet of one rule is sure to match another.
pub(super) fn is_inside(inner: &Rule, outer: &Rule) -> bool {
    outer.cube().covers(inner.cube()) && is_sure_within(inner, outer)
}

/// Whether a rule's conditions outside the model hold for every packet of another.
fn is_sure_within(inner: &Rule, outer: &Rule) -> bool {
    outer
        .key
        .matches
        .opaque
        .iter()
        .all(|condition| inner.key.matches.opaque.contains(condition))
}

/// Whether two rules whose boxes overlap are sure to share a packet.
pub(super) fn surely_overlap(a: &Rule, b: &Rule) -> bool {
    is_sure_within(a, b) || is_sure_within(b, a)
}

impl<'a> Subject<'a> {
    fn rule(&self) -> &'a Rule {
        self.switch.rule(self.id)
    }

    fn likeness(&self, other: RuleId) -> Similarity {
        self.equivalence.of(self.id, other)
    }

    /// The boxes of those rules that are sure to take this one's packets.
    fn boxes(&self, rules: &[RuleId]) -> Vec<&'a Cube> {
        let sure = rules
            .iter()
            .map(|&id| self.switch.rule(id))
            .filter(|other| is_sure_within(self.rule(), other));
        sure.map(Rule::cube).collect()
    }

    fn has_point(&mut self, inside: &Cube, outside: &[&Cube]) -> Result<bool, Exhausted> {
        Ok(witness(
            inside,
            outside.iter().copied(),
            &shape::ORDINARY,
            self.budget,
        )?
        .is_some())
    }

    fn shared(&self, other: RuleId) -> Cube {
        self.rule()
            .cube()
            .overwritten_by(self.switch.rule(other).cube())
    }

    /// Returns whether the rule is dead or removable. Fails only if an error may have been missed.
    fn examine(&mut self) -> Result<bool, Exhausted> {
        self.pairs()?;
        let is_dead = self.dead()?;
        let is_removable = !is_dead && self.removable() == Ok(true);
        let (rule, below) = (self.rule(), self.below.clone());
        let differs = |&other: &RuleId| self.likeness(other) == Similarity::Different;
        let is_candidate = !below
            .iter()
            .any(|&other| is_inside(rule, self.switch.rule(other)))
            && below.iter().any(differs);
        if is_candidate && self.has_point(rule.cube(), &self.boxes(&below)) == Ok(false) {
            let message = format!(
                "this rule is an exception to {} that together cover it",
                count(below.len(), "lower rule")
            );
            self.report(
                (Kind::TotalGeneralization, Severity::Note, Effect::None),
                &below,
                1,
                message,
                None,
            );
        }
        Ok(is_dead || is_removable)
    }

    /// Those of `rules` that come before this one, share packets with it, and act differently.
    fn differing(&self, rules: &[RuleId]) -> Vec<RuleId> {
        let is_rival = |&other: &RuleId| {
            other < self.id
                && surely_overlap(self.rule(), self.switch.rule(other))
                && self.likeness(other) == Similarity::Different
        };
        rules.iter().copied().filter(is_rival).collect()
    }

    /// Reports the ties that some packet gets to, and returns the others.
    fn ties(&mut self) -> Result<Vec<RuleId>, Exhausted> {
        let (ties, mut crossing) = (self.differing(&self.beside), Vec::new());
        if ties.is_empty() {
            return Ok(crossing);
        }
        let (above, mut critical) = (self.boxes(&self.above), Vec::new());
        let excluded: Vec<&Cube> = above
            .iter()
            .copied()
            .chain(shape::IMPOSSIBLE.iter())
            .collect();
        for other in ties {
            // A tie that no packet gets to is harmless.
            let is_reached =
                critical.len() >= MAX_RELATED || self.has_point(&self.shared(other), &excluded)?;
            if is_reached {
                &mut critical
            } else {
                &mut crossing
            }
            .push(other);
        }
        if let Some(&first) = critical.first() {
            let message =
                "this rule overlaps another of the same priority that acts differently, so the winner is undefined"
                    .into();
            let region = Region {
                inside: self.shared(first),
                outside: above.into_iter().map(Cow::Borrowed).collect(),
            };
            self.report(
                (Kind::Correlation, Severity::Error, self.effect(first)),
                &critical,
                1,
                message,
                Some(region),
            );
        }
        Ok(crossing)
    }

    /// Generalization and correlation. Each pair is reported under its lower rule, or its later.
    fn pairs(&mut self) -> Result<(), Exhausted> {
        let (rule, mut higher) = (self.rule(), self.differing(&self.above));
        higher.retain(|&other| !is_inside(rule, self.switch.rule(other)));
        let (narrower, mut crossing): (Vec<RuleId>, Vec<RuleId>) = higher
            .into_iter()
            .partition(|&other| is_inside(self.switch.rule(other), rule));
        crossing.extend(self.ties()?);
        for (kind, rules, relation) in [
            (Kind::Generalization, narrower, "lie inside it"),
            (Kind::Correlation, crossing, "overlap it in part"),
        ] {
            if !rules.is_empty() {
                let message = format!(
                    "rules that {relation} and act differently take packets from this one: {}",
                    rules.len()
                );
                self.report(
                    (kind, Severity::Note, Effect::None),
                    &rules,
                    rules.len(),
                    message,
                    None,
                );
            }
        }
        Ok(())
    }

    fn dead(&mut self) -> Result<bool, Exhausted> {
        let (rule, above) = (self.rule(), self.above.clone());
        let cover = above
            .iter()
            .copied()
            .find(|&other| is_inside(rule, self.switch.rule(other)));
        let mut takers = Vec::from_iter(cover);
        if cover.is_none() {
            let impossible: Vec<&Cube> = shape::IMPOSSIBLE.iter().collect();
            let excluded = [self.boxes(&above), impossible.clone()].concat();
            if self.has_point(rule.cube(), &excluded)?
                || !self.has_point(rule.cube(), &impossible)?
            {
                return Ok(false);
            }
            // One taker that acts differently settles the class, however many more there are.
            let searched = self.takers(&above, impossible, |_| true, &mut takers);
            if takers
                .iter()
                .all(|&other| self.likeness(other) != Similarity::Different)
            {
                searched?;
            }
        }
        let cover = cover.or(takers.first().copied().filter(|_| takers.len() == 1));
        takers.sort_by_key(|&other| self.likeness(other) != Similarity::Different);
        let differs = takers
            .first()
            .copied()
            .filter(|&other| self.likeness(other) == Similarity::Different);
        let who = if cover.is_some() {
            "a higher rule takes"
        } else {
            "higher rules together take"
        };
        let heading = match (differs, cover) {
            (Some(other), Some(_)) => (Kind::Shadowing, Severity::Error, self.effect(other)),
            (Some(other), None) => (Kind::TotalShadowing, Severity::Error, self.effect(other)),
            (None, Some(_)) => (Kind::Redundancy, Severity::Warning, Effect::None),
            (None, None) => (Kind::TotalRedundancy, Severity::Warning, Effect::None),
        };
        let to = match takers
            .iter()
            .map(|&other| self.likeness(other))
            .reduce(Similarity::and)
        {
            Some(Similarity::Different) => "to do something else",
            Some(Similarity::Unsure) => "with actions that cannot be compared",
            _ => "to the same end",
        };
        self.report(
            heading,
            &takers,
            1,
            format!("no packet meets this rule: {who} them all, {to}"),
            None,
        );
        Ok(true)
    }

    /// Adds to `takers` those of `rules` that get some of this rule's packets that are not `taken`
    /// already. Returns false as soon as one does that is not `welcome`.
    fn takers(
        &mut self,
        rules: &[RuleId],
        mut taken: Vec<&'a Cube>,
        welcome: impl Fn(RuleId) -> bool,
        takers: &mut Vec<RuleId>,
    ) -> Result<bool, Exhausted> {
        let switch = self.switch;
        for level in
            rules.chunk_by(|&a, &b| switch.rule(a).key.priority == switch.rule(b).key.priority)
        {
            for &other in level {
                if self.has_point(&self.shared(other), &taken)? {
                    if !welcome(other) {
                        return Ok(false);
                    }
                    takers.push(other);
                }
            }
            taken.extend(self.boxes(level));
            if level
                .iter()
                .any(|&other| is_inside(self.rule(), switch.rule(other)))
            {
                break;
            }
        }
        Ok(true)
    }

    /// Whether other rules would do the same with all of a live rule's packets.
    fn removable(&mut self) -> Result<bool, Exhausted> {
        let (rule, id, equivalence) = (self.rule(), self.id, self.equivalence);
        let rest = [&self.beside[..], &self.below].concat();
        let is_same = |other| equivalence.of(id, other) == Similarity::Same;
        // A controller puts its LLDP rule above whatever its applications may add later.
        if rule.is_link_discovery()
            || !rest.iter().any(|&other| is_same(other))
            || self.has_point(rule.cube(), &self.boxes(&[&rest[..], &self.above].concat()))?
        {
            return Ok(false);
        }
        let mut heirs = Vec::new();
        if !self.takers(&rest, self.boxes(&self.above), is_same, &mut heirs)? {
            return Ok(false);
        }
        let cover = rest
            .iter()
            .copied()
            .find(|&other| is_inside(rule, self.switch.rule(other)) && is_same(other));
        let (kind, related, who) = match cover {
            Some(other) => (Kind::Redundancy, vec![other], "a wider rule does"),
            None => (Kind::TotalRedundancy, heirs, "other rules between them do"),
        };
        self.report(
            (kind, Severity::Warning, Effect::None),
            &related,
            1,
            format!("removing this rule changes nothing: {who} the same"),
            None,
        );
        Ok(true)
    }

    /// What traffic suffers when another rule takes it.
    fn effect(&self, other: RuleId) -> Effect {
        effect(self.rule(), self.switch.rule(other))
    }

    fn report(
        &mut self,
        heading: Heading,
        related: &[RuleId],
        pairs: usize,
        message: String,
        region: Option<Region>,
    ) {
        if !self.filter.lists(heading.0, heading.1) {
            *self.found.unlisted.entry(heading.0).or_default() += pairs;
            return;
        }
        let (switch, rule) = (self.switch, self.rule());
        let mut finding = self.scribe.about(
            heading,
            (switch.dpid, self.id),
            related.iter().map(|&id| (switch.dpid, id)),
            message,
        );
        let inside = related
            .first()
            .filter(|_| heading.0 != Kind::TotalRedundancy)
            .map_or_else(|| rule.cube().clone(), |&first| self.shared(first));
        if let Some(&first) = related
            .first()
            .filter(|&&first| self.likeness(first) == Similarity::Different)
        {
            let actions = |id| Printer::of(switch).instructions(&switch.rule(id).instructions);
            (finding.expected, finding.observed) = (
                actions(self.id),
                actions(first) + &self.agreement(first).unwrap_or_default(),
            );
        }
        let region = region.unwrap_or(Region {
            inside,
            outside: Vec::new(),
        });
        self.found.findings.push(
            self.scribe
                .at_table(finding, switch, rule.key.table, &region),
        );
    }

    /// For rules that share some outputs and not others, which.
    fn agreement(&self, other: RuleId) -> Option<String> {
        let (ours, theirs) = (
            self.equivalence.outputs(self.id)?,
            self.equivalence.outputs(other)?,
        );
        let list = |ports: Vec<&PortNo>| {
            ports
                .into_iter()
                .map(|&port| Printer::of(self.switch).port(port))
                .collect::<Vec<_>>()
                .join(",")
        };
        let (both, either) = (
            list(ours.intersection(theirs).collect()),
            list(ours.symmetric_difference(theirs).collect()),
        );
        (!both.is_empty()).then(|| format!(" (they agree on port {both}, and differ on {either})"))
    }
}

/// What traffic meant for one rule suffers from another that acts differently.
pub(super) fn effect(loser: &Rule, winner: &Rule) -> Effect {
    let ports = |rule: &Rule| {
        Vec::from_iter(
            rule.instructions
                .actions()
                .filter(|action| action.write().is_none())
                .cloned(),
        )
    };
    match (loser.drops(), winner.drops()) {
        (_, true) => Effect::Drop,
        (true, _) => Effect::Leak,
        _ if ports(loser) == ports(winner)
            && loser.instructions.goto == winner.instructions.goto =>
        {
            Effect::Rewrite
        }
        _ => Effect::Detour,
    }
}
