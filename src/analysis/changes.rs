//! The rules and groups in which two versions of a switch differ.

use std::collections::BTreeSet;

use super::action_compare::{self, Similarity};
use crate::model::{Action, Rule, RuleId, Switch};

/// One difference between an old and a new version of a switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// Only the old switch has this rule.
    Removed(RuleId),
    /// Only the new switch has this rule.
    Added(RuleId),
    /// Both switches have the rule, with different instructions.
    Altered {
        old: RuleId,
        new: RuleId,
        /// False if only an unmodelled action differs, which may be a matter of spelling.
        is_certain: bool,
    },
    /// The group with this id was added, removed or altered.
    Group(u32),
}

impl Change {
    /// Returns the rules of the old switch that this change concerns.
    pub fn old_rules(self, old: &Switch) -> Vec<RuleId> {
        match self {
            Change::Removed(id) | Change::Altered { old: id, .. } => vec![id],
            Change::Added(_) => Vec::new(),
            Change::Group(group) => rules_using_group(old, group),
        }
    }

    /// Returns the rules of the new switch that this change concerns.
    pub fn new_rules(self, new: &Switch) -> Vec<RuleId> {
        match self {
            Change::Added(id) | Change::Altered { new: id, .. } => vec![id],
            Change::Removed(_) => Vec::new(),
            Change::Group(group) => rules_using_group(new, group),
        }
    }
}

/// Lists the differences: removed and altered rules first, then added rules, then groups.
pub(crate) fn changes(old: &Switch, new: &Switch) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut added = Vec::new();
    for pair in old.pair_with(new) {
        match pair {
            (Some(old_id), Some(new_id)) => changes.extend(alteration(old, old_id, new, new_id)),
            (Some(old_id), None) => changes.push(Change::Removed(old_id)),
            (None, Some(new_id)) => added.push(Change::Added(new_id)),
            (None, None) => {}
        }
    }
    changes.append(&mut added);

    let groups: BTreeSet<u32> = old
        .groups
        .keys()
        .chain(new.groups.keys())
        .copied()
        .collect();
    for id in groups {
        let is_same = match (old.groups.get(&id), new.groups.get(&id)) {
            (Some(a), Some(b)) => action_compare::of_groups(a, b) == Similarity::Same,
            _ => false,
        };
        if !is_same {
            changes.push(Change::Group(id));
        }
    }
    changes
}

/// Compares the two versions of one rule.
fn alteration(old: &Switch, old_id: RuleId, new: &Switch, new_id: RuleId) -> Option<Change> {
    let similarity = action_compare::of_instructions(
        &old.rule(old_id).instructions,
        &new.rule(new_id).instructions,
    );
    if similarity == Similarity::Same {
        return None;
    }
    Some(Change::Altered {
        old: old_id,
        new: new_id,
        is_certain: similarity == Similarity::Different,
    })
}

/// Returns, in order, the rules of `switch` that overlap any of the [`changed_rules`].
pub(crate) fn affected(
    switch: &Switch,
    changes: &[Change],
    [old, new]: [&Switch; 2],
) -> Vec<RuleId> {
    let mut is_affected = vec![false; switch.rules().len()];
    for rule in changed_rules(changes, old, new) {
        for id in switch.overlapping(rule.key.table, rule.cube()) {
            is_affected[id.index()] = true;
        }
    }
    switch
        .rule_ids()
        .filter(|id| is_affected[id.index()])
        .collect()
}

/// Returns the rules of both versions that the changes concern.
pub(crate) fn changed_rules<'a>(
    changes: &[Change],
    old: &'a Switch,
    new: &'a Switch,
) -> Vec<&'a Rule> {
    let mut rules = Vec::new();
    for change in changes {
        rules.extend(change.old_rules(old).into_iter().map(|id| old.rule(id)));
        rules.extend(change.new_rules(new).into_iter().map(|id| new.rule(id)));
    }
    rules
}

/// Returns the rules that send packets to a group, directly or through other groups.
fn rules_using_group(switch: &Switch, group: u32) -> Vec<RuleId> {
    let mut groups = BTreeSet::from([group]);
    while let Some(id) = another_group_using(switch, &groups) {
        groups.insert(id);
    }
    switch
        .rules_with_ids()
        .filter(|(_, rule)| uses_any(rule.instructions.actions(), &groups))
        .map(|(id, _)| id)
        .collect()
}

/// Finds a group that sends packets to one of `groups`, and is not yet among them.
fn another_group_using(switch: &Switch, groups: &BTreeSet<u32>) -> Option<u32> {
    for (&id, group) in &switch.groups {
        let actions = group.buckets.iter().flat_map(|bucket| &bucket.actions);
        if !groups.contains(&id) && uses_any(actions, groups) {
            return Some(id);
        }
    }
    None
}

fn uses_any<'a>(mut actions: impl Iterator<Item = &'a Action>, groups: &BTreeSet<u32>) -> bool {
    actions.any(|action| matches!(action, Action::Group(id) if groups.contains(id)))
}
