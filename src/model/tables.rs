//! A switch's rules, sorted and indexed. They never change, so clones of a switch share them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::usage::Usage;
use super::{Rule, RuleId, RuleKey, TableId};
use crate::header::{Cube, CubeIndex, Header};

#[derive(Debug, Default)]
pub(super) struct Tables {
    pub rules: Vec<Rule>,
    /// Only the tables that have rules.
    tables: BTreeMap<TableId, Table>,
    pub usage: Usage,
}

#[derive(Debug)]
struct Table {
    /// The positions of the table's rules in [`Tables::rules`].
    positions: Range<usize>,
    /// Built when it is first needed.
    index: OnceLock<Option<CubeIndex>>,
}

impl AsRef<Cube> for Rule {
    fn as_ref(&self) -> &Cube {
        self.cube()
    }
}

/// Rules are sorted by table, then by falling priority, and then by match.
pub(super) fn order(key: &RuleKey) -> impl Ord {
    (key.table, Reverse(key.priority), &key.matches)
}

/// Sorts rules. Of two rules with the same key the later is kept, as on a switch.
fn sorted(mut rules: Vec<Rule>) -> Vec<Rule> {
    if rules.is_sorted_by(|a, b| order(&a.key) < order(&b.key)) {
        return rules;
    }
    // A rule is large and slow to move, so the positions are sorted instead.
    let mut positions: Vec<usize> = (0..rules.len()).rev().collect();
    positions.sort_by(|&a, &b| order(&rules[a].key).cmp(&order(&rules[b].key)));
    positions.dedup_by(|a, b| rules[*a].key == rules[*b].key);
    positions
        .into_iter()
        .map(|position| std::mem::take(&mut rules[position]))
        .collect()
}

impl Tables {
    pub fn new(rules: Vec<Rule>) -> Tables {
        let rules = sorted(rules);
        let mut usage = Usage::default();
        for rule in &rules {
            usage.add_rule(rule);
        }
        let mut tables = BTreeMap::new();
        let mut start = 0;
        for of_one_table in rules.chunk_by(|a, b| a.key.table == b.key.table) {
            let end = start + of_one_table.len();
            let table = Table {
                positions: start..end,
                index: OnceLock::new(),
            };
            tables.insert(of_one_table[0].key.table, table);
            start = end;
        }
        Tables {
            rules,
            tables,
            usage,
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = TableId> {
        self.tables.keys().copied()
    }

    fn index(&self, table: TableId) -> Option<&CubeIndex> {
        let table = self.tables.get(&table)?;
        let index = table
            .index
            .get_or_init(|| CubeIndex::new(&self.rules, table.positions.clone()));
        index.as_ref()
    }

    pub fn overlapping(&self, table: TableId, cube: &Cube, among: Range<RuleId>) -> Vec<RuleId> {
        let Some(index) = self.index(table) else {
            return Vec::new();
        };
        let positions =
            index.overlapping(&self.rules, cube, among.start.index()..among.end.index());
        positions.into_iter().map(RuleId).collect()
    }

    pub fn matching(&self, table: TableId, header: &Header) -> SmallVec<[RuleId; 8]> {
        let Some(index) = self.index(table) else {
            return SmallVec::new();
        };
        let positions = index.containing(&self.rules, header);
        positions.into_iter().map(RuleId).collect()
    }
}
