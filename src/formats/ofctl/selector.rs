//! Selects rules by their table, priority, cookie and match.

use crate::model::{Priority, Rule, RuleKey, TableId};

/// A flow without its actions, used to select rules.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selector {
    /// The table, if one was given.
    pub table: Option<TableId>,
    /// The priority, if one was given.
    pub priority: Option<Priority>,
    /// The bits of the cookie that count. This is zero if no cookie was given.
    pub cookie_mask: u64,
    /// All that was given, with the defaults of ovs-ofctl for the rest.
    pub rule: Rule,
}

impl Selector {
    /// Returns whether a rule has the given cookie, table and priority, and a match that is the
    /// same as the given one or narrower.
    pub fn covers(&self, rule: &Rule) -> bool {
        let has_cookie = (rule.cookie.0 ^ self.rule.cookie.0) & self.cookie_mask == 0;
        let mut opaque_conditions = self.rule.key.matches.opaque.iter();
        has_cookie
            && self.rule.cube().covers(rule.cube())
            && opaque_conditions.all(|condition| rule.key.matches.opaque.contains(condition))
            && self.fits_table_and_priority(&rule.key)
    }

    /// Returns whether a rule has exactly the given match, and the given table and priority.
    pub fn names(&self, key: &RuleKey) -> bool {
        key.matches == self.rule.key.matches && self.fits_table_and_priority(key)
    }

    fn fits_table_and_priority(&self, key: &RuleKey) -> bool {
        self.table.is_none_or(|table| table == key.table)
            && self
                .priority
                .is_none_or(|priority| priority == key.priority)
    }
}
