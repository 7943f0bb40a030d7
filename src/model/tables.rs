//! A switch's rules, in order and indexed. They never change, so copies of a switch share them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;

use super::{Action, PortNo, Rule, RuleId, RuleKey, TableId};
use crate::header::{Cube, CubeIndex, Field, Header};

#[derive(Debug, Default)]
pub(super) struct Tables {
    pub rules: Vec<Rule>,
    /// For each table that has rules, their ids.
    pub spans: BTreeMap<TableId, (Range<usize>, OnceLock<Option<CubeIndex>>)>,
    pub usage: Usage,
}

/// What some matches and actions make use of, so that asking need not read them all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Usage {
    pub(super) matched: Cube,
    /// Fixes each bit that any of them may change.
    pub written: Cube,
    pub decrements_ttl: bool,
    /// Whether any can send a packet out of the port it came in by.
    pub turns_back: bool,
    pub resubmits: bool,
    /// Whether any goes on to a table or a group.
    pub goes_on: bool,
    pub writes_sets: bool,
}

impl Usage {
    fn note(&mut self, rule: &Rule) {
        if !rule.cube().fixes_only(&self.matched) {
            self.matched = self.matched.overwritten_by(rule.cube());
        }
        self.goes_on |= rule.instructions.goto.is_some();
        self.writes_sets |= !rule.instructions.write.is_empty();
        rule.instructions
            .actions()
            .for_each(|action| self.note_action(action));
    }

    pub(super) fn note_action(&mut self, action: &Action) {
        let is_in_port = |field| matches!(field, Field::InPort | Field::InPort16);
        let mut write = |field: Field, mask: u128| {
            self.turns_back |= is_in_port(field);
            self.written.set(field, 0, mask);
        };
        match action {
            Action::Output(port) => self.turns_back |= *port == PortNo::IN_PORT,
            Action::Move { from, to } => {
                write(to.field, u128::MAX);
                self.turns_back |= is_in_port(from.field);
            }
            Action::PushVlan(_) | Action::PopVlan => write(Field::VlanTci, u128::MAX),
            Action::PushMpls(_) | Action::PopMpls(_) => [Field::EthType, Field::MplsEntry]
                .into_iter()
                .for_each(|field| write(field, u128::MAX)),
            Action::DecTtl | Action::DecMplsTtl => {
                [Field::IpTtl, Field::MplsTtl]
                    .into_iter()
                    .for_each(|field| write(field, u128::MAX));
                self.decrements_ttl = true;
            }
            Action::Resubmit { .. } => (self.resubmits, self.goes_on) = (true, true),
            Action::Group(_) => self.goes_on = true,
            _ => action
                .write()
                .into_iter()
                .for_each(|(field, _, mask)| write(field, mask)),
        }
    }
}

impl AsRef<Cube> for Rule {
    fn as_ref(&self) -> &Cube {
        self.cube()
    }
}

pub(super) fn order(key: &RuleKey) -> impl Ord {
    (key.table, Reverse(key.priority), &key.matches)
}

impl Tables {
    /// Of two rules with one identity the later stays, as on a switch.
    pub fn new(mut rules: Vec<Rule>) -> Tables {
        if !rules.is_sorted_by(|a, b| order(&a.key) < order(&b.key)) {
            // Rules are large, so it is their places that are sorted.
            let mut places: Vec<usize> = (0..rules.len()).rev().collect();
            places.sort_by(|&a, &b| order(&rules[a].key).cmp(&order(&rules[b].key)));
            places.dedup_by(|a, b| rules[*a].key == rules[*b].key);
            rules = places
                .into_iter()
                .map(|place| std::mem::take(&mut rules[place]))
                .collect();
        }
        let (mut usage, mut spans, mut start) = (Usage::default(), BTreeMap::new(), 0);
        for table in rules.chunk_by(|a, b| a.key.table == b.key.table) {
            table.iter().for_each(|rule| usage.note(rule));
            spans.insert(
                table[0].key.table,
                (start..start + table.len(), OnceLock::new()),
            );
            start += table.len();
        }
        Tables {
            rules,
            spans,
            usage,
        }
    }

    fn index(&self, table: TableId) -> Option<&CubeIndex> {
        let (span, index) = self.spans.get(&table)?;
        index
            .get_or_init(|| CubeIndex::new(&self.rules, span.clone()))
            .as_ref()
    }

    pub fn overlapping(&self, table: TableId, cube: &Cube, among: Range<RuleId>) -> Vec<RuleId> {
        let Some(index) = self.index(table) else {
            return Vec::new();
        };
        let positions =
            index.overlapping(&self.rules, cube, among.start.index()..among.end.index());
        positions.into_iter().map(RuleId).collect()
    }

    pub fn matching(&self, table: TableId, header: &Header) -> smallvec::SmallVec<[RuleId; 8]> {
        let Some(index) = self.index(table) else {
            return smallvec::SmallVec::new();
        };
        index
            .containing(&self.rules, header)
            .into_iter()
            .map(RuleId)
            .collect()
    }
}
