//! Finds pairs of rules that one rule could replace.
//!
//! The two rules must act alike, and their matches must differ in the value of exactly one bit.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rayon::prelude::*;

use super::rule_check::SwitchContext;
use crate::analysis::Similarity;
use crate::check::CheckResult;
use crate::diagnose::Effect;
use crate::finding::{Finding, Kind, RuleProblem, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{RuleId, Switch, TableId};

/// The most rules between a pair that are examined. A pair with more is not reported.
const MAX_BETWEEN: usize = 64;

type RulesByMatch<'a> = HashMap<(TableId, &'a Cube), Vec<RuleId>>;

struct Pair {
    higher: RuleId,
    lower: RuleId,
    /// The match of the rule that could replace both.
    merged: Cube,
}

pub(super) fn check(context: SwitchContext) -> CheckResult {
    let switch = context.switch;
    let mut by_match = RulesByMatch::default();
    for (id, rule) in switch.rules_with_ids() {
        if rule.takes_all_it_matches() {
            by_match
                .entry((rule.key.table, rule.cube()))
                .or_default()
                .push(id);
        }
    }
    let pairs: Vec<Pair> = (0..switch.rules().len())
        .into_par_iter()
        .flat_map_iter(|index| pairs_with_higher_partners(context, &by_match, RuleId(index)))
        .collect();

    let mut result = CheckResult::default();
    if context.filter.lists(Kind::Mergeable, Severity::Note) {
        result.findings = pairs
            .into_iter()
            .map(|pair| finding(context, pair))
            .collect();
    } else {
        result.count_unlisted(Kind::Mergeable, pairs.len());
    }
    result
}

fn pairs_with_higher_partners(
    context: SwitchContext,
    by_match: &RulesByMatch,
    lower: RuleId,
) -> Vec<Pair> {
    let rule = context.switch.rule(lower);
    let mut pairs = Vec::new();
    if !rule.takes_all_it_matches() {
        return pairs;
    }
    for (other_half, merged) in rule.cube().siblings() {
        let Some(candidates) = by_match.get(&(rule.key.table, &other_half)) else {
            continue;
        };
        for &higher in candidates {
            if higher < lower
                && context.equivalence.within(higher, lower, &merged) == Similarity::Same
                && can_become_adjacent(context.switch, higher, lower)
            {
                pairs.push(Pair {
                    higher,
                    lower,
                    merged: merged.clone(),
                });
            }
        }
    }
    pairs
}

/// Whether the table can be reordered so that two rules are adjacent, without a change in what it
/// does. Only rules that do not overlap may swap places. So the answer is no if a series of
/// overlapping rules leads down from `higher` to `lower`.
fn can_become_adjacent(switch: &Switch, higher: RuleId, lower: RuleId) -> bool {
    let lowest_priority = switch.rule(lower).key.priority;
    if switch.rule(higher).key.priority <= lowest_priority {
        return true;
    }
    let mut seen = BTreeSet::new();
    let mut pending = vec![higher];
    while let Some(id) = pending.pop() {
        let rule = switch.rule(id);
        for next in switch.overlapping(rule.key.table, rule.cube()) {
            let priority = switch.rule(next).key.priority;
            if priority >= rule.key.priority {
                continue;
            }
            if next == lower || seen.len() > MAX_BETWEEN {
                return false;
            }
            if priority > lowest_priority && seen.insert(next) {
                pending.push(next);
            }
        }
    }
    true
}

fn finding(context: SwitchContext, pair: Pair) -> Finding {
    let switch = context.switch;
    let merged = Printer::of(switch).matches(&pair.merged.clone().into());
    let problem = RuleProblem {
        kind: Kind::Mergeable,
        severity: Severity::Note,
        effect: Effect::None,
        rule: (switch.dpid, pair.lower),
        related: vec![(switch.dpid, pair.higher)],
        message: format!("one rule could replace these two: {merged}"),
    };
    let table = switch.rule(pair.lower).key.table;
    context
        .builder
        .in_table(problem, table, &Region::from(pair.merged))
}
