//! Pairs of rules that one rule could replace.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rayon::prelude::*;

use super::scribe::Scribe;
use super::{CheckResult, FindingFilter};
use crate::analysis::{Equivalence, Similarity};
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{Rule, RuleId, Switch, TableId};

/// How many rules between a pair are looked at before it is given up.
const MAX_BETWEEN: usize = 64;

pub(super) fn check(
    scribe: Scribe,
    switch: &Switch,
    equivalence: &Equivalence,
    filter: &FindingFilter,
) -> CheckResult {
    let mut places: HashMap<(TableId, &Cube), Vec<RuleId>> = HashMap::default();
    for (id, rule) in switch
        .rules_with_ids()
        .filter(|(_, rule)| rule.takes_all_it_matches())
    {
        places
            .entry((rule.key.table, rule.cube()))
            .or_default()
            .push(id);
    }
    let partners = |(id, rule): (RuleId, &Rule)| {
        let mut pairs = Vec::new();
        for (sibling, merged) in rule
            .cube()
            .siblings()
            .filter(|_| rule.takes_all_it_matches())
        {
            for &higher in places
                .get(&(rule.key.table, &sibling))
                .into_iter()
                .flatten()
                .filter(|&&other| other < id)
            {
                if equivalence.within(higher, id, &merged) == Similarity::Same
                    && can_meet(switch, higher, id)
                {
                    pairs.push((id, higher, merged.clone()));
                }
            }
        }
        pairs
    };
    let pairs: Vec<_> = (0..switch.rules().len())
        .into_par_iter()
        .map(RuleId)
        .zip(switch.rules())
        .flat_map_iter(partners)
        .collect();
    if !filter.lists(Kind::Mergeable, Severity::Note) {
        return CheckResult {
            unlisted: [(Kind::Mergeable, pairs.len())].into(),
            ..CheckResult::default()
        };
    }
    let finding = |(id, higher, inside): (RuleId, RuleId, Cube)| {
        let message = format!(
            "one rule could replace these two: {}",
            Printer::of(switch).matches(&inside.clone().into())
        );
        let finding = scribe.about(
            (Kind::Mergeable, Severity::Note, Effect::None),
            (switch.dpid, id),
            [(switch.dpid, higher)],
            message,
        );
        scribe.at_table(
            finding,
            switch,
            switch.rule(id).key.table,
            &Region {
                inside,
                outside: Vec::new(),
            },
        )
    };
    CheckResult {
        findings: pairs.into_iter().map(finding).collect(),
        ..CheckResult::default()
    }
}

/// Whether swaps of rules that do not overlap can make two adjacent: no chain of overlaps leads
/// from the higher down to the lower.
fn can_meet(switch: &Switch, higher: RuleId, lower: RuleId) -> bool {
    let priority = |id| switch.rule(id).key.priority;
    let (mut seen, mut pending) = (BTreeSet::new(), vec![higher]);
    while let Some(at) = pending.pop().filter(|_| priority(higher) > priority(lower)) {
        let overlapping = switch.overlapping(switch.rule(at).key.table, switch.rule(at).cube());
        for next in overlapping
            .into_iter()
            .filter(|&next| priority(next) < priority(at))
        {
            if next == lower || seen.len() > MAX_BETWEEN {
                return false;
            }
            pending.extend((priority(next) > priority(lower) && seen.insert(next)).then_some(next));
        }
    }
    true
}
