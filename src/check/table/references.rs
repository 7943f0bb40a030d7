//! Finds rules that name a port, a table or a group that is absent.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use crate::check::CheckResult;
use crate::diagnose::Effect;
use crate::finding::{FindingBuilder, Kind, RuleProblem, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::Region;
use crate::model::{Action, Endpoint, PortNo, Rule, RuleId, Switch, TableId};

/// The table that a `learn` action fills if it names none.
const DEFAULT_LEARN_TABLE: TableId = TableId(1);

/// Checks the ports, tables and groups that `rules` name. `reported_ports` are skipped, because
/// they have been reported as black holes.
pub(in crate::check) fn check_references(
    builder: FindingBuilder,
    switch: &Switch,
    rules: impl Iterator<Item = RuleId>,
    is_dump: bool,
    reported_ports: &BTreeSet<Endpoint>,
) -> CheckResult {
    let inventory = Inventory {
        switch,
        reported_ports,
        knows_groups: !is_dump || !switch.groups.is_empty(),
        tables: OnceCell::new(),
    };
    let mut result = CheckResult::default();
    if !inventory.knows_groups
        && switch
            .actions()
            .any(|action| matches!(action, Action::Group(_)))
    {
        let remark = "the dump has no groups, so what its groups do is not checked; \
                      add the output of dump-groups";
        result.remarks.push(remark.into());
    }
    for id in rules {
        let rule = switch.rule(id);
        for (kind, description) in inventory.absent_references(rule) {
            // A switch refuses a rule whose group it lacks.
            let severity = if kind == Kind::AbsentGroup {
                Severity::Error
            } else {
                Severity::Warning
            };
            let problem = RuleProblem {
                kind,
                severity,
                effect: Effect::Drop,
                rule: (switch.dpid, id),
                related: Vec::new(),
                message: format!("this rule sends packets to {description}"),
            };
            let traffic = Region::from(rule.cube().clone());
            result
                .findings
                .push(builder.in_table(problem, rule.key.table, &traffic));
        }
    }
    result
}

/// The ports, tables and groups that a switch has.
struct Inventory<'a> {
    switch: &'a Switch,
    reported_ports: &'a BTreeSet<Endpoint>,
    /// False for a dump without groups, where the switch may have any group.
    knows_groups: bool,
    /// The tables that have rules or that a `learn` action fills. They are listed on first use.
    tables: OnceCell<BTreeSet<TableId>>,
}

impl Inventory<'_> {
    /// Returns the kind of finding and a description for each absent thing that a rule names.
    fn absent_references(&self, rule: &Rule) -> BTreeSet<(Kind, String)> {
        let mut absent = BTreeSet::new();
        for action in self.switch.actions_of(rule) {
            absent.extend(match *action {
                Action::Output(port) => self.absent_port(port),
                Action::Group(id) => self.absent_group(id),
                Action::Resubmit { table, .. } => self.absent_table(table),
                Action::Controller { .. }
                | Action::SetField { .. }
                | Action::Load { .. }
                | Action::Move { .. }
                | Action::PushVlan(_)
                | Action::PopVlan
                | Action::PushMpls(_)
                | Action::PopMpls(_)
                | Action::DecTtl
                | Action::DecMplsTtl
                | Action::SetQueue(_)
                | Action::Opaque(_) => None,
            });
        }
        absent.extend(self.absent_table(rule.instructions.goto));
        absent
    }

    fn absent_port(&self, port: PortNo) -> Option<(Kind, String)> {
        let switch = self.switch;
        let end = Endpoint {
            dpid: switch.dpid,
            port,
        };
        if !port.is_physical()
            || switch.ports.contains_key(&port)
            || self.reported_ports.contains(&end)
        {
            return None;
        }
        let port = Printer::of(switch).port(port);
        let description = format!("port {port}, which {} does not have", switch.name);
        Some((Kind::AbsentPort, description))
    }

    fn absent_group(&self, id: u32) -> Option<(Kind, String)> {
        if !self.knows_groups || self.switch.groups.contains_key(&id) {
            return None;
        }
        Some((
            Kind::AbsentGroup,
            format!("group {id}, which is not defined"),
        ))
    }

    fn absent_table(&self, table: Option<TableId>) -> Option<(Kind, String)> {
        let table = table?;
        let tables = self.tables.get_or_init(|| {
            let learnt = self.switch.actions().filter_map(table_filled_by);
            self.switch.tables().chain(learnt).collect()
        });
        if tables.contains(&table) {
            return None;
        }
        Some((
            Kind::AbsentTable,
            format!("table {table}, which has no rules"),
        ))
    }
}

/// Returns the table to which a `learn` action adds rules. That table may rightly be empty.
fn table_filled_by(action: &Action) -> Option<TableId> {
    let Action::Opaque(opaque) = action else {
        return None;
    };
    if opaque.name() != "learn" {
        return None;
    }
    // The model keeps an unmodelled action only in ovs-ofctl syntax.
    let mut arguments = opaque.0.split(['(', ',', ')']);
    let number = arguments.find_map(|word| word.trim().strip_prefix("table=")?.parse().ok());
    Some(number.map_or(DEFAULT_LEARN_TABLE, TableId))
}
