//! Checks a composition of policies, step by step.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::policy::{Entry, Policy};
use super::scribe::{Heading, Scribe, example};
use super::{CheckResult, FindingFilter, RuleRef, table};
use crate::diagnose::Effect;
use crate::error::Result;
use crate::finding::{Commands, Finding, Kind, Severity};
use crate::formats::expression::{Expression, Operator};
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{Dpid, Network, Rule, TableId};

/// The findings, and the composed table. Each file is a switch of `files`, whose id is its number.
pub(crate) fn compose(
    files: &Network,
    expression: &Expression,
    filter: &FindingFilter,
) -> Result<(CheckResult, Vec<Rule>)> {
    let commands = Commands {
        sweep: String::new(),
        trace: String::new(),
    };
    let mut composer = Composer {
        scribe: Scribe::new(files, &commands),
        findings: BTreeMap::new(),
    };
    let policy = composer.policy(expression)?;
    let tables = files
        .switches
        .values()
        .map(|file| table::check(composer.scribe, file, filter).0);
    let mut checked = tables.fold(CheckResult::default(), CheckResult::absorb);
    checked.findings.extend(composer.findings.into_values());
    // No network holds these rules yet.
    checked
        .findings
        .iter_mut()
        .for_each(|finding| finding.reproduce.clear());
    Ok((filter.apply(checked), policy.rules()))
}

struct Composer<'a> {
    scribe: Scribe<'a>,
    findings: BTreeMap<(Kind, RuleRef), Finding>,
}

impl Composer<'_> {
    fn policy(&mut self, expression: &Expression) -> Result<Policy> {
        let (operator, operands) = match expression {
            Expression::File(number) => {
                return Policy::of(&self.scribe.network.switches[&Dpid(*number as u64)]);
            }
            Expression::Of(operator, operands) => (operator, operands),
        };
        let (a, b) = (self.policy(&operands[0])?, self.policy(&operands[1])?);
        let both = match operator {
            Operator::Parallel => a.parallel(&b)?,
            Operator::Sequential => a.then(&b)?,
            Operator::Override => a.overriding(&b)?,
        };
        let lost = &b.sources() - &both.sources();
        match operator {
            Operator::Parallel => self.compare(&a, &b),
            Operator::Sequential => lost.into_iter().for_each(|rule| self.cut_off(&a, rule)),
            Operator::Override => lost
                .into_iter()
                .for_each(|rule| self.overridden(&a, &b, rule)),
        }
        Ok(both)
    }

    fn report(
        &mut self,
        heading: Heading,
        rule: RuleRef,
        related: &[&Entry],
        message: &str,
        region: &Region,
    ) {
        let (scribe, related) = (
            self.scribe,
            BTreeSet::from_iter(
                related
                    .iter()
                    .flat_map(|entry| entry.sources.iter().copied()),
            ),
        );
        let finding = || {
            scribe.at_table(
                scribe.about(heading, rule, related, message.into()),
                &scribe.network.switches[&rule.0],
                TableId::FIRST,
                region,
            )
        };
        self.findings
            .entry((heading.0, rule))
            .or_insert_with(finding);
    }

    /// The traffic that only one side handles, and that on which they disagree.
    fn compare(&mut self, left: &Policy, right: &Policy) {
        for (cube, a, b) in left.pairs(right) {
            let (heading, own, other, message) = match (
                a.copies.as_ref().map(BTreeSet::is_empty),
                b.copies.as_ref().map(BTreeSet::is_empty),
            ) {
                (Some(a_drops), Some(b_drops)) if a_drops != b_drops => {
                    let (own, other) = if a_drops { (a, b) } else { (b, a) };
                    (
                        (Kind::Contradiction, Severity::Error, Effect::Leak),
                        own,
                        other,
                        "this rule drops traffic that the other side of `+` forwards",
                    )
                }
                (own, other) if own.is_some() != other.is_some() => {
                    let (own, other) = if own.is_some() { (a, b) } else { (b, a) };
                    (
                        (Kind::OneSided, Severity::Warning, Effect::None),
                        own,
                        other,
                        "the other side of `+` has no rule for traffic of this one",
                    )
                }
                _ => continue,
            };
            let Some(&rule) = own
                .sources
                .last()
                .filter(|&&rule| !self.findings.contains_key(&(heading.0, rule)))
            else {
                continue;
            };
            let region = Region {
                outside: [above(left, a, &cube), above(right, b, &cube)].concat(),
                inside: cube,
            };
            if example(&region).is_some() {
                self.report(heading, rule, &[other], message, &region);
            }
        }
    }

    fn cut_off(&mut self, first: &Policy, rule: RuleRef) {
        let region = Region {
            inside: self.scribe.rule(rule).cube().clone(),
            outside: Vec::new(),
        };
        let mut causes = takers(first, &region.inside);
        causes.retain(|entry| {
            entry
                .copies
                .iter()
                .flatten()
                .all(|copy| copy.writes != Cube::default())
        });
        let effect = if self.scribe.rule(rule).drops() {
            Effect::Leak
        } else {
            Effect::Drop
        };
        let (severity, message) = if causes.is_empty() || region.inside == Cube::default() {
            (
                Severity::Warning,
                "no packet meets this rule: the policy before `>>` passes none on",
            )
        } else {
            (
                Severity::Error,
                "no packet meets this rule: the policy before `>>` has rewritten or dropped them",
            )
        };
        self.report(
            (Kind::FunctionConflict, severity, effect),
            rule,
            &causes,
            message,
            &region,
        );
    }

    fn overridden(&mut self, upper: &Policy, lower: &Policy, rule: RuleRef) {
        let region = Region {
            inside: self.scribe.rule(rule).cube().clone(),
            outside: Vec::new(),
        };
        let own: Vec<&Entry> = lower
            .0
            .iter()
            .filter(|entry| entry.sources.contains(&rule))
            .collect();
        let mut causes: Vec<&Entry> = own
            .iter()
            .flat_map(|entry| takers(upper, &entry.cube))
            .collect();
        let cover = causes
            .iter()
            .copied()
            .find(|cause| own.iter().all(|entry| cause.cube.covers(&entry.cube)));
        causes = cover.map_or(causes, |cover| vec![cover]);
        let is_same = causes
            .iter()
            .all(|cause| own.iter().all(|entry| entry.copies == cause.copies));
        let heading = match (is_same, cover.is_some()) {
            (true, true) => (Kind::Redundancy, Severity::Warning, Effect::None),
            (true, false) => (Kind::TotalRedundancy, Severity::Warning, Effect::None),
            (false, true) => (Kind::Shadowing, Severity::Error, Effect::Detour),
            (false, false) => (Kind::TotalShadowing, Severity::Error, Effect::Detour),
        };
        self.report(
            heading,
            rule,
            &causes,
            "no packet meets this rule: the policy before `|>` takes them all",
            &region,
        );
    }
}

/// The boxes that take packets of `cube` before an entry can.
fn above<'p>(policy: &'p Policy, entry: &Entry, cube: &Cube) -> Vec<Cow<'p, Cube>> {
    let higher = policy
        .0
        .iter()
        .take_while(|other| !std::ptr::eq(*other, entry));
    higher
        .filter(|other| other.cube.overlaps(cube))
        .map(|other| Cow::Borrowed(&other.cube))
        .collect()
}

/// The entries that handle some packet of `cube`.
fn takers<'p>(policy: &'p Policy, cube: &Cube) -> Vec<&'p Entry> {
    let takes = |entry: &&Entry| {
        let region = entry.cube.intersection(cube).map(|inside| Region {
            outside: above(policy, entry, &inside),
            inside,
        });
        entry.copies.is_some() && region.is_some_and(|region| example(&region).is_some())
    };
    policy.0.iter().filter(takes).collect()
}
