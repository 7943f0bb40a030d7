//! The errors that a change brings, found by looking only where it reaches.

use std::collections::BTreeMap;

use super::reachability::{Reachability, frame_part};
use super::scribe::Scribe;
use super::{Baseline, CheckResult, references, table};
use crate::analysis::{Change, affected, changed_rules, changes, find_loops};
use crate::finding::{Commands, Finding, Kind, Severity};
use crate::header::Cube;
use crate::model::{Dpid, Network, Switch};

/// Beyond this many changed matches, one box around them all is followed.
const MAX_BOXES: usize = 32;

/// The errors of `network` that it did not have with the tables `earlier` on some of its switches.
pub(crate) fn new_errors(
    network: &Network,
    earlier: &BTreeMap<Dpid, Switch>,
    commands: &Commands,
) -> CheckResult {
    let (mut before, mut changed) = (network.clone(), BTreeMap::new());
    for (dpid, new) in &network.switches {
        if let Some(old) = earlier.get(dpid) {
            before.switches.insert(*dpid, new.with_tables_of(old));
            changed.insert(*dpid, changes(old, new));
        }
    }
    let sides = |dpid: &Dpid| [&before.switches[dpid], &network.switches[dpid]];
    let matches = changed
        .iter()
        .flat_map(|(dpid, changes)| {
            changed_rules(changes, &before.switches[dpid], &network.switches[dpid])
        })
        .map(|rule| rule.cube());
    let traffic = reaching(matches, [&before, network]);
    let errors = |side: &Network, before: Option<&Network>| {
        let (scribe, mut checked) = (Scribe::new(side, commands), CheckResult::default());
        for (dpid, changes) in &changed {
            checked = checked.absorb(in_tables(
                scribe,
                &side.switches[dpid],
                changes,
                sides(dpid),
            ));
        }
        checked = traffic.iter().fold(checked, |checked, packets| {
            checked.absorb(on_the_way(scribe, packets, before))
        });
        checked
            .findings
            .retain(|finding| finding.severity == Severity::Error);
        checked
    };
    let (mut new, mut known) = (errors(network, Some(&before)), Baseline::default());
    // The survey has left out the traffic that was lost before.
    if new
        .findings
        .iter()
        .any(|finding| finding.kind != Kind::BlackHole)
    {
        let old = errors(&before, None).findings;
        old.iter()
            .filter(|finding| finding.kind != Kind::BlackHole)
            .for_each(|finding| known.add(&serde_json::json!(finding)));
    }
    // Two boxes of traffic may show one error.
    let is_new = |finding: &Finding| {
        (!known.has(finding))
            .then(|| known.add(&serde_json::json!(finding)))
            .is_some()
    };
    new.findings.retain(is_new);
    new
}

/// Boxes that hold every packet which can come to meet one of these matches, wherever it is now.
fn reaching<'a>(matches: impl Iterator<Item = &'a Cube>, networks: [&Network; 2]) -> Vec<Cube> {
    let switches = networks
        .iter()
        .flat_map(|network| network.switches.values());
    let written = switches.fold(Cube::default(), |all, switch| {
        all.overwritten_by(&switch.usage().written)
    });
    let mut boxes: Vec<Cube> = matches
        .map(|cube| frame_part(cube).without(&written))
        .collect();
    boxes.sort();
    boxes.dedup();
    if boxes.len() > MAX_BOXES {
        Vec::from_iter(boxes.into_iter().reduce(|all, cube| all.hull(&cube)))
    } else {
        boxes
    }
}

fn in_tables(
    scribe: Scribe,
    switch: &Switch,
    changes: &[Change],
    sides: [&Switch; 2],
) -> CheckResult {
    let rules = affected(switch, changes, sides);
    let absent = references::check(
        scribe,
        switch,
        rules.iter().copied(),
        false,
        &Default::default(),
    );
    table::errors(scribe, switch, &rules).absorb(absent)
}

fn on_the_way(scribe: Scribe, packets: &Cube, before: Option<&Network>) -> CheckResult {
    let ((loops, found_all), reachability) = rayon::join(
        || find_loops(scribe.network, packets),
        || Reachability::of(scribe, packets, before),
    );
    let loops = loops.iter().filter_map(|found| scribe.table_loop(found));
    CheckResult {
        findings: loops
            .chain(reachability.black_holes.into_values())
            .chain(reachability.spins.into_values())
            .collect(),
        is_cut_short: !found_all || !reachability.is_complete,
        ..CheckResult::default()
    }
}
