//! The rules and groups in which two versions of a switch differ.

use std::collections::BTreeSet;

use super::likeness::{self, Likeness};
use super::shifts::{self, Shift};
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
    pub shifts: Vec<Shift>,
    /// False if the search for that traffic was stopped at its limit.
    pub is_complete: bool,
}

impl Comparison {
    /// Cookies and timeouts make no difference, and nor do the controller's own LLDP rule and
    /// the rules that one of `ignored` covers.
    pub fn of(old: &Switch, new: &Switch, ignored: &[Selector]) -> Comparison {
        let is_ignored = |rule: &Rule| rule.is_link_discovery() || ignored.iter().any(|selector| selector.covers(rule));
        // A rule whose cookie is ignored on one side is the same rule on the other.
        let is_exempt = |rule: &&Rule| {
            [old, new].iter().any(|switch| switch.find(&rule.key).is_some_and(|id| is_ignored(switch.rule(id))))
        };
        let rules = old.rules().iter().filter(|rule| !is_exempt(rule)).chain(new.rules().iter().filter(is_exempt));
        let mut like_new = old.clone();
        like_new.set_rules(rules.cloned().collect());
        like_new.ports = new.ports.clone();
        let changes = changes(&like_new, new);
        let (shifts, is_complete) = shifts::find(&like_new, new, &changes);
        Comparison { old: like_new, changes, shifts, is_complete }
    }
}

fn changes(old: &Switch, new: &Switch) -> Vec<Change> {
    let of_old = old.rules().iter().enumerate().filter_map(|(id, rule)| {
        let Some(twin) = new.find(&rule.key) else { return Some(Change::Removed(id)) };
        let likeness = likeness::of_instructions(&rule.instructions, &new.rule(twin).instructions);
        (likeness != Likeness::Same).then_some(Change::Altered {
            old: id,
            new: twin,
            is_certain: likeness == Likeness::Different,
        })
    });
    let added = (0..new.rules().len()).filter(|&id| old.find(&new.rule(id).key).is_none()).map(Change::Added);
    let is_same = |id: &u32| {
        old.groups.get(id).zip(new.groups.get(id)).is_some_and(|(a, b)| likeness::of_groups(a, b) == Likeness::Same)
    };
    let groups: BTreeSet<u32> = old.groups.keys().chain(new.groups.keys()).copied().filter(|id| !is_same(id)).collect();
    of_old.chain(added).chain(groups.into_iter().map(Change::Group)).collect()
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

/// The rules that lead to a group, at once or by way of others.
fn users(switch: &Switch, group: u32) -> Vec<RuleId> {
    let names = |action: &Action, groups: &BTreeSet<u32>| matches!(action, Action::Group(id) if groups.contains(id));
    let mut leading = BTreeSet::from([group]);
    while let Some((&id, _)) = switch.groups.iter().find(|(id, group)| {
        !leading.contains(id)
            && group.buckets.iter().flat_map(|bucket| &bucket.actions).any(|action| names(action, &leading))
    }) {
        leading.insert(id);
    }
    (0..switch.rules().len())
        .filter(|&id| switch.rule(id).instructions.actions().any(|action| names(action, &leading)))
        .collect()
}
