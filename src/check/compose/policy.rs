//! A policy as an ordered list of entries, and the three operators that combine two policies.

use std::borrow::Cow;
use std::collections::BTreeSet;

use rayon::prelude::*;

use super::copies::{PacketCopy, actions_for, copies_of};
use crate::analysis::example;
use crate::error::{Error, Result};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::header::{Budget, Cube, CubeIndex, shape, witness};
use crate::model::{Instructions, PortNo, Priority, Rule, RuleId, RuleRef, Switch, TableId};

/// The most entries of a policy. Each needs a priority of its own in the composed table.
const MAX_ENTRIES: usize = u16::MAX as usize;
/// The most entries that an operator may make before the dead ones are removed.
const MAX_ENTRIES_WITH_DEAD: usize = 16 * MAX_ENTRIES;
/// How many cubes may be examined to show that one entry is dead.
const BUDGET: u64 = 1_000_000;

/// A set of packets, and what a policy does with them.
#[derive(Clone, Debug, Default)]
pub(super) struct PolicyEntry {
    pub cube: Cube,
    /// `None` if the policy has no rule for the packets. An empty set if it drops them.
    pub copies: Option<BTreeSet<PacketCopy>>,
    /// The rules in the policy files from which the entry was made.
    pub sources: Vec<RuleRef>,
}

impl PolicyEntry {
    pub fn has_rule(&self) -> bool {
        self.copies.is_some()
    }

    pub fn drops(&self) -> bool {
        self.copies.as_ref().is_some_and(BTreeSet::is_empty)
    }

    fn sources_with(&self, other: &PolicyEntry) -> Vec<RuleRef> {
        [&self.sources[..], &other.sources].concat()
    }
}

impl AsRef<Cube> for PolicyEntry {
    fn as_ref(&self) -> &Cube {
        &self.cube
    }
}

/// An entry of each of two policies, and the packets that match both.
pub(super) struct EntryPair<'a> {
    pub left: &'a PolicyEntry,
    pub right: &'a PolicyEntry,
    pub shared: Cube,
}

/// A list of entries, of which the first that matches a packet applies. Every packet matches some
/// entry.
#[derive(Clone, Debug)]
pub(super) struct Policy {
    pub entries: Vec<PolicyEntry>,
}

impl Policy {
    /// Reads the rules of a policy file.
    pub fn of(file: &Switch) -> Result<Policy> {
        let mut entries = Vec::new();
        for (id, rule) in file.rules_with_ids() {
            let copies = copies_of(file, rule);
            if copies.is_none() || rule.key.table != file.rule(RuleId::FIRST).key.table {
                return Err(Error::input(format!(
                    "{}: cannot compose `{}`: a policy is one table of rules that set fields, \
                     output, drop or pass on",
                    file.name,
                    Printer::of(file).rule(rule)
                )));
            }
            let sources = vec![(file.dpid, id)];
            entries.push(PolicyEntry {
                cube: rule.cube().clone(),
                copies,
                sources,
            });
        }
        // The last entry matches everything, and has no rule.
        entries.push(PolicyEntry::default());
        Policy::without_dead_entries(entries)
    }

    /// Makes a policy of those entries that some packet gets to. An entry is kept if the search
    /// for such a packet stops at its limit.
    fn without_dead_entries(entries: impl IntoIterator<Item = PolicyEntry>) -> Result<Policy> {
        let all: Vec<PolicyEntry> = entries
            .into_iter()
            .take(MAX_ENTRIES_WITH_DEAD + 1)
            .collect();
        if all.len() > MAX_ENTRIES_WITH_DEAD {
            return Err(too_many_entries());
        }
        let index = CubeIndex::new(&all, 0..all.len());
        let entries: Vec<PolicyEntry> = (0..all.len())
            .into_par_iter()
            .filter(|&position| !is_dead(&all, index.as_ref(), position))
            .map(|position| all[position].clone())
            .collect();
        if entries.len() > MAX_ENTRIES {
            return Err(too_many_entries());
        }
        Ok(Policy { entries })
    }

    /// Returns the rules in the policy files that still apply to some packet.
    pub fn sources(&self) -> BTreeSet<RuleRef> {
        self.entries
            .iter()
            .flat_map(|entry| &entry.sources)
            .copied()
            .collect()
    }

    /// Pairs each entry with each entry of another policy that overlaps it, in order.
    pub fn pairs<'a>(&'a self, other: &'a Policy) -> impl Iterator<Item = EntryPair<'a>> {
        self.entries
            .iter()
            .flat_map(|left| other.pairs_with_entry(left))
    }

    fn pairs_with_entry<'a>(
        &'a self,
        left: &'a PolicyEntry,
    ) -> impl Iterator<Item = EntryPair<'a>> {
        self.entries.iter().filter_map(move |right| {
            let shared = left.cube.intersection(&right.cube)?;
            Some(EntryPair {
                left,
                right,
                shared,
            })
        })
    }

    /// Returns the cubes of the entries that come before `entry` and overlap `packets`.
    pub fn cubes_before(&self, entry: &PolicyEntry, packets: &Cube) -> Vec<Cow<'_, Cube>> {
        self.entries
            .iter()
            .take_while(|other| !std::ptr::eq(*other, entry))
            .filter(|other| other.cube.overlaps(packets))
            .map(|other| Cow::Borrowed(&other.cube))
            .collect()
    }

    /// Returns the entries with a rule that apply to some of `packets`.
    pub fn entries_handling(&self, packets: &Cube) -> Vec<&PolicyEntry> {
        let mut handling = Vec::new();
        for entry in &self.entries {
            if entry.has_rule()
                && let Some(inside) = entry.cube.intersection(packets)
            {
                let outside = self.cubes_before(entry, &inside);
                if example(&Region { inside, outside }).is_some() {
                    handling.push(entry);
                }
            }
        }
        handling
    }

    /// Returns `self + other`: each policy acts on a copy of its own.
    pub fn parallel(&self, other: &Policy) -> Result<Policy> {
        Policy::without_dead_entries(self.pairs(other).map(|pair| {
            let copies = match (&pair.left.copies, &pair.right.copies) {
                (Some(left), Some(right)) => Some(left.union(right).cloned().collect()),
                (Some(copies), None) | (None, Some(copies)) => Some(copies.clone()),
                (None, None) => None,
            };
            PolicyEntry {
                cube: pair.shared,
                copies,
                sources: pair.left.sources_with(pair.right),
            }
        }))
    }

    /// Returns `self |> fallback`: `fallback` takes the packets for which this policy has no rule.
    pub fn overriding(&self, fallback: &Policy) -> Result<Policy> {
        Policy::without_dead_entries(self.entries.iter().flat_map(|entry| {
            if entry.has_rule() {
                return vec![entry.clone()];
            }
            let parts = fallback.pairs_with_entry(entry).map(|pair| PolicyEntry {
                cube: pair.shared,
                copies: pair.right.copies.clone(),
                sources: entry.sources_with(pair.right),
            });
            parts.collect()
        }))
    }

    /// Returns `self >> next`: `next` acts on each copy that this policy makes.
    pub fn then(&self, next: &Policy) -> Result<Policy> {
        let mut entries = Vec::new();
        for entry in &self.entries {
            entries.extend(next.after_entry(entry)?.entries);
        }
        Policy::without_dead_entries(entries)
    }

    /// Returns what `entry`, followed by this policy, does to the packets of `entry`.
    fn after_entry(&self, entry: &PolicyEntry) -> Result<Policy> {
        // A copy to the controller has left the data plane, so this policy does not see it.
        let copies = entry.copies.iter().flatten().cloned();
        let (to_controller, passed_on): (BTreeSet<PacketCopy>, BTreeSet<PacketCopy>) =
            copies.partition(|copy| copy.port == Some(PortNo::CONTROLLER));
        let mut finished = PolicyEntry {
            copies: None,
            ..entry.clone()
        };
        if entry.drops() || !to_controller.is_empty() {
            finished.copies = Some(to_controller);
        }
        let mut policy = Policy {
            entries: vec![finished],
        };
        for copy in &passed_on {
            policy = policy.parallel(&self.after_copy(copy))?;
        }
        Ok(policy)
    }

    /// Returns this policy as it acts on a copy. The matches of the result are for the packet as
    /// it was before the copy's writes.
    fn after_copy(&self, first: &PacketCopy) -> Policy {
        let mut entries = Vec::new();
        for entry in &self.entries {
            if entry.cube.overlaps(&first.writes) {
                let copies = entry.copies.as_ref();
                entries.push(PolicyEntry {
                    cube: entry.cube.without(&first.writes),
                    copies: copies.map(|all| all.iter().map(|copy| first.then(copy)).collect()),
                    sources: entry.sources.clone(),
                });
            }
        }
        Policy { entries }
    }

    /// Returns the policy as one table. Packets for which it has no rule are dropped.
    pub fn rules(&self) -> Vec<Rule> {
        // The entries without a rule at the end are left to the table miss.
        let last_with_rule = self.entries.iter().rposition(PolicyEntry::has_rule);
        let count = last_with_rule.map_or(0, |position| position + 1);
        let mut rules = Vec::new();
        for (position, entry) in self.entries[..count].iter().enumerate() {
            let actions = match &entry.copies {
                Some(copies) => actions_for(&entry.cube, copies),
                None => Vec::new(),
            };
            let priority = Priority((count - position) as u16);
            let instructions = Instructions::applying(actions);
            rules.push(Rule::new(
                TableId::FIRST,
                priority,
                entry.cube.clone(),
                instructions,
            ));
        }
        rules
    }
}

/// Whether earlier entries are known to take all packets of the entry at `position`.
fn is_dead(entries: &[PolicyEntry], index: Option<&CubeIndex>, position: usize) -> bool {
    let Some(index) = index else {
        return false;
    };
    let cube = &entries[position].cube;
    let earlier = index.overlapping(entries, cube, 0..position);
    let earlier_cubes = earlier.into_iter().map(|other| &entries[other].cube);
    witness(cube, earlier_cubes, &shape::ORDINARY, &mut Budget(BUDGET)) == Ok(None)
}

fn too_many_entries() -> Error {
    Error::input(format!(
        "the composed table would have over {MAX_ENTRIES} rules"
    ))
}
