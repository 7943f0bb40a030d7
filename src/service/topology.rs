//! Brings the stored topology, and the stored verdicts on rules, up to date with one sweep.
//!
//! A sweep may cover only some switches, or only some rules. What it did not cover keeps its
//! earlier state.

use std::collections::{BTreeMap, BTreeSet};

use super::store::{Db, DbResult};
use crate::model::{Dpid, Endpoint, Network};
use crate::report::{Health, JudgedRule, Link, Node, Outcome, Topology};
use crate::sweep::SweepResult;

pub(super) fn update(db: &Db, sweep: &SweepResult) -> DbResult<()> {
    let old = db.topology()?;
    let mut switches = update_present_switches(db, &old, sweep)?;
    switches.extend(absent_switches(&old, &sweep.network));
    let mut links = present_links(&old, sweep);
    links.extend(links_of_absent_switches(&old, &sweep.network));
    db.set_topology(&Topology { switches, links })
}

/// Stores the verdicts of the switches that were swept, and returns all that are connected.
fn update_present_switches(db: &Db, old: &Topology, sweep: &SweepResult) -> DbResult<Vec<Node>> {
    let known: BTreeMap<&str, &Node> = old
        .switches
        .iter()
        .map(|node| (node.dpid.as_str(), node))
        .collect();
    let mut nodes = Vec::new();
    for switch in sweep.network.switches.values() {
        if switch.is_tap {
            continue;
        }
        let dpid = switch.dpid.to_string();
        let diagnosis = sweep.switches.get(&switch.dpid);
        let was_swept = diagnosis.is_some();
        if !was_swept
            && let Some(node) = known.get(dpid.as_str())
            && node.health != Health::Absent
        {
            nodes.push(Node::with_counts(switch, node.rules.clone()));
            continue;
        }
        let mut rules = JudgedRule::all_of(switch, diagnosis);
        if was_swept && rules.iter().any(|rule| rule.verdict == Outcome::Unprobed) {
            keep_earlier_verdicts(&mut rules, &db.rules(&dpid)?);
        }
        db.set_rules(&dpid, &rules)?;
        nodes.push(Node::of(switch, &rules));
    }
    Ok(nodes)
}

/// Gives each rule that was not probed its earlier verdict, unless its actions have changed.
fn keep_earlier_verdicts(rules: &mut [JudgedRule], earlier_rules: &[JudgedRule]) {
    let earlier_by_identity: BTreeMap<_, _> = earlier_rules
        .iter()
        .map(|judged| (judged.rule.identity(), judged))
        .collect();
    for judged in rules {
        if judged.verdict != Outcome::Unprobed {
            continue;
        }
        if let Some(&earlier) = earlier_by_identity.get(&judged.rule.identity())
            && earlier.rule.actions == judged.rule.actions
        {
            let present_rule = judged.rule.clone();
            *judged = earlier.clone();
            judged.rule = present_rule;
        }
    }
}

/// Returns the switches that were known and are not connected now.
fn absent_switches(old: &Topology, network: &Network) -> Vec<Node> {
    let mut absent = Vec::new();
    for node in &old.switches {
        if let Some(dpid) = Dpid::parse(&node.dpid)
            && !network.switches.contains_key(&dpid)
        {
            absent.push(node.clone().absent());
        }
    }
    absent
}

/// Returns the links of the network. A link that was sound stays so while its ports are up.
fn present_links(old: &Topology, sweep: &SweepResult) -> Vec<Link> {
    let earlier_sound_ends: BTreeSet<Endpoint> = old
        .links
        .iter()
        .filter(|link| link.health == Health::Sound)
        .flat_map(|link| &link.ends)
        .filter_map(|end| old.endpoint(end))
        .collect();
    Link::all_of(&sweep.network, |end| {
        sweep.working_links.contains(&end)
            || (earlier_sound_ends.contains(&end) && is_up(&sweep.network, end))
    })
}

fn is_up(network: &Network, end: Endpoint) -> bool {
    let switch = network.switches.get(&end.dpid);
    switch.is_some_and(|switch| switch.is_up(end.port))
}

/// Returns the known links that lead to an absent switch, unless an end is on another link now.
fn links_of_absent_switches(old: &Topology, network: &Network) -> Vec<Link> {
    let mut links = Vec::new();
    for link in &old.links {
        let [first, second] = &link.ends;
        let Some(first) = old.endpoint(first) else {
            continue;
        };
        let Some(second) = old.endpoint(second) else {
            continue;
        };
        let has_both_switches = network.switches.contains_key(&first.dpid)
            && network.switches.contains_key(&second.dpid);
        if !has_both_switches && !network.has_link(first) && !network.has_link(second) {
            links.push(Link {
                health: Health::Unknown,
                ..link.clone()
            });
        }
    }
    links
}
