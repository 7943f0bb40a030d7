//! Compares one rule with the rules of its table that overlap it.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::pair::{
    effect_of_losing, has_unmodelled_conditions_of, is_inside, shared_packets, surely_overlap,
};
use crate::analysis::{Equivalence, Similarity};
use crate::check::{CheckResult, FindingFilter};
use crate::diagnose::Effect;
use crate::finding::{FindingBuilder, Kind, MAX_RELATED, RuleProblem, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::{Budget, Cube, Exhausted, shape, witness};
use crate::model::{PortNo, Rule, RuleId, Switch};
use crate::report::count;

/// What the checks of all rules of one switch share.
#[derive(Clone, Copy)]
pub(super) struct SwitchContext<'a> {
    pub builder: FindingBuilder<'a>,
    pub switch: &'a Switch,
    pub filter: &'a FindingFilter,
    pub equivalence: &'a Equivalence<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum RuleStatus {
    /// The rule is dead or removable.
    Useless,
    /// The rule was not shown to be dead or removable.
    Live,
}

/// What was found about one rule.
pub(super) struct RuleResult {
    pub id: RuleId,
    pub result: CheckResult,
    /// `Err` if the budget ran out in a search that can find an error.
    pub status: Result<RuleStatus, Exhausted>,
    /// Whether the budget ran out in a later search, which can find only a warning or a note.
    pub may_lack_warnings: bool,
}

/// The check of one rule, which the comments here call "this rule".
pub(super) struct RuleCheck<'a> {
    context: SwitchContext<'a>,
    id: RuleId,
    rule: &'a Rule,
    /// The overlapping rules of higher priority, highest first.
    higher: &'a [RuleId],
    /// The overlapping rules of equal priority.
    equal: &'a [RuleId],
    /// The overlapping rules of lower priority, highest first.
    lower: &'a [RuleId],
    budget: &'a mut Budget,
    result: CheckResult,
    may_lack_warnings: bool,
}

/// A finding about this rule, before the filter has decided whether it is listed.
struct DraftFinding<'a> {
    kind: Kind,
    severity: Severity,
    /// The rules that cause it. The first gives the finding its effect and its sample packet.
    related: &'a [RuleId],
    message: &'a str,
}

impl<'a> RuleCheck<'a> {
    /// Finds the rules that overlap a rule, and runs `search` on it.
    pub fn run(
        context: SwitchContext,
        id: RuleId,
        budget: &mut Budget,
        search: impl Fn(&mut RuleCheck) -> Result<RuleStatus, Exhausted>,
    ) -> RuleResult {
        let switch = context.switch;
        let rule = switch.rule(id);
        let mut higher = Vec::new();
        let mut equal = Vec::new();
        let mut lower = Vec::new();
        for other in switch.overlapping(rule.key.table, rule.cube()) {
            if other == id || switch.rule(other).is_clause() {
                continue;
            }
            match switch.rule(other).key.priority.cmp(&rule.key.priority) {
                Ordering::Greater => higher.push(other),
                Ordering::Equal => equal.push(other),
                Ordering::Less => lower.push(other),
            }
        }
        let mut check = RuleCheck {
            context,
            id,
            rule,
            higher: &higher,
            equal: &equal,
            lower: &lower,
            budget,
            result: CheckResult::default(),
            may_lack_warnings: false,
        };
        let status = search(&mut check);
        RuleResult {
            id,
            status,
            result: check.result,
            may_lack_warnings: check.may_lack_warnings,
        }
    }

    /// Looks for the two errors that a rule can have: a tie, and shadowing.
    pub fn find_errors(&mut self) -> Result<RuleStatus, Exhausted> {
        self.report_ties()?;
        self.report_if_dead()
    }

    /// Looks for every kind of anomaly.
    pub fn find_all(&mut self) -> Result<RuleStatus, Exhausted> {
        let harmless_ties = self.report_ties()?;
        self.report_partial_shadowing(harmless_ties);
        let mut status = self.report_if_dead()?;
        if let RuleStatus::Live = status {
            match self.report_if_removable() {
                Ok(new_status) => status = new_status,
                Err(Exhausted) => self.may_lack_warnings = true,
            }
        }
        if self.report_if_inside_several_lower_rules().is_err() {
            self.may_lack_warnings = true;
        }
        Ok(status)
    }

    /// Reports the ties that some packet reaches. Returns the other ties, which are harmless
    /// because higher rules take all their packets.
    fn report_ties(&mut self) -> Result<Vec<RuleId>, Exhausted> {
        let ties = self.earlier_and_different(self.equal);
        if ties.is_empty() {
            return Ok(Vec::new());
        }
        let higher_cubes = self.cubes(self.higher);
        let mut excluded = higher_cubes.clone();
        excluded.extend(shape::IMPOSSIBLE.iter());
        let mut reached = Vec::new();
        let mut harmless = Vec::new();
        for other in ties {
            // Once the finding is full, more searches would not change it.
            if reached.len() >= MAX_RELATED || self.has_packet(&self.shared(other), &excluded)? {
                reached.push(other);
            } else {
                harmless.push(other);
            }
        }
        if !reached.is_empty() {
            let anomaly = DraftFinding {
                kind: Kind::Correlation,
                severity: Severity::Error,
                related: &reached,
                message: "this rule overlaps another of the same priority that acts differently, \
                          so the winner is undefined",
            };
            self.report_except(anomaly, &higher_cubes);
        }
        Ok(harmless)
    }

    /// Reports the rules that take some of this rule's packets and act differently.
    fn report_partial_shadowing(&mut self, harmless_ties: Vec<RuleId>) {
        let mut narrower = Vec::new();
        let mut overlapping = Vec::new();
        for other in self.earlier_and_different(self.higher) {
            if self.is_covered_by(other) {
                continue;
            }
            if is_inside(self.context.switch.rule(other), self.rule) {
                narrower.push(other);
            } else {
                overlapping.push(other);
            }
        }
        overlapping.extend(harmless_ties);
        self.report_pairs(Kind::Generalization, &narrower, "narrower rule");
        self.report_pairs(Kind::Correlation, &overlapping, "partly overlapping rule");
    }

    /// Reports one note for several pairs of rules. If notes are only counted, each pair counts.
    fn report_pairs(&mut self, kind: Kind, others: &[RuleId], noun: &str) {
        if others.is_empty() {
            return;
        }
        if !self.context.filter.lists(kind, Severity::Note) {
            self.result.count_unlisted(kind, others.len());
            return;
        }
        let others_text = count(others.len(), noun);
        self.report(DraftFinding {
            kind,
            severity: Severity::Note,
            related: others,
            message: &format!("this rule loses packets to {others_text} with different actions"),
        });
    }

    /// Reports this rule if higher rules take all its packets.
    fn report_if_dead(&mut self) -> Result<RuleStatus, Exhausted> {
        let Some(mut winners) = self.rules_that_take_all()? else {
            return Ok(RuleStatus::Live);
        };
        winners.sort_by_key(|&other| !self.differs_from(other));
        let mut similarity = Similarity::Same;
        for &other in &winners {
            similarity = similarity.and(self.similarity(other));
        }
        let is_one_rule = winners.len() == 1;
        let (kind, severity) = match (similarity == Similarity::Different, is_one_rule) {
            (true, true) => (Kind::Shadowing, Severity::Error),
            (true, false) => (Kind::TotalShadowing, Severity::Error),
            (false, true) => (Kind::Redundancy, Severity::Warning),
            (false, false) => (Kind::TotalRedundancy, Severity::Warning),
        };
        let who = if is_one_rule {
            "a higher rule takes"
        } else {
            "higher rules together take"
        };
        let actions = match similarity {
            Similarity::Different => "different actions",
            Similarity::Unsure => "actions that ofprobe cannot compare",
            Similarity::Same => "the same effect",
        };
        self.report(DraftFinding {
            kind,
            severity,
            related: &winners,
            message: &format!("this rule is never used: {who} all its packets, with {actions}"),
        });
        Ok(RuleStatus::Useless)
    }

    /// Returns the higher rules that take this rule's packets, or `None` if they leave it some.
    fn rules_that_take_all(&mut self) -> Result<Option<Vec<RuleId>>, Exhausted> {
        if let Some(&cover) = self.higher.iter().find(|&&other| self.is_covered_by(other)) {
            return Ok(Some(vec![cover]));
        }
        let impossible: Vec<&Cube> = shape::IMPOSSIBLE.iter().collect();
        let mut excluded = self.cubes(self.higher);
        excluded.extend(&impossible);
        let cube = self.rule.cube();
        // If no real packet fits the match at all, the higher rules are not to blame.
        if self.has_packet(cube, &excluded)? || !self.has_packet(cube, &impossible)? {
            return Ok(None);
        }
        let mut winners = Vec::new();
        let search = self.find_winners(self.higher, impossible, |_| true, &mut winners);
        // Running out of budget is an error only if no winner that acts differently was found.
        if !winners.iter().any(|&other| self.differs_from(other)) {
            search?;
        }
        Ok(Some(winners))
    }

    /// Reports this rule if, without it, other rules would do the same with all its packets.
    fn report_if_removable(&mut self) -> Result<RuleStatus, Exhausted> {
        // A controller puts its LLDP rule above whatever its applications may add later.
        if self.rule.is_link_discovery() {
            return Ok(RuleStatus::Live);
        }
        let candidates = [self.equal, self.lower].concat();
        if !candidates.iter().any(|&other| self.acts_like(other)) {
            return Ok(RuleStatus::Live);
        }
        // The rule is needed if some of its packets match no other rule.
        let all_others = self.cubes(&[&candidates[..], self.higher].concat());
        if self.has_packet(self.rule.cube(), &all_others)? {
            return Ok(RuleStatus::Live);
        }
        let equivalence = self.context.equivalence;
        let id = self.id;
        let mut replacements = Vec::new();
        let all_act_alike = self.find_winners(
            &candidates,
            self.cubes(self.higher),
            |other| equivalence.of(id, other) == Similarity::Same,
            &mut replacements,
        )?;
        if !all_act_alike {
            return Ok(RuleStatus::Live);
        }
        let cover = candidates
            .iter()
            .find(|&&other| self.is_covered_by(other) && self.acts_like(other));
        self.report(match cover {
            Some(cover) => DraftFinding {
                kind: Kind::Redundancy,
                severity: Severity::Warning,
                related: std::slice::from_ref(cover),
                message: "removing this rule changes nothing: a wider rule does the same",
            },
            None => DraftFinding {
                kind: Kind::TotalRedundancy,
                severity: Severity::Warning,
                related: &replacements,
                message: "removing this rule changes nothing: other rules together do the same",
            },
        });
        Ok(RuleStatus::Useless)
    }

    /// Reports this rule if several lower rules together cover it, and some act differently.
    fn report_if_inside_several_lower_rules(&mut self) -> Result<(), Exhausted> {
        let lower = self.lower;
        if lower.iter().any(|&other| self.is_covered_by(other))
            || !lower.iter().any(|&other| self.differs_from(other))
            || self.has_packet(self.rule.cube(), &self.cubes(lower))?
        {
            return Ok(());
        }
        let lower_text = count(lower.len(), "lower rule");
        self.report(DraftFinding {
            kind: Kind::TotalGeneralization,
            severity: Severity::Note,
            related: lower,
            message: &format!("this rule is an exception to {lower_text} that together cover it"),
        });
        Ok(())
    }

    /// Adds to `winners` each of `candidates` that would take some of this rule's packets, apart
    /// from the packets in `taken`. Stops and returns false at a winner that `is_acceptable`
    /// rejects.
    fn find_winners(
        &mut self,
        candidates: &[RuleId],
        mut taken: Vec<&'a Cube>,
        is_acceptable: impl Fn(RuleId) -> bool,
        winners: &mut Vec<RuleId>,
    ) -> Result<bool, Exhausted> {
        let switch = self.context.switch;
        // Any rule of one priority may win a packet, so they do not exclude each other.
        let levels = candidates
            .chunk_by(|&a, &b| switch.rule(a).key.priority == switch.rule(b).key.priority);
        for level in levels {
            for &other in level {
                if self.has_packet(&self.shared(other), &taken)? {
                    if !is_acceptable(other) {
                        return Ok(false);
                    }
                    winners.push(other);
                }
            }
            if level.iter().any(|&other| self.is_covered_by(other)) {
                break;
            }
            taken.extend(self.cubes(level));
        }
        Ok(true)
    }

    /// Returns those of `rules` that come before this rule in the table, share packets with it,
    /// and act differently. So each pair is reported once, under its later rule.
    fn earlier_and_different(&self, rules: &[RuleId]) -> Vec<RuleId> {
        let mut found = Vec::new();
        for &other in rules {
            if other < self.id
                && surely_overlap(self.rule, self.context.switch.rule(other))
                && self.differs_from(other)
            {
                found.push(other);
            }
        }
        found
    }

    fn similarity(&self, other: RuleId) -> Similarity {
        self.context.equivalence.of(self.id, other)
    }

    fn acts_like(&self, other: RuleId) -> bool {
        self.similarity(other) == Similarity::Same
    }

    fn differs_from(&self, other: RuleId) -> bool {
        self.similarity(other) == Similarity::Different
    }

    fn is_covered_by(&self, other: RuleId) -> bool {
        is_inside(self.rule, self.context.switch.rule(other))
    }

    fn shared(&self, other: RuleId) -> Cube {
        shared_packets(self.rule, self.context.switch.rule(other))
    }

    /// Returns the cubes of `rules`. A rule with an unmodelled condition that this rule lacks is
    /// left out, because it may match none of this rule's packets.
    fn cubes(&self, rules: &[RuleId]) -> Vec<&'a Cube> {
        let switch = self.context.switch;
        rules
            .iter()
            .map(|&id| switch.rule(id))
            .filter(|other| has_unmodelled_conditions_of(self.rule, other))
            .map(Rule::cube)
            .collect()
    }

    /// Whether some packet of `inside` is in none of `outside`.
    fn has_packet(&mut self, inside: &Cube, outside: &[&Cube]) -> Result<bool, Exhausted> {
        let found = witness(
            inside,
            outside.iter().copied(),
            &shape::ORDINARY,
            self.budget,
        )?;
        Ok(found.is_some())
    }

    fn report(&mut self, anomaly: DraftFinding) {
        self.report_except(anomaly, &[]);
    }

    /// Adds a finding, or only counts it. Its traffic leaves out the packets in `excluded`.
    fn report_except(&mut self, anomaly: DraftFinding, excluded: &[&Cube]) {
        let SwitchContext {
            builder,
            switch,
            filter,
            ..
        } = self.context;
        if !filter.lists(anomaly.kind, anomaly.severity) {
            self.result.count_unlisted(anomaly.kind, 1);
            return;
        }
        let first = anomaly.related.first().copied();
        let effect = match first {
            Some(winner) if anomaly.severity == Severity::Error => {
                effect_of_losing(self.rule, switch.rule(winner))
            }
            _ => Effect::None,
        };
        let traffic = Region {
            inside: match first {
                Some(other) if anomaly.kind != Kind::TotalRedundancy => self.shared(other),
                _ => self.rule.cube().clone(),
            },
            outside: excluded.iter().copied().map(Cow::Borrowed).collect(),
        };
        let problem = RuleProblem {
            kind: anomaly.kind,
            severity: anomaly.severity,
            effect,
            rule: (switch.dpid, self.id),
            related: anomaly
                .related
                .iter()
                .map(|&id| (switch.dpid, id))
                .collect(),
            message: anomaly.message.into(),
        };
        let mut finding = builder.in_table(problem, self.rule.key.table, &traffic);
        if let Some(other) = first
            && self.differs_from(other)
        {
            let printer = Printer::of(switch);
            finding.expected = printer.instructions(&self.rule.instructions);
            finding.observed = printer.instructions(&switch.rule(other).instructions);
            finding.observed += &self.compare_outputs(other).unwrap_or_default();
        }
        self.result.findings.push(finding);
    }

    /// If this rule and another share some output ports, says which they share and which not.
    fn compare_outputs(&self, other: RuleId) -> Option<String> {
        let SwitchContext {
            switch,
            equivalence,
            ..
        } = self.context;
        let ours = equivalence.outputs(self.id)?;
        let theirs = equivalence.outputs(other)?;
        if ours.is_disjoint(theirs) {
            return None;
        }
        let same = list_ports(switch, ours.intersection(theirs));
        let different = list_ports(switch, ours.symmetric_difference(theirs));
        Some(format!(
            " (they agree on port {same}, and differ on {different})"
        ))
    }
}

fn list_ports<'p>(switch: &Switch, ports: impl Iterator<Item = &'p PortNo>) -> String {
    let names: Vec<String> = ports.map(|&port| Printer::of(switch).port(port)).collect();
    names.join(",")
}
