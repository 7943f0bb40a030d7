//! Compares two versions of a switch, by their rules and by what they do to traffic.

use super::behaviour_diff::{BehaviourChange, BehaviourDiff};
use super::changes::{Change, changes};
use crate::formats::ofctl::Selector;
use crate::model::{Rule, Switch};

/// How a new version of a switch differs from an old one.
#[derive(Clone, Debug)]
pub(crate) struct Comparison {
    /// The old switch. It has the new one's ports and ignored rules, so that neither makes a
    /// difference.
    pub old: Switch,
    pub changes: Vec<Change>,
    /// The traffic that the two versions treat differently.
    pub behaviour_changes: Vec<BehaviourChange>,
    /// False if the search for that traffic stopped at its limit.
    pub is_complete: bool,
}

impl Comparison {
    /// Compares two versions. It ignores cookies, timeouts, the controller's own LLDP rule, and
    /// the rules that one of `ignored` covers.
    pub fn of(old: &Switch, new: &Switch, ignored: &[Selector]) -> Comparison {
        let mut old = with_ignored_rules_of(old, new, ignored);
        old.ports = new.ports.clone();
        let changes = changes(&old, new);
        let diff = BehaviourDiff::of(&old, new, &changes);
        Comparison {
            old,
            changes,
            behaviour_changes: diff.changes,
            is_complete: diff.is_complete,
        }
    }
}

/// Returns `old`, with each ignored rule as `new` has it.
fn with_ignored_rules_of(old: &Switch, new: &Switch, ignored: &[Selector]) -> Switch {
    let mut rules: Vec<&Rule> = Vec::new();
    let mut is_changed = false;
    for (old_id, new_id) in old.pair_with(new) {
        let old_rule = old_id.map(|id| old.rule(id));
        let new_rule = new_id.map(|id| new.rule(id));
        // A rule that is ignored for its cookie on one side is the same rule on the other side.
        let mut versions = old_rule.into_iter().chain(new_rule);
        if versions.any(|rule| is_ignored(rule, ignored)) {
            is_changed |= old_rule != new_rule;
            rules.extend(new_rule);
        } else {
            rules.extend(old_rule);
        }
    }
    let mut switch = old.clone();
    if is_changed {
        switch.set_rules(rules.into_iter().cloned().collect());
    }
    switch
}

fn is_ignored(rule: &Rule, ignored: &[Selector]) -> bool {
    rule.is_link_discovery() || ignored.iter().any(|selector| selector.covers(rule))
}
