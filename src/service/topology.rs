//! Brings the stored topology, and the verdicts on rules, up to date with one sweep.

use std::collections::{BTreeMap, BTreeSet};

use super::store::{Db, Fallible};
use crate::model::{Dpid, Endpoint};
use crate::report::{Health, JudgedRule, Link, Node, Outcome, Topology};
use crate::sweep::SweepResult;

pub(super) fn update(db: &Db, sweep_result: &SweepResult) -> Fallible<()> {
    let (old, network) = (db.topology()?, &sweep_result.network);
    let known: BTreeMap<&str, &Node> = old
        .switches
        .iter()
        .map(|node| (&*node.dpid, node))
        .collect();
    let mut new = Topology::default();
    for switch in network.switches.values().filter(|switch| !switch.is_tap) {
        let (dpid, diagnosis) = (
            switch.dpid.to_string(),
            sweep_result.switches.get(&switch.dpid),
        );
        if let Some(node) = known
            .get(&*dpid)
            .filter(|node| diagnosis.is_none() && node.health != Health::Absent)
        {
            new.switches
                .push(Node::with_counts(switch, node.rules.clone()));
            continue;
        }
        let mut rules = JudgedRule::all_of(switch, diagnosis);
        if diagnosis.is_some() && rules.iter().any(|rule| rule.verdict == Outcome::Unprobed) {
            keep_verdicts(&mut rules, &db.rules(&dpid)?);
        }
        db.set_rules(&dpid, &rules)?;
        new.switches.push(Node::of(switch, &rules));
    }
    let is_absent = |dpid: Dpid| !network.switches.contains_key(&dpid);
    let absent = old
        .switches
        .iter()
        .filter(|node| Dpid::parse(&node.dpid).is_some_and(is_absent));
    new.switches
        .extend(absent.map(|node| node.clone().absent()));

    let ends = |link: &Link| link.ends.clone().map(|end| old.endpoint(&end));
    let were_sound: BTreeSet<_> = old
        .links
        .iter()
        .filter(|link| link.health == Health::Sound)
        .flat_map(ends)
        .collect();
    let is_up = |end: Endpoint| {
        network
            .switches
            .get(&end.dpid)
            .is_some_and(|switch| switch.is_up(end.port))
    };
    new.links = Link::all_of(network, |from| {
        sweep_result.sound_links.contains(&from) || were_sound.contains(&Some(from)) && is_up(from)
    });
    let is_cut_off = |link: &&Link| {
        let [a, b] = ends(link);
        a.zip(b).is_some_and(|(a, b)| {
            (is_absent(a.dpid) || is_absent(b.dpid)) && !network.has_link(a) && !network.has_link(b)
        })
    };
    new.links
        .extend(old.links.iter().filter(is_cut_off).map(|link| Link {
            health: Health::Unknown,
            ..link.clone()
        }));
    db.set_topology(&new)
}

/// A rule that no change has touched keeps its last verdict.
fn keep_verdicts(rules: &mut [JudgedRule], earlier: &[JudgedRule]) {
    let earlier: BTreeMap<_, _> = earlier
        .iter()
        .map(|judged| (judged.rule.identity(), judged))
        .collect();
    for judged in rules
        .iter_mut()
        .filter(|judged| judged.verdict == Outcome::Unprobed)
    {
        if let Some(&same) = earlier
            .get(&judged.rule.identity())
            .filter(|old| old.rule.actions == judged.rule.actions)
        {
            let rule = std::mem::replace(judged, same.clone()).rule;
            judged.rule = rule;
        }
    }
}
