//! A rule as findings and reports show it.

use serde::{Deserialize, Serialize};

use crate::formats::ofctl::Printer;
use crate::model::{self, Switch};

/// A rule. Its identity is its switch, table, priority and match.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// The switch's name.
    pub switch: String,
    /// The table's number.
    pub table: u8,
    /// The priority.
    pub priority: u16,
    /// The cookie, in hex.
    #[serde(default)]
    pub cookie: String,
    /// The match, in ovs-ofctl syntax. Empty for a rule that matches everything.
    #[serde(rename = "match")]
    pub matches: String,
    /// The actions, in ovs-ofctl syntax.
    #[serde(default)]
    pub actions: String,
}

impl Rule {
    /// Returns a key that is equal for two versions of one rule, whatever their actions.
    pub(crate) fn identity(&self) -> (&str, u8, u16, &str) {
        (&self.switch, self.table, self.priority, &self.matches)
    }

    pub(crate) fn of(switch: &Switch, rule: &model::Rule) -> Rule {
        let printer = Printer::of(switch);
        Rule {
            switch: switch.name.clone(),
            table: rule.key.table.0,
            priority: rule.key.priority.0,
            cookie: rule.cookie.to_string(),
            matches: printer.matches(&rule.key.matches),
            actions: printer.instructions(&rule.instructions),
        }
    }
}
