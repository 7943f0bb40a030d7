//! The rules and groups in which two versions of a switch differ.

use std::collections::BTreeSet;

use super::action_compare::{self, Similarity};
use super::behaviour_diff::{self, BehaviourChange};
use crate::formats::ofctl::Selector;
use crate::model::{Action, Rule, RuleId, Switch};

/// Ids are those of the old switch, the new one, or both in that order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Removed(RuleId),
    Added(RuleId),
    /// Not `is_certain` if only an action that is not modelled differs, perhaps only in spelling.
    Altered {
        old: RuleId,
        new: RuleId,
        is_certain: bool,
    },
    /// A group that was added, removed or altered.
    Group(u32),
}

#[derive(Clone, Debug)]
pub(crate) struct Comparison {
    /// The old switch, with the new one's ports and ignored rules, so that neither makes a difference.
    pub old: Switch,
    pub changes: Vec<Change>,
    /// The traffic whose fate differs.
    pub behaviour_changes: Vec<BehaviourChange>,
    /// False if the search for that traffic was stopped at its limit.
    pub is_complete: bool,
}

impl Comparison {
    /// Cookies and timeouts make no difference, and nor do the controller's own LLDP rule and
    /// the rules that one of `ignored` covers.
    pub fn of(old: &Switch, new: &Switch, ignored: &[Selector]) -> Comparison {
        let is_ignored = |rule: &Rule| {
            rule.is_link_discovery() || ignored.iter().any(|selector| selector.covers(rule))
        };
        let pairs = || {
            old.pair_with(new)
                .map(|(a, b)| (a.map(|id| old.rule(id)), b.map(|id| new.rule(id))))
        };
        // A rule whose cookie is ignored on one side is the same rule on the other.
        let is_exempt = |(a, b): (Option<&Rule>, Option<&Rule>)| {
            a.is_some_and(is_ignored) || b.is_some_and(is_ignored)
        };
        let mut like_new = old.clone();
        if pairs().any(|pair| is_exempt(pair) && pair.0 != pair.1) {
            like_new.set_rules(
                pairs()
                    .filter_map(|pair| if is_exempt(pair) { pair.1 } else { pair.0 })
                    .cloned()
                    .collect(),
            );
        }
        like_new.ports = new.ports.clone();
        let changes = changes(&like_new, new);
        let (behaviour_changes, is_complete) = behaviour_diff::find(&like_new, new, &changes);
        Comparison {
            old: like_new,
            changes,
            behaviour_changes,
            is_complete,
        }
    }
}

pub(crate) fn changes(old: &Switch, new: &Switch) -> Vec<Change> {
    let change = |pair| match pair {
        (Some(id), Some(twin)) if old.rule(id).instructions == new.rule(twin).instructions => None,
        (Some(id), Some(twin)) => {
            let likeness = action_compare::of_instructions(
                &old.rule(id).instructions,
                &new.rule(twin).instructions,
            );
            (likeness != Similarity::Same).then_some(Change::Altered {
                old: id,
                new: twin,
                is_certain: likeness == Similarity::Different,
            })
        }
        (id, twin) => id.map(Change::Removed).or(twin.map(Change::Added)),
    };
    let mut of_rules: Vec<Change> = old.pair_with(new).filter_map(change).collect();
    of_rules.sort_by_key(|change| matches!(change, Change::Added(_)));
    let is_same = |id: &u32| {
        old.groups
            .get(id)
            .zip(new.groups.get(id))
            .is_some_and(|(a, b)| action_compare::of_groups(a, b) == Similarity::Same)
    };
    let groups: BTreeSet<u32> = old
        .groups
        .keys()
        .chain(new.groups.keys())
        .copied()
        .filter(|id| !is_same(id))
        .collect();
    of_rules
        .into_iter()
        .chain(groups.into_iter().map(Change::Group))
        .collect()
}

impl Change {
    /// The rules of the old and of the new switch that this change bears on.
    pub fn rules(self, old: &Switch, new: &Switch) -> [Vec<RuleId>; 2] {
        match self {
            Change::Removed(id) => [vec![id], Vec::new()],
            Change::Added(id) => [Vec::new(), vec![id]],
            Change::Altered { old, new, .. } => [vec![old], vec![new]],
            Change::Group(group) => [old, new].map(|switch| users(switch, group)),
        }
    }
}

/// The rules of a switch that overlap one that these changes from `old` to `new` bear on, in order.
pub(crate) fn affected(
    switch: &Switch,
    changes: &[Change],
    [old, new]: [&Switch; 2],
) -> Vec<RuleId> {
    let overlapping = |rule: &Rule| switch.overlapping(rule.key.table, rule.cube());
    let mut is_affected = vec![false; switch.rules().len()];
    changed_rules(changes, [old, new])
        .flat_map(overlapping)
        .for_each(|id| is_affected[id.index()] = true);
    (0..is_affected.len())
        .filter(|&id| is_affected[id])
        .map(RuleId)
        .collect()
}

pub(crate) fn changed_rules<'a>(
    changes: &[Change],
    [old, new]: [&'a Switch; 2],
) -> impl Iterator<Item = &'a Rule> {
    let sides = changes
        .iter()
        .flat_map(move |change| change.rules(old, new).into_iter().zip([old, new]));
    sides.flat_map(|(ids, switch)| ids.into_iter().map(|id| switch.rule(id)))
}

/// The rules that lead to a group, at once or by way of others.
fn users(switch: &Switch, group: u32) -> Vec<RuleId> {
    let names = |action: &Action, groups: &BTreeSet<u32>| matches!(action, Action::Group(id) if groups.contains(id));
    let mut leading = BTreeSet::from([group]);
    while let Some((&id, _)) = switch.groups.iter().find(|(id, group)| {
        !leading.contains(id)
            && group
                .buckets
                .iter()
                .flat_map(|bucket| &bucket.actions)
                .any(|action| names(action, &leading))
    }) {
        leading.insert(id);
    }
    switch
        .rule_ids()
        .filter(|&id| {
            switch
                .rule(id)
                .instructions
                .actions()
                .any(|action| names(action, &leading))
        })
        .collect()
}
