//! Conflicts between applications within one table.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::scribe::Scribe;
use super::table::{effect, is_inside, surely_overlap};
use crate::analysis::{Equivalence, Similarity};
use crate::diagnose::Effect;
use crate::finding::{Finding, Kind, Severity};
use crate::forward::Region;
use crate::model::{Applications, Rule, RuleId, Switch};

pub(super) fn check(scribe: Scribe, applications: &Applications) -> Vec<Finding> {
    let on = |switch: &Switch| -> Vec<Finding> {
        let equivalence = Equivalence::on(switch);
        (0..switch.rules().len())
            .into_par_iter()
            .map(RuleId)
            .flat_map_iter(|id| conflicts(scribe, applications, switch, &equivalence, id))
            .collect()
    };
    scribe.network.switches.values().flat_map(on).collect()
}

/// The class of a pair, if it is to be reported under `rule`: the lower of the two, or on a tie the
/// redundant one or the later.
fn class(
    rule: &Rule,
    other: &Rule,
    is_later: bool,
    is_same: bool,
) -> Option<(Kind, Severity, &'static str)> {
    let (is_narrower, is_wider) = (is_inside(rule, other), is_inside(other, rule));
    let is_tie = rule.key.priority == other.key.priority;
    Some(match is_same {
        _ if rule.key.priority > other.key.priority => return None,
        true if is_narrower => (
            Kind::Redundancy,
            Severity::Warning,
            "is covered, to the same end, by",
        ),
        _ if is_tie && (!is_later || is_same && is_wider) => return None,
        true => (
            Kind::Overlap,
            Severity::Warning,
            "shares packets, to the same end, with",
        ),
        false if is_tie => (
            Kind::Correlation,
            Severity::Error,
            "ties in priority, so that the winner is undefined, with",
        ),
        false if is_narrower => (Kind::Shadowing, Severity::Error, "loses all its packets to"),
        false if is_wider => (
            Kind::Generalization,
            Severity::Warning,
            "loses some packets to an exception made by",
        ),
        false => (
            Kind::Correlation,
            Severity::Warning,
            "loses some packets to",
        ),
    })
}

/// One finding for each class and each other application.
fn conflicts(
    scribe: Scribe,
    applications: &Applications,
    switch: &Switch,
    equivalence: &Equivalence,
    id: RuleId,
) -> Vec<Finding> {
    let rule = switch.rule(id);
    let Some(owner) = applications.owner(rule).filter(|_| !rule.is_clause()) else {
        return Vec::new();
    };
    let mut classes: BTreeMap<_, Vec<RuleId>> = BTreeMap::new();
    for at in switch.overlapping(rule.key.table, rule.cube()) {
        let other = switch.rule(at);
        let Some(rival) = applications
            .owner(other)
            .filter(|&rival| rival != owner && !other.is_clause() && surely_overlap(rule, other))
        else {
            continue;
        };
        let likeness =
            Some(equivalence.of(id, at)).filter(|&likeness| likeness != Similarity::Unsure);
        if let Some(class) =
            likeness.and_then(|likeness| class(rule, other, id > at, likeness == Similarity::Same))
        {
            classes.entry((class, rival)).or_default().push(at);
        }
    }
    let finding =
        |(((kind, severity, verb), rival), others): (((Kind, Severity, &str), _), Vec<RuleId>)| {
            let (first, names) = (
                switch.rule(others[0]),
                [owner, rival].map(|owner| applications.name(owner)),
            );
            let effect = if matches!(kind, Kind::Redundancy | Kind::Overlap) {
                Effect::None
            } else {
                effect(rule, first)
            };
            let message = format!("this rule of {} {verb} {}", names[0], names[1]);
            let finding = scribe.about(
                (kind, severity, effect),
                (switch.dpid, id),
                others.iter().map(|&at| (switch.dpid, at)),
                message,
            );
            let shared = Region {
                inside: rule.cube().overwritten_by(first.cube()),
                outside: Vec::new(),
            };
            scribe.at_table(
                Finding {
                    applications: names.into(),
                    ..finding
                },
                switch,
                rule.key.table,
                &shared,
            )
        };
    classes.into_iter().map(finding).collect()
}
