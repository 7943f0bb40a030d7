//! Runs every check on a whole network.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::network::{self, NetworkCheck};
use super::table::{self, TableResult};
use super::{Baseline, CheckResult, FindingFilter, apps};
use crate::finding::{Commands, Finding, FindingBuilder};
use crate::header::Cube;
use crate::model::{Applications, Endpoint, Network, RuleRef, SuiteFlow};

/// What is known about a network besides its tables.
#[derive(Default)]
pub(crate) struct CheckContext {
    /// The applications that own the rules. Without them, no conflicts are looked for.
    pub applications: Option<Applications>,
    /// Flows that say which paths traffic is expected to take.
    pub flows: Vec<SuiteFlow>,
    /// Whether the tables come from a flow dump, which need not show the switch's groups.
    pub is_dump: bool,
    /// The network before some changes. If it is given, a black hole is reported only for traffic
    /// that was not lost before.
    pub before: Option<Network>,
}

/// Checks a network.
pub(crate) fn check(
    network: &Network,
    context: &CheckContext,
    filter: &FindingFilter,
    commands: &Commands,
) -> CheckResult {
    let builder = FindingBuilder::new(network, commands);
    let ((mut result, useless_rules), traffic) = rayon::join(
        || check_tables(builder, filter),
        || NetworkCheck::run(builder, &Cube::default(), context.before.as_ref()),
    );
    let reachability = traffic.reachability;
    result.merge(traffic.loops);
    result.merge(check_references(
        builder,
        context,
        &reachability.losses.dead_ports,
    ));
    result.merge(network::check_unreached(
        builder,
        &reachability,
        &useless_rules,
        &context.flows,
    ));
    result.merge(reachability.into_result(network));
    if let Some(applications) = &context.applications {
        let conflicts = apps::check_within_tables(builder, applications);
        result
            .findings
            .retain(|finding| !conflicts.iter().any(|other| repeats(other, finding)));
        result.findings.extend(conflicts);
        result.merge(apps::check_along_paths(builder, applications));
    }
    filter.apply(result)
}

/// Checks a network as it would be after some changes. The findings that it has before the
/// changes are added to `baseline`.
pub(crate) fn check_changes(
    before: Network,
    after: &Network,
    mut context: CheckContext,
    filter: &FindingFilter,
    baseline: &mut Baseline,
    commands: &Commands,
) -> CheckResult {
    let old = check(&before, &context, filter, commands);
    baseline.add_from_before_change(&old.findings);

    context.before = Some(before);
    let mut new = check(after, &context, filter, commands);
    for (kind, count) in &mut new.unlisted {
        let old_count = old.unlisted.get(kind).copied().unwrap_or(0);
        *count = count.saturating_sub(old_count);
    }
    new.unlisted.retain(|_, count| *count > 0);
    new.remove_commands();
    new
}

/// Checks each table by itself. Also returns the rules that are dead or removable.
fn check_tables(
    builder: FindingBuilder,
    filter: &FindingFilter,
) -> (CheckResult, BTreeSet<RuleRef>) {
    let tables: Vec<TableResult> = network::par_switches(builder.network)
        .map(|switch| table::check(builder, switch, filter))
        .collect();
    let mut result = CheckResult::default();
    let mut useless_rules = BTreeSet::new();
    for table in tables {
        result.merge(table.result);
        useless_rules.extend(table.useless_rules);
    }
    (result, useless_rules)
}

fn check_references(
    builder: FindingBuilder,
    context: &CheckContext,
    reported_ports: &BTreeSet<Endpoint>,
) -> CheckResult {
    let parts: Vec<CheckResult> = network::par_switches(builder.network)
        .map(|switch| {
            let rules = switch.rule_ids();
            table::check_references(builder, switch, rules, context.is_dump, reported_ports)
        })
        .collect();
    let mut result = CheckResult::default();
    for part in parts {
        result.merge(part);
    }
    result
}

/// Whether a conflict says all that a finding without applications says.
fn repeats(conflict: &Finding, finding: &Finding) -> bool {
    conflict.kind == finding.kind
        && conflict.rule == finding.rule
        && finding
            .related
            .iter()
            .all(|rule| conflict.related.contains(rule))
}
