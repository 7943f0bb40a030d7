//! Finds conflicts in which the culprit harms traffic that a rule of the victim has forwarded.

use super::conflict_set::{ConflictSet, Harm};
use crate::analysis::Ending;
use crate::check::network::TrafficPath;
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::model::{Owner, RuleRef};

const LOOP: Harm = Harm {
    kind: Kind::DownstreamLoop,
    severity: Severity::Error,
    effect: Effect::Loop,
    text: "keeps traffic of {victim} in a loop (DC1)",
};
const DROP: Harm = Harm {
    kind: Kind::DownstreamDrop,
    severity: Severity::Error,
    effect: Effect::Drop,
    text: "drops traffic that {victim} forwarded (DC3)",
};
const REWRITE: Harm = Harm {
    kind: Kind::DownstreamModification,
    severity: Severity::Warning,
    effect: Effect::Rewrite,
    text: "rewrites traffic that {victim} forwarded (DC5)",
};
const SECOND_REWRITE: Harm = Harm {
    kind: Kind::MultiTransform,
    severity: Severity::Warning,
    effect: Effect::Rewrite,
    text: "rewrites traffic that {victim} has rewritten",
};

/// A rule on a path, and its application.
#[derive(Clone, Copy)]
struct OwnedRule {
    rule: RuleRef,
    owner: Owner,
}

/// Records the downstream conflicts on one path.
pub(super) fn examine(conflicts: &mut ConflictSet, path: TrafficPath) {
    let rules = owned_rules(conflicts, path.chain.rules());
    examine_loop(conflicts, path, &rules);
    examine_drop(conflicts, path, &rules);
    examine_rewrites(conflicts, path, &rules);
}

fn owned_rules(conflicts: &ConflictSet, rules: impl Iterator<Item = RuleRef>) -> Vec<OwnedRule> {
    let mut owned = Vec::new();
    for rule in rules {
        if let Some(owner) = conflicts.ownership.owner(rule) {
            owned.push(OwnedRule { rule, owner });
        }
    }
    owned
}

fn owners_except(rules: &[OwnedRule], excluded: Owner) -> impl Iterator<Item = Owner> {
    rules
        .iter()
        .map(|owned| owned.owner)
        .filter(move |&owner| owner != excluded)
}

fn examine_loop(conflicts: &mut ConflictSet, path: TrafficPath, rules: &[OwnedRule]) {
    let Ending::Looped(start) = path.chain.ending else {
        return;
    };
    // No rule of a loop is more to blame than another. Picking the rule and the other owner
    // by their ids is arbitrary, but gives the same conflict wherever traffic enters the loop.
    let in_loop = owned_rules(conflicts, path.chain.rules_from(start));
    let Some(culprit) = in_loop.iter().max_by_key(|owned| owned.rule) else {
        return;
    };
    let victim_in_loop = owners_except(&in_loop, culprit.owner).min();
    let first_on_path = owners_except(rules, culprit.owner).next();
    if let Some(victim) = victim_in_loop.or(first_on_path) {
        conflicts.record(LOOP, victim, culprit.rule, path);
    }
}

fn examine_drop(conflicts: &mut ConflictSet, path: TrafficPath, rules: &[OwnedRule]) {
    let ownership = conflicts.ownership;
    if let Some(culprit) = ownership.unintended_drop(path.chain)
        && let Some(owner) = ownership.owner(culprit)
    {
        for victim in owners_except(rules, owner) {
            conflicts.record(DROP, victim, culprit, path);
        }
    }
}

fn examine_rewrites(conflicts: &mut ConflictSet, path: TrafficPath, rules: &[OwnedRule]) {
    let ownership = conflicts.ownership;
    let is_lost = matches!(
        path.chain.ending,
        Ending::Looped(_) | Ending::Dropped | Ending::DeadPort(_)
    );
    let last_rule = path.chain.rules().next_back();
    for (index, culprit) in rules.iter().enumerate() {
        if !ownership.rewrites(culprit.rule) {
            continue;
        }
        let earlier = &rules[..index];
        // Lost traffic is reported as a loop or a drop, and no rule sees the last rule's rewrite.
        if !is_lost && last_rule != Some(culprit.rule) {
            for victim in owners_except(earlier, culprit.owner) {
                conflicts.record(REWRITE, victim, culprit.rule, path);
            }
        }
        let earlier_rewrite = earlier
            .iter()
            .rfind(|other| other.owner != culprit.owner && ownership.rewrites(other.rule));
        if let Some(other) = earlier_rewrite {
            conflicts.record(SECOND_REWRITE, other.owner, culprit.rule, path);
        }
    }
}
