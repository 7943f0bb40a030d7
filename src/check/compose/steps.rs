//! Evaluates a composition one operator at a time, and checks each step.

use std::collections::{BTreeMap, BTreeSet};

use super::policy::{EntryPair, Policy, PolicyEntry};
use crate::analysis::example;
use crate::check::{CheckResult, FindingFilter, table};
use crate::diagnose::Effect;
use crate::error::Result;
use crate::finding::{Commands, Finding, FindingBuilder, Kind, RuleProblem, Severity};
use crate::formats::expression::{Expression, Operator};
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{Dpid, Network, Rule, RuleRef, TableId};

/// Composes policies, and returns the findings and the composed table. Each policy file is a switch
/// of `files`, whose datapath id is the file's number in `expression`.
pub(crate) fn compose(
    files: &Network,
    expression: &Expression,
    filter: &FindingFilter,
) -> Result<(CheckResult, Vec<Rule>)> {
    let no_commands = Commands::default();
    let builder = FindingBuilder::new(files, &no_commands);
    let mut composer = Composer {
        builder,
        findings: BTreeMap::new(),
    };
    let policy = composer.evaluate(expression)?;

    let mut result = CheckResult::default();
    for file in files.switches.values() {
        result.merge(table::check(builder, file, filter).result);
    }
    result.findings.extend(composer.findings.into_values());
    result.remove_commands();
    Ok((filter.apply(result), policy.rules()))
}

struct Composer<'a> {
    builder: FindingBuilder<'a>,
    /// A rule gets at most one finding of each kind.
    findings: BTreeMap<(Kind, RuleRef), Finding>,
}

impl Composer<'_> {
    fn evaluate(&mut self, expression: &Expression) -> Result<Policy> {
        let (operator, operands) = match expression {
            Expression::File(number) => {
                return Policy::of(&self.builder.network.switches[&Dpid(*number as u64)]);
            }
            Expression::Of(operator, operands) => (operator, operands),
        };
        let left = self.evaluate(&operands[0])?;
        let right = self.evaluate(&operands[1])?;
        match operator {
            Operator::Parallel => {
                let composed = left.parallel(&right)?;
                for pair in left.pairs(&right) {
                    self.check_parallel_entries(&left, &right, pair);
                }
                Ok(composed)
            }
            Operator::Sequential => {
                let composed = left.then(&right)?;
                for &rule in right.sources().difference(&composed.sources()) {
                    self.report_unreached(&left, rule);
                }
                Ok(composed)
            }
            Operator::Override => {
                let composed = left.overriding(&right)?;
                for &rule in right.sources().difference(&composed.sources()) {
                    self.report_overridden(&left, &right, rule);
                }
                Ok(composed)
            }
        }
    }

    /// Reports traffic that only one side of `left + right` has a rule for, or that one side drops
    /// and the other forwards.
    fn check_parallel_entries(&mut self, left: &Policy, right: &Policy, pair: EntryPair) {
        let Some(problem) = parallel_problem(pair.left, pair.right)
            .or_else(|| parallel_problem(pair.right, pair.left))
        else {
            return;
        };
        if self.findings.contains_key(&(problem.kind, problem.rule)) {
            return;
        }
        let mut outside = left.cubes_before(pair.left, &pair.shared);
        outside.extend(right.cubes_before(pair.right, &pair.shared));
        let traffic = Region {
            inside: pair.shared,
            outside,
        };
        if example(&traffic).is_some() {
            self.report(problem, &traffic);
        }
    }

    /// Reports a rule after `>>` to which the policy `first` passes no packet.
    fn report_unreached(&mut self, first: &Policy, rule: RuleRef) {
        let unreached = self.builder.network.rule(rule);
        let packets = unreached.cube();
        let mut causes = first.entries_handling(packets);
        causes.retain(|entry| passes_nothing_unchanged(entry));
        let (severity, reason) = if causes.is_empty() || *packets == Cube::default() {
            (Severity::Warning, "passes on none of its packets")
        } else {
            (Severity::Error, "rewrites or drops its packets")
        };
        let problem = RuleProblem {
            kind: Kind::FunctionConflict,
            severity,
            effect: if unreached.drops() {
                Effect::Leak
            } else {
                Effect::Drop
            },
            rule,
            related: sources_of(&causes),
            message: format!("this rule is never used: the policy before `>>` {reason}"),
        };
        self.report(problem, &Region::from(packets.clone()));
    }

    /// Reports a rule of `fallback` if `first` takes all its packets in `first |> fallback`.
    fn report_overridden(&mut self, first: &Policy, fallback: &Policy, rule: RuleRef) {
        let overridden: Vec<&PolicyEntry> = fallback
            .entries
            .iter()
            .filter(|entry| entry.sources.contains(&rule))
            .collect();
        let mut winners: Vec<&PolicyEntry> = overridden
            .iter()
            .flat_map(|entry| first.entries_handling(&entry.cube))
            .collect();
        let cover = winners.iter().copied().find(|winner| {
            overridden
                .iter()
                .all(|entry| winner.cube.covers(&entry.cube))
        });
        if let Some(cover) = cover {
            winners = vec![cover];
        }
        let acts_alike = winners
            .iter()
            .all(|winner| overridden.iter().all(|entry| entry.copies == winner.copies));
        let kind = match (acts_alike, cover) {
            (true, Some(_)) => Kind::Redundancy,
            (true, None) => Kind::TotalRedundancy,
            (false, Some(_)) => Kind::Shadowing,
            (false, None) => Kind::TotalShadowing,
        };
        let problem = RuleProblem {
            kind,
            severity: if acts_alike {
                Severity::Warning
            } else {
                Severity::Error
            },
            effect: if acts_alike {
                Effect::None
            } else {
                Effect::Detour
            },
            rule,
            related: sources_of(&winners),
            message: "this rule is never used: the policy before `|>` takes all its packets".into(),
        };
        let packets = self.builder.network.rule(rule).cube();
        self.report(problem, &Region::from(packets.clone()));
    }

    fn report(&mut self, problem: RuleProblem, traffic: &Region) {
        self.findings
            .entry((problem.kind, problem.rule))
            .or_insert_with(|| self.builder.in_table(problem, TableId::FIRST, traffic));
    }
}

/// Returns the problem of `entry`, if it runs in parallel with `other` on the same packets.
fn parallel_problem(entry: &PolicyEntry, other: &PolicyEntry) -> Option<RuleProblem> {
    if entry.has_rule() && !other.has_rule() {
        Some(RuleProblem {
            kind: Kind::OneSided,
            severity: Severity::Warning,
            effect: Effect::None,
            rule: *entry.sources.last()?,
            related: sources_of(&[other]),
            message: "this rule handles traffic that the other side of `+` has no rule for".into(),
        })
    } else if entry.drops() && !other.drops() {
        Some(RuleProblem {
            kind: Kind::Contradiction,
            severity: Severity::Error,
            effect: Effect::Leak,
            rule: *entry.sources.last()?,
            related: sources_of(&[other]),
            message: "this rule drops traffic that the other side of `+` forwards".into(),
        })
    } else {
        None
    }
}

/// Whether an entry drops its packets, or writes to every copy of them.
fn passes_nothing_unchanged(entry: &PolicyEntry) -> bool {
    entry
        .copies
        .iter()
        .flatten()
        .all(|copy| copy.writes != Cube::default())
}

/// Returns the rules from which some entries were made, each once and in order.
fn sources_of(entries: &[&PolicyEntry]) -> Vec<RuleRef> {
    let rules: BTreeSet<RuleRef> = entries
        .iter()
        .flat_map(|entry| &entry.sources)
        .copied()
        .collect();
    rules.into_iter().collect()
}
