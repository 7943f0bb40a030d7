//! Checks the rules of one switch in parallel, and gathers the results.

use rayon::prelude::*;

use super::mergeable;
use super::rule_check::{RuleCheck, RuleResult, RuleStatus, SwitchContext};
use crate::analysis::Equivalence;
use crate::check::{CheckResult, FindingFilter};
use crate::finding::{FindingBuilder, Severity};
use crate::header::{Allowance, Exhausted};
use crate::model::{RuleId, RuleRef, Switch};
use crate::report::count;

/// What was found within the tables of one switch.
pub(in crate::check) struct TableResult {
    pub result: CheckResult,
    /// The rules that were reported as dead or removable.
    pub useless_rules: Vec<RuleRef>,
}

/// Checks every rule of a switch.
pub(in crate::check) fn check(
    builder: FindingBuilder,
    switch: &Switch,
    filter: &FindingFilter,
) -> TableResult {
    let context = SwitchContext {
        builder,
        switch,
        filter,
        equivalence: &Equivalence::on(switch),
    };
    let rules: Vec<RuleId> = switch.rule_ids().collect();
    let mut tables = check_rules(context, &rules, |rule| rule.find_all());
    tables.result.merge(mergeable::check(context));
    tables
}

/// Checks some rules of a switch for errors. The result may also have some warnings.
pub(in crate::check) fn check_for_errors(
    builder: FindingBuilder,
    switch: &Switch,
    rules: &[RuleId],
) -> CheckResult {
    let context = SwitchContext {
        builder,
        switch,
        filter: &FindingFilter::default(),
        equivalence: &Equivalence::on(switch),
    };
    check_rules(context, rules, |rule| rule.find_errors()).result
}

/// Runs `search` on each of `rules`. The searches share one allowance, so that a table of very
/// hard rules takes a bounded time.
fn check_rules(
    context: SwitchContext,
    rules: &[RuleId],
    search: impl Fn(&mut RuleCheck) -> Result<RuleStatus, Exhausted> + Sync,
) -> TableResult {
    let switch = context.switch;
    let allowance = Allowance::for_rules(switch.rules().len());
    let results: Vec<RuleResult> = rules
        .par_iter()
        .filter(|&&id| !switch.rule(id).is_clause())
        .map(|&id| allowance.spend(|budget| RuleCheck::run(context, id, budget, &search)))
        .collect();
    gather(switch, results)
}

fn gather(switch: &Switch, rules: Vec<RuleResult>) -> TableResult {
    let mut result = CheckResult::default();
    let mut useless_rules = Vec::new();
    let mut unchecked_for_errors = 0;
    let mut unchecked_for_redundancy = 0;
    for rule in rules {
        match rule.status {
            Ok(RuleStatus::Useless) => useless_rules.push((switch.dpid, rule.id)),
            Ok(RuleStatus::Live) => {}
            Err(Exhausted) => unchecked_for_errors += 1,
        }
        if rule.may_lack_warnings {
            unchecked_for_redundancy += 1;
        }
        result.merge(rule.result);
    }
    for (rules, sought, worst) in [
        (unchecked_for_errors, "ties and shadowing", Severity::Error),
        (unchecked_for_redundancy, "redundancy", Severity::Warning),
    ] {
        if rules > 0 {
            let sought = format!("{sought} of {} on {}", count(rules, "rule"), switch.name);
            result.record_limit(&sought, worst);
        }
    }
    TableResult {
        result,
        useless_rules,
    }
}
