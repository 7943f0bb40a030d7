//! Collects the conflicts along paths, and builds one finding for each.

use std::collections::{BTreeMap, BTreeSet};

use super::ownership::Ownership;
use crate::analysis::Ending;
use crate::check::CheckResult;
use crate::check::network::TrafficPath;
use crate::diagnose::Effect;
use crate::finding::{Finding, FindingBuilder, Kind, RuleProblem, Severity};
use crate::model::{Applications, Owner, RuleRef};

/// What a culprit does to a victim's traffic.
#[derive(Clone, Copy)]
pub(super) struct Harm {
    pub kind: Kind,
    pub severity: Severity,
    pub effect: Effect,
    /// The message after "this rule of APPLICATION". `{victim}` stands for the victim's name.
    pub text: &'static str,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ConflictKey {
    kind: Kind,
    victim: Owner,
    culprit: RuleRef,
}

struct Example {
    /// The number of rules on the path that the finding shows.
    path_length: usize,
    finding: Finding,
}

/// The conflicts found so far. Many paths can show the same conflict. The longest is kept, because
/// it shows the most rules that are involved.
pub(super) struct ConflictSet<'a> {
    builder: FindingBuilder<'a>,
    pub ownership: Ownership<'a>,
    examples: BTreeMap<ConflictKey, Example>,
    /// False if some traffic was not followed because a search stopped at its limit.
    pub is_complete: bool,
}

impl<'a> ConflictSet<'a> {
    pub fn new(builder: FindingBuilder<'a>, applications: &'a Applications) -> ConflictSet<'a> {
        ConflictSet {
            builder,
            ownership: Ownership {
                network: builder.network,
                applications,
            },
            examples: BTreeMap::new(),
            is_complete: true,
        }
    }

    /// Records that the rule `culprit` harms the traffic of `victim` on a path.
    pub fn record(&mut self, harm: Harm, victim: Owner, culprit: RuleRef, path: TrafficPath) {
        let key = ConflictKey {
            kind: harm.kind,
            victim,
            culprit,
        };
        let path_length = path.chain.rules().count();
        if self
            .examples
            .get(&key)
            .is_none_or(|known| path_length > known.path_length)
        {
            let finding = self.finding(harm, victim, culprit, path);
            self.examples.insert(
                key,
                Example {
                    path_length,
                    finding,
                },
            );
        }
    }

    /// Adds the conflicts of another set. Of two equally long paths, that of `other` is kept.
    pub fn merge(&mut self, other: ConflictSet) {
        self.is_complete &= other.is_complete;
        for (key, example) in other.examples {
            if self
                .examples
                .get(&key)
                .is_none_or(|known| example.path_length >= known.path_length)
            {
                self.examples.insert(key, example);
            }
        }
    }

    pub fn into_result(self) -> CheckResult {
        let mut result = CheckResult::default();
        result
            .findings
            .extend(self.examples.into_values().map(|example| example.finding));
        if !self.is_complete {
            result.record_limit("conflicts between applications", Severity::Error);
        }
        result
    }

    fn finding(&self, harm: Harm, victim: Owner, culprit: RuleRef, path: TrafficPath) -> Finding {
        let applications = self.ownership.applications;
        let text = harm.text.replace("{victim}", &applications.name(victim));
        let message = match self.ownership.owner(culprit) {
            Some(owner) => format!("this rule of {} {text}", applications.name(owner)),
            None => format!("this rule {text}"),
        };
        let mut seen = BTreeSet::new();
        let problem = RuleProblem {
            kind: harm.kind,
            severity: harm.severity,
            effect: harm.effect,
            rule: culprit,
            related: path
                .chain
                .rules()
                .filter(|&rule| seen.insert(rule))
                .collect(),
            message,
        };
        let mut finding = self.builder.on_path(problem, path.trace, path.region);
        finding.applications = self.names_on_path(victim, path);
        if harm.effect == Effect::Loop
            && let Ending::Looped(start) = path.chain.ending
        {
            let cycle: Vec<_> = path.chain.hops[start..]
                .iter()
                .map(|hop| hop.entry)
                .collect();
            self.builder.set_effect(&mut finding, Effect::Loop, &cycle);
        }
        finding
    }

    /// Returns the names of the victim, and then of the other applications with rules on a path.
    fn names_on_path(&self, victim: Owner, path: TrafficPath) -> Vec<String> {
        let mut others: BTreeSet<Owner> = path
            .chain
            .rules()
            .filter_map(|rule| self.ownership.owner(rule))
            .collect();
        others.remove(&victim);
        let owners = [victim].into_iter().chain(others);
        owners
            .map(|owner| self.ownership.applications.name(owner))
            .collect()
    }
}
