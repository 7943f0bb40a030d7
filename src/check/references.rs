//! Rules that name a port, a table or a group that is not there.

use std::cell::LazyCell;
use std::collections::BTreeSet;

use super::CheckResult;
use super::scribe::Scribe;
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::model::{Action, Endpoint, RuleId, Switch, TableId};

/// `reported` are ports for which there is a black hole already.
pub(super) fn check(
    scribe: Scribe,
    switch: &Switch,
    rules: impl Iterator<Item = RuleId>,
    is_dump: bool,
    reported: &BTreeSet<Endpoint>,
) -> CheckResult {
    let tables: LazyCell<BTreeSet<TableId>, _> = LazyCell::new(|| {
        switch
            .tables()
            .chain(switch.actions().filter_map(learnt_table))
            .collect()
    });
    let (mut checked, knows_groups) = (
        CheckResult::default(),
        !is_dump || !switch.groups.is_empty(),
    );
    if !knows_groups
        && switch
            .actions()
            .any(|action| matches!(action, Action::Group(_)))
    {
        checked
            .remarks
            .push("the dump has no groups, so what its groups do is not checked; add the output of dump-groups".into());
    }
    for (id, rule) in rules.map(|id| (id, switch.rule(id))) {
        let table = |table: TableId| {
            (!tables.contains(&table)).then(|| {
                (
                    Kind::AbsentTable,
                    format!("table {table}, which has no rules"),
                )
            })
        };
        let absent = |action: &Action| match *action {
            Action::Output(port) if port.is_physical() && !switch.ports.contains_key(&port) => {
                let text = format!(
                    "port {}, which {} does not have",
                    Printer::of(switch).port(port),
                    switch.name
                );
                (!reported.contains(&Endpoint {
                    dpid: switch.dpid,
                    port,
                }))
                .then_some((Kind::AbsentPort, text))
            }
            Action::Group(id) if knows_groups && !switch.groups.contains_key(&id) => Some((
                Kind::AbsentGroup,
                format!("group {id}, which is not defined"),
            )),
            Action::Resubmit {
                table: Some(number),
                ..
            } => table(number),
            _ => None,
        };
        let all = switch
            .actions_of(rule)
            .into_iter()
            .filter_map(absent)
            .chain(rule.instructions.goto.and_then(table));
        for (kind, what) in all.collect::<BTreeSet<_>>() {
            // A switch refuses a rule whose group it lacks.
            let severity = if kind == Kind::AbsentGroup {
                Severity::Error
            } else {
                Severity::Warning
            };
            let finding = scribe.about(
                (kind, severity, Effect::Drop),
                (switch.dpid, id),
                [],
                format!("this rule sends packets to {what}"),
            );
            checked.findings.push(scribe.at_table(
                finding,
                switch,
                rule.key.table,
                &Region {
                    inside: rule.cube().clone(),
                    outside: Vec::new(),
                },
            ));
        }
    }
    checked
}

/// The table that a `learn` action fills, which may be empty for now.
fn learnt_table(action: &Action) -> Option<TableId> {
    const DEFAULT: u8 = 1;
    let Action::Opaque(opaque) = action else {
        return None;
    };
    let named = opaque
        .0
        .split(['(', ',', ')'])
        .find_map(|word| word.trim().strip_prefix("table=")?.parse().ok());
    (opaque.name() == "learn").then(|| TableId(named.unwrap_or(DEFAULT)))
}
