//! Finds conflicts between overlapping rules that two applications have in one table.

use std::collections::BTreeMap;

use rayon::prelude::*;

use crate::analysis::{Equivalence, Similarity};
use crate::check::table::{effect_of_losing, is_inside, shared_packets, surely_overlap};
use crate::diagnose::Effect;
use crate::finding::{Finding, FindingBuilder, Kind, RuleProblem, Severity};
use crate::forward::Region;
use crate::model::{Applications, Owner, RuleId, Switch};

pub(in crate::check) fn check_within_tables(
    builder: FindingBuilder,
    applications: &Applications,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    for switch in builder.network.switches.values() {
        let check = SwitchCheck {
            builder,
            applications,
            switch,
            equivalence: Equivalence::on(switch),
        };
        let indices = (0..switch.rules().len()).into_par_iter();
        findings.par_extend(indices.flat_map_iter(|index| check.conflicts_of(RuleId(index))));
    }
    findings
}

/// How a rule conflicts with an overlapping rule of higher or equal priority.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Relation {
    /// The other rule covers it, and acts differently.
    Shadowed,
    /// The other rule covers it, and acts alike.
    Redundant,
    /// The other rule lies inside it, and acts differently.
    HasException,
    /// The rules have equal priority, and act differently.
    Tied,
    /// The rules overlap in part, and act differently.
    PartlyOverridden,
    /// The rules act alike, and the other rule does not cover it.
    Overlapping,
}

impl Relation {
    fn kind_and_severity(self) -> (Kind, Severity) {
        match self {
            Relation::Shadowed => (Kind::Shadowing, Severity::Error),
            Relation::Redundant => (Kind::Redundancy, Severity::Warning),
            Relation::HasException => (Kind::Generalization, Severity::Warning),
            Relation::Tied => (Kind::Correlation, Severity::Error),
            Relation::PartlyOverridden => (Kind::Correlation, Severity::Warning),
            Relation::Overlapping => (Kind::Overlap, Severity::Warning),
        }
    }

    /// Returns what the message says about the rule. `other` is the other application's name.
    fn describe(self, other: &str) -> String {
        match self {
            Relation::Shadowed => format!("loses all its packets to {other}"),
            Relation::Redundant => format!("is covered by a rule of {other} that does the same"),
            Relation::HasException => format!("loses some packets to a narrower rule of {other}"),
            Relation::Tied => format!(
                "overlaps a rule of {other} at the same priority, so the winner is undefined"
            ),
            Relation::PartlyOverridden => format!("loses some packets to {other}"),
            Relation::Overlapping => format!("overlaps a rule of {other} that does the same"),
        }
    }
}

struct SwitchCheck<'a> {
    builder: FindingBuilder<'a>,
    applications: &'a Applications,
    switch: &'a Switch,
    equivalence: Equivalence<'a>,
}

impl SwitchCheck<'_> {
    /// Returns the conflicts of one rule: one finding for each relation and other application.
    fn conflicts_of(&self, id: RuleId) -> Vec<Finding> {
        let rule = self.switch.rule(id);
        let Some(owner) = self.owner(id) else {
            return Vec::new();
        };
        let mut conflicts: BTreeMap<(Relation, Owner), Vec<RuleId>> = BTreeMap::new();
        for other in self.switch.overlapping(rule.key.table, rule.cube()) {
            if let Some(other_owner) = self.owner(other)
                && other_owner != owner
                && let Some(relation) = self.relation(id, other)
            {
                conflicts
                    .entry((relation, other_owner))
                    .or_default()
                    .push(other);
            }
        }
        let mut findings = Vec::new();
        for ((relation, other_owner), others) in conflicts {
            findings.push(self.finding(id, &others, relation, [owner, other_owner]));
        }
        findings
    }

    /// Returns a rule's owner. A clause of a conjunctive match takes no packet, so it has none.
    fn owner(&self, id: RuleId) -> Option<Owner> {
        let rule = self.switch.rule(id);
        if rule.is_clause() {
            None
        } else {
            self.applications.owner(rule)
        }
    }

    /// Returns the relation of a pair, if the pair is to be reported under the rule `id`.
    ///
    /// A pair is reported once, under its lower rule. At equal priority it is reported under the
    /// redundant rule if there is one, and otherwise under the later rule.
    fn relation(&self, id: RuleId, other_id: RuleId) -> Option<Relation> {
        let rule = self.switch.rule(id);
        let other = self.switch.rule(other_id);
        if rule.key.priority > other.key.priority || !surely_overlap(rule, other) {
            return None;
        }
        let acts_alike = match self.equivalence.of(id, other_id) {
            Similarity::Same => true,
            Similarity::Different => false,
            Similarity::Unsure => return None,
        };
        let is_narrower = is_inside(rule, other);
        let is_wider = is_inside(other, rule);
        let is_tie = rule.key.priority == other.key.priority;
        if acts_alike && is_narrower {
            return Some(Relation::Redundant);
        }
        if is_tie && (id < other_id || (acts_alike && is_wider)) {
            return None;
        }
        Some(if acts_alike {
            Relation::Overlapping
        } else if is_tie {
            Relation::Tied
        } else if is_narrower {
            Relation::Shadowed
        } else if is_wider {
            Relation::HasException
        } else {
            Relation::PartlyOverridden
        })
    }

    /// Builds the finding for a rule and the `others` that it conflicts with. `owners` are the
    /// owner of the rule and the owner of the others.
    fn finding(
        &self,
        id: RuleId,
        others: &[RuleId],
        relation: Relation,
        owners: [Owner; 2],
    ) -> Finding {
        let dpid = self.switch.dpid;
        let rule = self.switch.rule(id);
        let first_other = self.switch.rule(others[0]);
        let [name, other_name] = owners.map(|owner| self.applications.name(owner));
        let (kind, severity) = relation.kind_and_severity();
        let effect = if matches!(relation, Relation::Redundant | Relation::Overlapping) {
            Effect::None
        } else {
            effect_of_losing(rule, first_other)
        };
        let problem = RuleProblem {
            kind,
            severity,
            effect,
            rule: (dpid, id),
            related: others.iter().map(|&other| (dpid, other)).collect(),
            message: format!("this rule of {name} {}", relation.describe(&other_name)),
        };
        let traffic = Region::from(shared_packets(rule, first_other));
        let mut finding = self.builder.in_table(problem, rule.key.table, &traffic);
        finding.applications = vec![name, other_name];
        finding
    }
}
