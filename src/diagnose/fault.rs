//! The ways in which a switch can differ from the tables that it reports.

use std::collections::BTreeSet;

use super::OutputCopy;
use crate::forward::Lookup;
use crate::model::{Priority, RuleId, TableId};
use crate::plan::Probe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The rule takes none of its packets.
    Missing,
    /// The rule takes some of its packets, but not all.
    PartlyMissing,
    WrongAction,
    /// The rule, or one that the probe met before it, has a wrong action. No test rule could be
    /// installed to tell which. The earlier rules are the related rules.
    WrongActionInChain,
    /// A rule of lower priority takes the rule's packets. That is the related rule.
    Inversion,
    /// A rule that the switch does not report takes the rule's packets, and those of the related
    /// rules. It has this priority, if that could be measured.
    Hidden(Option<Priority>),
    /// The rule takes packets that it does not match, which belong to the related rule.
    TooWide,
}

/// What a packet should meet in one table: a rule, or with `None` the table miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ExpectedMatch {
    pub table: TableId,
    pub rule: Option<RuleId>,
}

impl ExpectedMatch {
    pub fn at(lookup: &Lookup) -> ExpectedMatch {
        ExpectedMatch {
            table: lookup.table,
            rule: lookup.rule,
        }
    }
}

/// One thing that is wrong with a switch, and a probe that shows it.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub cause: Cause,
    /// `None` if the probe should have matched no rule.
    pub rule: Option<RuleId>,
    /// Other rules that are involved. Each [`Cause`] says which.
    pub related: Vec<RuleId>,
    pub probe: Probe,
    /// The copies of the probe that left the switch.
    pub observed: Vec<OutputCopy>,
    /// The places in the tables at which probes went wrong because of this fault.
    pub(super) explains: BTreeSet<ExpectedMatch>,
}

impl Fault {
    /// The rules that are not as the switch reports them. In an inversion both rules are.
    pub(super) fn faulty_rules(&self) -> Vec<RuleId> {
        let mut rules = Vec::from_iter(self.rule);
        if self.cause == Cause::Inversion {
            rules.extend(&self.related);
        }
        rules
    }

    /// Whether a probe comes to a place in the tables at which this fault is known to act.
    pub(super) fn is_met_by(&self, probe: &Probe) -> bool {
        let faulty = self.faulty_rules();
        let mut lookups = probe.expected.iter().flat_map(|trace| &trace.lookups);
        lookups.any(|lookup| {
            self.explains.contains(&ExpectedMatch::at(lookup))
                || lookup.rule.is_some_and(|id| faulty.contains(&id))
        })
    }
}
