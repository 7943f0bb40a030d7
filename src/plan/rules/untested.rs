//! Explains to the user why a rule has no probe.

use super::builder::ProbeBuilder;
use crate::formats::ofctl::Printer;
use crate::forward::LookupPoint;
use crate::header::{Field, shape, witness};
use crate::model::{Action, PortNo, Rule, RuleId, Switch, TableId};
use crate::plan::{Reason, SkipReason};

/// Explains why no frame that can be injected meets a rule at one lookup.
pub(super) fn why_region_is_empty(
    builder: &ProbeBuilder,
    lookup: &LookupPoint,
    rule: Option<RuleId>,
) -> SkipReason {
    let Some(id) = rule else {
        return Reason::Shadowed.because("every packet matches a rule");
    };
    let rule = builder.switch.rule(id);
    let priority = rule.key.priority;
    if is_covered_by(builder, lookup, id, |other| {
        other.key.priority > priority && other.takes_all_it_matches()
    }) {
        let detail = "rules of higher priority take every packet that reaches its table";
        return Reason::Unreachable.because(detail);
    }
    if is_covered_by(builder, lookup, id, |other| other.key.priority > priority) {
        let detail = "rules above it depend on fields that are not modelled";
        return Reason::UnsupportedMatch.because(detail);
    }
    if is_covered_by(builder, lookup, id, |other| other.key.priority >= priority) {
        let detail = "rules of the same priority match all its packets";
        return Reason::EqualPriority.because(detail);
    }
    let is_first_lookup = lookup.earlier_rules.is_empty();
    for (field, value, _) in rule.cube().fields() {
        if (is_first_lookup && cannot_be_injected(field, value)) || field == Field::PbbIsid {
            return unsupported_field(field);
        }
    }
    if let Some(port) = rule.cube().exact(Field::InPort) {
        let port = PortNo(port as u32);
        if port != PortNo::CONTROLLER && !builder.switch.admits(port) {
            let port = Printer::of(builder.switch).port(port);
            let detail = format!("it matches port {port}, which is down or does not exist");
            return Reason::PortDown.because(detail);
        }
    }
    Reason::Unreachable.because("no frame that ofprobe can build reaches it")
}

/// Whether the rules that `is_chosen` picks match every packet that rule `id` matches at a lookup.
fn is_covered_by(
    builder: &ProbeBuilder,
    lookup: &LookupPoint,
    id: RuleId,
    is_chosen: impl Fn(&Rule) -> bool,
) -> bool {
    let Some(rest) = lookup.matching_except(Some(id), is_chosen) else {
        return true;
    };
    let found = builder
        .allowance
        .spend(|budget| rest.point(&builder.default_header, budget));
    found == Ok(None)
}

/// The final reason for a rule that got no probe at any lookup.
///
/// `rejected` is the reason that was met while a probe was being built, if any was.
/// `tried_every_chain` says whether all chains of rules that lead to later tables were followed.
pub(super) fn why_untested(
    builder: &ProbeBuilder,
    id: RuleId,
    rejected: Option<SkipReason>,
    tried_every_chain: bool,
) -> SkipReason {
    let rule = builder.switch.rule(id);
    if is_shadowed(builder, id) {
        let detail = "rules of higher priority take every packet that it matches";
        return Reason::Shadowed.because(detail);
    }
    // In a later table, `Unreachable` speaks of one chain only, so a better reason is sought.
    if let Some(rejected) = &rejected
        && (rejected.reason != Reason::Unreachable || rule.key.table == TableId::FIRST)
    {
        return rejected.clone();
    }
    for (field, value, _) in rule.cube().fields() {
        // An earlier table can set a register or the metadata.
        if cannot_be_injected(field, value) && !field.is_register() {
            return unsupported_field(field);
        }
    }
    if !tried_every_chain {
        let detail = "the tables before it have too many chains of rules to try them all";
        return Reason::TooComplex.because(detail);
    }
    if let Some(action) = unmodelled_steering_action(builder.switch) {
        let detail = format!("no probe reaches it, but the action {action} may lead packets to it");
        return Reason::UnsupportedAction.because(detail);
    }
    rejected.unwrap_or_else(|| {
        Reason::Unreachable.because("no injected packet that it matches reaches its table")
    })
}

/// Whether rules of higher priority in its table take every packet that the rule matches.
fn is_shadowed(builder: &ProbeBuilder, id: RuleId) -> bool {
    let switch = builder.switch;
    let rule = switch.rule(id);
    let earlier = switch.overlapping_among(rule.key.table, rule.cube(), RuleId::FIRST..id);
    let above = earlier
        .into_iter()
        .map(|other| switch.rule(other))
        .filter(|other| other.key.priority > rule.key.priority && other.takes_all_it_matches())
        .map(Rule::cube);
    let found = builder
        .allowance
        .spend(|budget| witness(rule.cube(), above, &builder.default_header, budget));
    found == Ok(None)
}

/// Whether a packet-out always has zero in this field, and so cannot have this value.
fn cannot_be_injected(field: Field, value: u128) -> bool {
    value != 0 && shape::INJECTABLE.constrains(field)
}

fn unsupported_field(field: Field) -> SkipReason {
    Reason::UnsupportedMatch.because(format!("a probe cannot be given this {}", field.name()))
}

/// The name of an action of the switch that is not modelled, and may send packets to other rules.
fn unmodelled_steering_action(switch: &Switch) -> Option<&str> {
    for action in switch.actions() {
        if let Action::Opaque(opaque) = action
            && opaque.can_steer()
        {
            return Some(opaque.name());
        }
    }
    None
}
