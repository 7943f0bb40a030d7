//! What is wrong in the tables themselves. Nothing here sends a packet.

mod compose;
mod conflicts;
mod filter;
mod local;
mod mergeable;
mod policy;
mod reachability;
mod recheck;
mod references;
mod scribe;
mod table;
#[cfg(test)]
mod tests;
mod unreached;
mod upstream;

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

pub(crate) use compose::compose;
pub(crate) use filter::{Baseline, FindingFilter};
pub(crate) use recheck::new_errors;

use crate::analysis::find_loops;
use crate::finding::{Commands, Finding, Kind};
use crate::header::Cube;
use crate::model::{Applications, Network, RuleRef, SuiteFlow, Switch};
use crate::report::count;
use reachability::Reachability;
use scribe::Scribe;

/// What is known of a network besides its tables.
#[derive(Default)]
pub(crate) struct CheckContext {
    pub applications: Option<Applications>,
    /// Where traffic is expected to go.
    pub flows: Vec<SuiteFlow>,
    /// The tables are a flow dump, which need not show the switch's groups.
    pub is_dump: bool,
    /// The network before some changes. Black holes are then only for traffic that it did not lose.
    pub before: Option<Network>,
}

#[derive(Default)]
pub(crate) struct CheckResult {
    pub findings: Vec<Finding>,
    /// Notes that were only counted.
    pub unlisted: BTreeMap<Kind, usize>,
    /// What could not be checked.
    pub remarks: Vec<String>,
    /// Whether a search for errors stopped at its limit.
    pub is_cut_short: bool,
}

impl CheckResult {
    fn absorb(mut self, other: CheckResult) -> CheckResult {
        self.findings.extend(other.findings);
        other
            .unlisted
            .into_iter()
            .for_each(|(kind, count)| *self.unlisted.entry(kind).or_default() += count);
        self.remarks.extend(other.remarks);
        self.is_cut_short |= other.is_cut_short;
        self
    }

    fn cut_short(&mut self, search: &str) {
        self.is_cut_short = true;
        self.remarks
            .push(format!("the search for {search} stopped at its limit"));
    }
}

/// Switches differ widely in their work, so a thread that took several at once could be left alone with them.
fn one_at_a_time(network: &Network) -> impl IndexedParallelIterator<Item = &Switch> {
    Vec::from_iter(network.switches.values())
        .into_par_iter()
        .with_max_len(1)
}

/// Checks a network that has changed. What was wrong before is added to `known`.
pub(crate) fn after_changes(
    before: Network,
    after: &Network,
    context: CheckContext,
    (filter, known): (&FindingFilter, &mut Baseline),
    commands: &Commands,
) -> CheckResult {
    let old = check(&before, &context, filter, commands);
    let mut new = check(
        after,
        &CheckContext {
            before: Some(before),
            ..context
        },
        filter,
        commands,
    );
    let is_lasting = |finding: &&Finding| finding.kind != Kind::BlackHole;
    old.findings
        .iter()
        .filter(is_lasting)
        .for_each(|finding| known.add(&serde_json::json!(finding)));
    for (kind, count) in &mut new.unlisted {
        *count = count.saturating_sub(old.unlisted.get(kind).copied().unwrap_or(0));
    }
    new.unlisted.retain(|_, count| *count > 0);
    new
}

pub(crate) fn check(
    network: &Network,
    context: &CheckContext,
    filter: &FindingFilter,
    commands: &Commands,
) -> CheckResult {
    let scribe = Scribe::new(network, commands);
    let (mut checked, mut explained) = (CheckResult::default(), BTreeSet::new());
    let (everything, by_table) = (Cube::default(), |switch: &Switch| {
        (switch.dpid, table::check(scribe, switch, filter))
    });
    let (tables, ((loops, found_all), reachability)) = rayon::join(
        || Vec::from_par_iter(one_at_a_time(network).map(by_table)),
        || {
            rayon::join(
                || find_loops(network, &everything),
                || Reachability::of(scribe, &everything, context.before.as_ref()),
            )
        },
    );
    for (dpid, (found, dead)) in tables {
        checked = checked.absorb(found);
        explained.extend(dead.into_iter().map(|id| (dpid, id)));
    }
    checked
        .findings
        .extend(loops.iter().filter_map(|found| scribe.table_loop(found)));
    if !found_all {
        checked.cut_short("loops");
    }
    let absent = |(_, switch): (_, &Switch)| {
        references::check(
            scribe,
            switch,
            switch.rule_ids(),
            context.is_dump,
            &reachability.dead_ports,
        )
    };
    checked = checked.absorb(
        network
            .switches
            .par_iter()
            .map(absent)
            .reduce(CheckResult::default, CheckResult::absorb),
    );
    checked = checked.absorb(unreached::check(
        scribe,
        &reachability,
        &explained,
        &context.flows,
    ));
    checked.findings.extend(
        reachability
            .black_holes
            .into_values()
            .chain(reachability.spins.into_values()),
    );
    if let Some((&dpid, doubt)) = reachability.doubts.first_key_value() {
        let (switches, name) = (
            count(reachability.doubts.len(), "switch"),
            network.name(dpid),
        );
        checked.remarks.push(format!(
            "some traffic is not followed to its end on {switches}: on {name} it meets {doubt}"
        ));
    }
    if !reachability.is_complete {
        checked.cut_short("black holes and unreached rules");
    }
    if let Some(applications) = &context.applications {
        let conflicts = local::check(scribe, applications);
        // A conflict says all that the plain finding on the same rules does.
        let is_restated = |plain: &Finding| {
            let is_same = |other: &Finding| {
                (other.kind, &other.rule) == (plain.kind, &plain.rule)
                    && plain
                        .related
                        .iter()
                        .all(|rule| other.related.contains(rule))
            };
            conflicts.iter().any(is_same)
        };
        checked.findings.retain(|plain| !is_restated(plain));
        checked.findings.extend(conflicts);
        checked = checked.absorb(conflicts::check(scribe, applications));
    }
    filter.apply(checked)
}
