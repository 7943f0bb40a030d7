//! How two rules of one table relate to each other.
//!
//! A match may have unmodelled conditions. Such a rule matches an unknown part of its cube, so the
//! functions here say "yes" only where that is certain.

use crate::diagnose::Effect;
use crate::header::Cube;
use crate::model::{Action, Rule};

/// Whether every packet that matches `inner` is sure to match `outer`.
pub(in crate::check) fn is_inside(inner: &Rule, outer: &Rule) -> bool {
    outer.cube().covers(inner.cube()) && has_unmodelled_conditions_of(inner, outer)
}

/// Whether `rule` has every unmodelled condition that `other` has. If so, a packet of `rule`
/// matches `other` exactly when it lies in the cube of `other`.
pub(super) fn has_unmodelled_conditions_of(rule: &Rule, other: &Rule) -> bool {
    let conditions = &rule.key.matches.opaque;
    other
        .key
        .matches
        .opaque
        .iter()
        .all(|condition| conditions.contains(condition))
}

/// Whether two rules whose cubes overlap are sure to share a packet.
pub(in crate::check) fn surely_overlap(a: &Rule, b: &Rule) -> bool {
    has_unmodelled_conditions_of(a, b) || has_unmodelled_conditions_of(b, a)
}

/// Returns the intersection of two rules whose cubes are known to overlap.
pub(in crate::check) fn shared_packets(a: &Rule, b: &Rule) -> Cube {
    a.cube().overwritten_by(b.cube())
}

/// Returns what happens to traffic that is meant for `loser` when `winner`, which acts
/// differently, takes it.
pub(in crate::check) fn effect_of_losing(loser: &Rule, winner: &Rule) -> Effect {
    if winner.drops() {
        Effect::Drop
    } else if loser.drops() {
        Effect::Leak
    } else if actions_except_writes(loser).eq(actions_except_writes(winner))
        && loser.instructions.goto == winner.instructions.goto
    {
        Effect::Rewrite
    } else {
        Effect::Detour
    }
}

fn actions_except_writes(rule: &Rule) -> impl Iterator<Item = &Action> {
    rule.instructions
        .actions()
        .filter(|action| action.write().is_none())
}
