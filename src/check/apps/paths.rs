//! Follows traffic from every switch, to find conflicts between rules that lie on one path.

use rayon::prelude::*;

use super::conflict_set::ConflictSet;
use super::downstream;
use super::upstream::Victim;
use crate::check::CheckResult;
use crate::check::network::{EdgeTraffic, TrafficPath, par_switches};
use crate::finding::FindingBuilder;
use crate::header::Cube;
use crate::model::{Applications, Switch};

pub(in crate::check) fn check_along_paths(
    builder: FindingBuilder,
    applications: &Applications,
) -> CheckResult {
    let mut conflicts = ConflictSet::new(builder, applications);
    let mut victims = Vec::new();
    for index in 0..applications.list.len() {
        let mut victim = Victim::new(conflicts.ownership, index);
        victim.examine_targets(&mut conflicts);
        victims.push(victim);
    }
    let parts: Vec<ConflictSet> = par_switches(builder.network)
        .map(|switch| follow_from(builder, applications, &victims, switch))
        .collect();
    for part in parts {
        conflicts.merge(part);
    }
    conflicts.into_result()
}

/// Finds the conflicts in the traffic that enters the network at one switch.
fn follow_from<'a>(
    builder: FindingBuilder<'a>,
    applications: &'a Applications,
    victims: &[Victim],
    switch: &Switch,
) -> ConflictSet<'a> {
    let mut conflicts = ConflictSet::new(builder, applications);
    let everything = Cube::default();
    let traffic = EdgeTraffic::new(builder.network, switch, &everything);
    let is_complete = traffic.follow(|trace, region, chains| {
        for chain in chains {
            downstream::examine(
                &mut conflicts,
                TrafficPath {
                    region,
                    trace,
                    chain,
                },
            );
        }
    });
    conflicts.is_complete &= is_complete;
    for victim in victims {
        victim.follow_from(&mut conflicts, switch);
    }
    conflicts
}
