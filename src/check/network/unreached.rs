//! Finds rules that no traffic reaches, although no rule of their own table is in the way.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::reachability::Reachability;
use super::upstream_rule::{ExpectedTraffic, distances, explain};
use crate::check::CheckResult;
use crate::finding::FindingBuilder;
use crate::header::Field;
use crate::model::{Dpid, Network, RuleRef, SuiteFlow, Switch};
use crate::report::count;

/// Reports the unreached rules. `useless_rules` are skipped, because they have been reported as
/// dead or removable. `flows` say which paths traffic is expected to take.
pub(in crate::check) fn check_unreached(
    builder: FindingBuilder,
    reachability: &Reachability,
    useless_rules: &BTreeSet<RuleRef>,
    flows: &[SuiteFlow],
) -> CheckResult {
    let network = builder.network;
    let mut result = CheckResult::default();
    if !reachability.is_complete {
        return result;
    }
    // Traffic that cannot be predicted may get to any switch that links lead to.
    let uncertain_switches = distances(network, unpredictable_switches(network, reachability));
    let mut unreached = Vec::new();
    let mut undecided = 0;
    for rule @ (dpid, _) in network.rules() {
        if reachability.reached.contains(rule)
            || useless_rules.contains(&rule)
            || !network.rule(rule).takes_all_it_matches()
        {
            continue;
        }
        if uncertain_switches.contains_key(&dpid) {
            undecided += 1;
        } else {
            unreached.push(rule);
        }
    }
    let expected = ExpectedTraffic::of(network, flows);
    result.findings = unreached
        .into_par_iter()
        .map(|rule| explain(builder, rule, &expected))
        .collect();
    if undecided > 0 {
        result.remarks.push(format!(
            "whether traffic gets to {} depends on what is not modelled, or on a failover",
            count(undecided, "rule")
        ));
    }
    result
}

/// Returns the switches at which real traffic may do something that was not followed.
fn unpredictable_switches(network: &Network, reachability: &Reachability) -> BTreeSet<Dpid> {
    // If any rule lowers a TTL, traffic is followed with only one TTL value.
    let has_one_ttl = network
        .switches
        .values()
        .any(|switch| switch.usage().decrements_ttl);
    let mut switches: BTreeSet<Dpid> = reachability.unmodelled.keys().copied().collect();
    for switch in network.switches.values() {
        if uses_failover(switch, reachability) || (has_one_ttl && matches_ttl(switch)) {
            switches.insert(switch.dpid);
        }
    }
    switches
}

/// Whether some traffic meets a fast-failover group, and so takes another path if a port fails.
fn uses_failover(switch: &Switch, reachability: &Reachability) -> bool {
    !switch.groups.is_empty()
        && switch.rules_with_ids().any(|(id, rule)| {
            reachability.reached.contains((switch.dpid, id)) && switch.fails_over(rule)
        })
}

fn matches_ttl(switch: &Switch) -> bool {
    switch.matched().constrains(Field::IpTtl) || switch.matched().constrains(Field::MplsTtl)
}
