//! Compares the conflicts along paths with brute force. Application 1 is the victim, and has one
//! target. Application 2 owns the other rules.
//!
//! A loop in a ring of three passes every switch, so only the examples test DC2 and HC2.

use std::collections::BTreeSet;

use rand::prelude::*;

use super::helpers::{assert_counts, findings_with_apps};
use super::ring::{End, Ring, Walk};
use super::toy_rule::{ToyRule, first_match};
use crate::finding::Kind::{self, *};
use crate::finding::{Category, Finding};

fn is_foreign(rule: &ToyRule) -> bool {
    rule.owner == 2
}

fn is_dropped(walk: &Walk) -> bool {
    matches!(walk.end, End::Dropped | End::AbsentPort)
}

fn ends_at_foreign_rule(walk: &Walk) -> bool {
    walk.rules.last().is_some_and(|rule| is_foreign(rule))
}

/// Returns the conflicts in which a packet is harmed after the victim has forwarded it.
fn downstream_conflicts(walk: &Walk) -> Vec<Kind> {
    let rules = &walk.rules;
    let is_loop = matches!(walk.end, End::Looped(_));
    let mut kinds = Vec::new();
    if is_loop && rules.iter().any(|rule| rule.owner != rules[0].owner) {
        kinds.push(DownstreamLoop);
    }
    if is_dropped(walk) && ends_at_foreign_rule(walk) && rules.iter().any(|rule| !is_foreign(rule))
    {
        kinds.push(DownstreamDrop);
    }
    for (index, rule) in rules.iter().enumerate() {
        if !is_foreign(rule) || rule.write.is_none() {
            continue;
        }
        let mut earlier_own = rules[..index].to_vec();
        earlier_own.retain(|rule| !is_foreign(rule));
        if !earlier_own.is_empty() && !is_loop && !is_dropped(walk) && index + 1 < rules.len() {
            kinds.push(DownstreamModification);
        }
        if earlier_own.iter().any(|rule| rule.write.is_some()) {
            kinds.push(MultiTransform);
        }
    }
    kinds
}

/// A ring, and what the victim declares.
struct Scenario {
    ring: Ring,
    /// Only the match of this rule is used.
    interest: ToyRule,
    target: u8,
}

impl Scenario {
    fn random(seed: u64) -> Scenario {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut ring = Ring::random(random);
        let interest = ToyRule::random(0, 0, Vec::new(), random);
        let target: u8 = random.random_range(1..=3);
        // With fewer rules, some traffic gets to the target and misses its table.
        ring.tables[usize::from(target) - 1].truncate(random.random_range(0..6));
        Scenario {
            ring,
            interest,
            target,
        }
    }

    fn applications(&self) -> String {
        let target = self.target;
        let interest = self.interest.address_match();
        format!(
            "[[app]]\nname = '1'\ncookies = '0x100/0xf00'\n\
             targets = 's{target}'\ninterest = '{interest}'\npacket_in = true\n\
             [[app]]\nname = '2'\ncookies = '0x200/0xf00'\n"
        )
    }

    fn expected_conflicts(&self) -> BTreeSet<Kind> {
        let mut kinds = BTreeSet::new();
        for walk in self.ring.walks_from_edge() {
            kinds.extend(downstream_conflicts(&walk));
            let address = walk.visits[0].address;
            if self.interest.matches_address(address) {
                kinds.extend(self.upstream_conflict(&walk));
                if first_match(self.ring.table(self.target), address).is_some_and(is_foreign) {
                    kinds.insert(SuppressionByLocalHandling);
                }
            }
        }
        kinds
    }

    /// Returns the conflict that keeps a packet of the victim's interest from it.
    fn upstream_conflict(&self, walk: &Walk) -> Option<Kind> {
        let address = walk.visits[0].address;
        let table = self.ring.table(self.target);
        let has_rule = table
            .iter()
            .any(|rule| !is_foreign(rule) && rule.matches_address(address));
        let causes_packet_in = first_match(table, address).is_none();
        if !has_rule && !causes_packet_in {
            return None;
        }
        let Some(index) = walk
            .visits
            .iter()
            .position(|visit| visit.switch == self.target)
        else {
            return if !ends_at_foreign_rule(walk) {
                None
            } else if is_dropped(walk) {
                Some(if has_rule {
                    UpstreamDrop
                } else {
                    SuppressionByDrop
                })
            } else if walk.end == End::Delivered {
                Some(if has_rule {
                    PathChange
                } else {
                    SuppressionByPathChange
                })
            } else {
                None
            };
        };
        let is_rewritten = walk.rules[..index]
            .iter()
            .any(|rule| is_foreign(rule) && rule.write.is_some());
        if !is_rewritten || self.interest.matches_address(walk.visits[index].address) {
            return None;
        }
        match walk.rules.get(index) {
            Some(rule) if has_rule && is_foreign(rule) => Some(UpstreamModification),
            None if !has_rule => Some(SuppressionByModification),
            _ => None,
        }
    }
}

/// Whether a finding is a conflict along a path that harms application 1. A loop harms both.
fn harms_victim_on_path(finding: &Finding) -> bool {
    match finding.kind {
        DownstreamLoop => true,
        Overlap => false,
        kind => kind.category() == Category::Conflict && finding.applications[0] == "1",
    }
}

#[test]
fn conflicts_along_paths_agree_with_brute_force() {
    let mut seen = Vec::new();
    for seed in 0..800 {
        let scenario = Scenario::random(seed);
        let apps = scenario.applications();
        let mut found = findings_with_apps(&scenario.ring.network(), &apps);
        found.retain(harms_victim_on_path);
        let reported: BTreeSet<Kind> = found.iter().map(|finding| finding.kind).collect();
        assert_eq!(
            reported,
            scenario.expected_conflicts(),
            "{}{apps}",
            scenario.ring.text()
        );
        seen.extend(reported);
    }
    assert_counts(
        &seen,
        &[
            (DownstreamLoop, 49),
            (DownstreamDrop, 118),
            (UpstreamDrop, 71),
            (DownstreamModification, 15),
            (UpstreamModification, 4),
            (PathChange, 60),
            (MultiTransform, 22),
            (SuppressionByLocalHandling, 337),
            (SuppressionByDrop, 81),
            (SuppressionByPathChange, 83),
            (SuppressionByModification, 11),
        ],
    );
}
