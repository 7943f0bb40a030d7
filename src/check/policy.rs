//! A policy as an ordered list of boxes that covers all traffic, and the ways to combine two.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::RuleRef;
use crate::error::{Error, Result};
use crate::formats::ofctl::Printer;
use crate::header::{Budget, Cube, CubeIndex, Field, shape, witness};
use crate::model::{Action, Instructions, PortNo, Priority, Rule, RuleId, Switch, TableId};

/// One for each priority.
const MAX_ENTRIES: usize = u16::MAX as usize;
const BUDGET: u64 = 1_000_000;

/// A packet that a policy passes on.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Copy {
    pub writes: Cube,
    pub port: Option<PortNo>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Entry {
    pub cube: Cube,
    /// `None` where the policy has no rule, and empty where it drops.
    pub copies: Option<BTreeSet<Copy>>,
    /// The rules that it was made from.
    pub sources: Vec<RuleRef>,
}

/// The first entry that matches applies. None is dead, and together they match everything.
#[derive(Clone, Debug)]
pub(super) struct Policy(pub Vec<Entry>);

fn copies(rule: &Rule) -> Option<BTreeSet<Copy>> {
    let Instructions {
        meter: None,
        apply,
        clear: false,
        write,
        metadata: None,
        goto,
    } = &rule.instructions
    else {
        return None;
    };
    let (mut copies, mut writes, mut passes) = (BTreeSet::new(), Cube::default(), false);
    for action in apply
        .iter()
        .chain(crate::forward::in_action_set_order(&Vec::from_iter(write)))
    {
        let port = match *action {
            Action::Output(port) => Some(port),
            Action::Controller { .. } => Some(PortNo::CONTROLLER),
            Action::Resubmit { port: None, .. } => None,
            _ => {
                let (field, value, mask) = action.write()?;
                writes.set(field, value, mask);
                passes = true;
                continue;
            }
        };
        copies.insert(Copy {
            writes: writes.clone(),
            port,
        });
        passes = false;
    }
    copies.extend(
        (goto.is_some() || passes && copies.is_empty()).then_some(Copy { writes, port: None }),
    );
    rule.takes_all_it_matches().then_some(copies)
}

impl Policy {
    pub fn of(switch: &Switch) -> Result<Policy> {
        let entry = |(id, rule): (RuleId, &Rule)| {
            let is_one_table = rule.key.table == switch.rule(RuleId::FIRST).key.table;
            let copies = copies(rule).filter(|_| is_one_table).ok_or_else(|| {
                let rule = Printer::of(switch).rule(rule);
                Error::input(format!("{}: cannot compose `{rule}`: a policy is one table of rules that set fields, output, drop or pass on", switch.name))
            })?;
            Ok(Entry {
                cube: rule.cube().clone(),
                copies: Some(copies),
                sources: vec![(switch.dpid, id)],
            })
        };
        Policy::pruned(
            switch
                .rules_with_ids()
                .map(entry)
                .chain([Ok(Entry::default())])
                .collect::<Result<Vec<_>>>()?,
        )
    }

    fn pruned(entries: impl IntoIterator<Item = Entry>) -> Result<Policy> {
        let entries: Vec<Entry> = entries.into_iter().take(16 * MAX_ENTRIES + 1).collect();
        let too_many = || {
            Error::input(format!(
                "the composed table would have over {MAX_ENTRIES} rules"
            ))
        };
        if entries.len() > 16 * MAX_ENTRIES {
            return Err(too_many());
        }
        let index = CubeIndex::new(&entries, 0..entries.len());
        let is_alive = |(at, entry): &(usize, &Entry)| {
            let above = index
                .iter()
                .flat_map(|index| index.overlapping(&entries, &entry.cube, 0..*at))
                .map(|other| &entries[other].cube);
            witness(&entry.cube, above, &shape::ORDINARY, &mut Budget(BUDGET)) != Ok(None)
        };
        let alive: Vec<Entry> = entries
            .par_iter()
            .enumerate()
            .filter(is_alive)
            .map(|(_, entry)| entry.clone())
            .collect();
        if alive.len() > MAX_ENTRIES {
            Err(too_many())
        } else {
            Ok(Policy(alive))
        }
    }

    pub fn sources(&self) -> BTreeSet<RuleRef> {
        self.0
            .iter()
            .flat_map(|entry| entry.sources.iter().copied())
            .collect()
    }

    /// Each entry's overlap with each of another policy's, in order.
    pub fn pairs<'p>(
        &'p self,
        other: &'p Policy,
    ) -> impl Iterator<Item = (Cube, &'p Entry, &'p Entry)> {
        self.0.iter().flat_map(|a| {
            other
                .0
                .iter()
                .filter_map(move |b| Some((a.cube.intersection(&b.cube)?, a, b)))
        })
    }

    pub fn parallel(&self, other: &Policy) -> Result<Policy> {
        Policy::pruned(self.pairs(other).map(|(cube, a, b)| {
            let copies = [&a.copies, &b.copies]
                .into_iter()
                .flatten()
                .cloned()
                .reduce(|a, b| &a | &b);
            Entry {
                cube,
                copies,
                sources: [&a.sources[..], &b.sources].concat(),
            }
        }))
    }

    pub fn overriding(&self, other: &Policy) -> Result<Policy> {
        let part = |a: &Entry| match a.copies {
            Some(_) => vec![a.clone()],
            None => other
                .0
                .iter()
                .filter_map(|b| {
                    Some(Entry {
                        cube: a.cube.intersection(&b.cube)?,
                        sources: [&a.sources[..], &b.sources].concat(),
                        ..b.clone()
                    })
                })
                .collect(),
        };
        Policy::pruned(self.0.iter().flat_map(part))
    }

    pub fn then(&self, next: &Policy) -> Result<Policy> {
        let mut entries = Vec::new();
        for entry in &self.0 {
            // A copy to the controller has left the data plane.
            let (gone, passed): (BTreeSet<Copy>, BTreeSet<Copy>) = entry
                .copies
                .iter()
                .flatten()
                .cloned()
                .partition(|copy| copy.port == Some(PortNo::CONTROLLER));
            let copies = entry
                .copies
                .as_ref()
                .filter(|all| all.is_empty() || !gone.is_empty())
                .map(|_| gone);
            let start = Policy(vec![Entry {
                copies,
                ..entry.clone()
            }]);
            entries.extend(
                passed
                    .iter()
                    .try_fold(start, |all, copy| all.parallel(&next.after(copy)))?
                    .0,
            );
        }
        Policy::pruned(entries)
    }

    /// This policy as it acts on a copy, in terms of the packet that the copy was made from.
    fn after(&self, first: &Copy) -> Policy {
        let then = |copy: &Copy| Copy {
            writes: first.writes.overwritten_by(&copy.writes),
            port: copy.port.or(first.port),
        };
        let pulled_back = |entry: &Entry| Entry {
            cube: entry.cube.without(&first.writes),
            copies: entry
                .copies
                .as_ref()
                .map(|copies| copies.iter().map(then).collect()),
            sources: entry.sources.clone(),
        };
        Policy(
            self.0
                .iter()
                .filter(|entry| entry.cube.overlaps(&first.writes))
                .map(pulled_back)
                .collect(),
        )
    }

    /// One table. What no rule handles is dropped.
    pub fn rules(&self) -> Vec<Rule> {
        let used = self
            .0
            .iter()
            .rposition(|entry| entry.copies.is_some())
            .map_or(0, |last| last + 1);
        let rule = |(entry, priority): (&Entry, u16)| {
            Rule::new(
                TableId::FIRST,
                Priority(priority),
                entry.cube.clone(),
                Instructions::applying(entry.actions()),
            )
        };
        self.0[..used]
            .iter()
            .zip((1..=used as u16).rev())
            .map(rule)
            .collect()
    }
}

impl Entry {
    /// A write lasts, so copies go in the order of how much they change. One that a later copy must
    /// not see is kept inside Open vSwitch's `clone`.
    fn actions(&self) -> Vec<Action> {
        let mut copies: Vec<&Copy> = self.copies.iter().flatten().collect();
        let fields = |copy: &Copy| -> Vec<(Field, u128, u128)> {
            let written = self.cube.overwritten_by(&copy.writes);
            let fields = Field::primary()
                .filter(|field| written.has(field.layer()))
                .map(|field| (field, copy.writes.get(field)));
            fields
                .filter(|(_, (_, mask))| *mask != 0)
                .map(|(field, (value, mask))| (field, value, mask))
                .collect()
        };
        copies.sort_by_key(|copy| (copy.port.is_none(), fields(copy).len()));
        let (mut actions, mut done) = (Vec::new(), Cube::default());
        for (at, copy) in copies.iter().enumerate() {
            let writes = fields(copy)
                .into_iter()
                .filter(|&(field, value, mask)| done.get(field) != (value, mask));
            let own: Vec<Action> = writes
                .map(|(field, value, mask)| Action::set_masked(field, value, mask))
                .chain(copy.port.map(Action::output))
                .collect();
            if copies[at + 1..]
                .iter()
                .all(|later| copy.writes.without(&later.writes) == Cube::default())
            {
                done = copy.writes.clone();
                actions.extend(own);
            } else {
                actions.push(Action::opaque(format!(
                    "clone({})",
                    Printer::default().instructions(&Instructions::applying(own))
                )));
            }
        }
        actions
    }
}

impl AsRef<Cube> for Entry {
    fn as_ref(&self) -> &Cube {
        &self.cube
    }
}
