//! Finds the errors that a change to the tables has added. This is faster than two full checks,
//! because it looks only at the rules and the traffic that the change can affect.

use std::collections::{BTreeMap, BTreeSet};

use super::network::{NetworkCheck, frame_fields};
use super::{Baseline, CheckResult, table};
use crate::analysis::{Change, affected, changed_rules, changes};
use crate::finding::{Commands, FindingBuilder, Kind};
use crate::header::Cube;
use crate::model::{Dpid, Network, Switch};

/// The most cubes of traffic that are followed one by one. If more matches have changed, one cube
/// that holds them all is followed instead.
const MAX_CUBES: usize = 32;

/// Returns the errors that `network` has now, and did not have when some of its switches had the
/// tables in `earlier`.
pub(crate) fn new_errors(
    network: &Network,
    earlier: &BTreeMap<Dpid, Switch>,
    commands: &Commands,
) -> CheckResult {
    let recheck = Recheck::new(network, earlier, commands);
    let mut result = recheck.errors(network, Some(&recheck.before));

    // Old black holes were left out above. So only other errors need the old network checked.
    let mut known = Baseline::default();
    if result
        .findings
        .iter()
        .any(|finding| finding.kind != Kind::BlackHole)
    {
        known.add_from_before_change(&recheck.errors(&recheck.before, None).findings);
    }
    for finding in std::mem::take(&mut result.findings) {
        if !known.contains(&finding) {
            // Two cubes of traffic may show the same error.
            known.add(&finding);
            result.findings.push(finding);
        }
    }
    result
}

/// Two versions of a network, and what differs between them.
struct Recheck<'a> {
    before: Network,
    after: &'a Network,
    changes: BTreeMap<Dpid, Vec<Change>>,
    /// Cubes that hold every packet that can meet a changed rule.
    traffic: Vec<Cube>,
    commands: &'a Commands,
}

impl<'a> Recheck<'a> {
    fn new(
        after: &'a Network,
        earlier: &BTreeMap<Dpid, Switch>,
        commands: &'a Commands,
    ) -> Recheck<'a> {
        let mut recheck = Recheck {
            before: after.clone(),
            after,
            changes: BTreeMap::new(),
            traffic: Vec::new(),
            commands,
        };
        for (&dpid, new) in &after.switches {
            if let Some(old) = earlier.get(&dpid) {
                recheck
                    .before
                    .switches
                    .insert(dpid, new.with_tables_of(old));
                recheck.changes.insert(dpid, changes(old, new));
            }
        }
        recheck.traffic = recheck.affected_traffic();
        recheck
    }

    /// Returns cubes that hold every packet that can meet a changed rule. Bits that any rule
    /// writes are left free, because a packet may get their values on its way.
    fn affected_traffic(&self) -> Vec<Cube> {
        let mut written = Cube::default();
        for switch in self
            .before
            .switches
            .values()
            .chain(self.after.switches.values())
        {
            written = written.overwritten_by(&switch.usage().written);
        }
        let mut cubes = BTreeSet::new();
        for (dpid, changes) in &self.changes {
            let old = &self.before.switches[dpid];
            let new = &self.after.switches[dpid];
            for rule in changed_rules(changes, old, new) {
                cubes.insert(frame_fields(rule.cube()).without(&written));
            }
        }
        if cubes.len() <= MAX_CUBES {
            return cubes.into_iter().collect();
        }
        let hull = cubes.into_iter().reduce(|hull, cube| hull.hull(&cube));
        hull.into_iter().collect()
    }

    /// Returns the errors that one of the two versions has in the affected rules and traffic.
    /// Traffic that `earlier` loses in the same way is not reported as a black hole.
    fn errors(&self, version: &Network, earlier: Option<&Network>) -> CheckResult {
        let builder = FindingBuilder::new(version, self.commands);
        let mut result = CheckResult::default();
        for (dpid, changes) in &self.changes {
            let switch = &version.switches[dpid];
            let both_versions = [&self.before.switches[dpid], &self.after.switches[dpid]];
            let rules = affected(switch, changes, both_versions);
            result.merge(table::check_for_errors(builder, switch, &rules));
            let no_ports = BTreeSet::new();
            let rules = rules.into_iter();
            result.merge(table::check_references(
                builder, switch, rules, false, &no_ports,
            ));
        }
        for packets in &self.traffic {
            let traffic = NetworkCheck::run(builder, packets, earlier);
            result.merge(traffic.loops);
            result.merge(traffic.reachability.into_result(version));
        }
        result.keep_only_errors();
        result
    }
}
