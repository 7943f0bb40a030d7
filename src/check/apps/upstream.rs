//! Finds conflicts in which the culprit keeps traffic from getting to the victim's targets, or
//! changes the traffic on its way there.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::conflict_set::{ConflictSet, Harm};
use super::ownership::Ownership;
use super::packet_ins;
use crate::analysis::{Chain, ChainHop, Ending, example};
use crate::check::network::{EdgeTraffic, TrafficPath, frame_fields};
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::header::Cube;
use crate::model::{Application, Dpid, Owner, RuleRef, Switch};

/// Why an application needs some traffic to get to its targets.
#[derive(Clone, Copy)]
enum Need {
    /// It has a rule for the traffic.
    Rule,
    /// It has no rule for the traffic yet, and waits for a packet-in.
    PacketIn,
}

/// What happens to the traffic instead.
#[derive(Clone, Copy)]
enum Interference {
    Loop,
    Drop,
    /// The traffic is delivered without passing a target.
    Bypass,
    /// The traffic gets to a target, but with a header that the application does not recognize.
    Rewrite,
}

impl Interference {
    fn harm(self, need: Need) -> Harm {
        let (kind, text) = match (self, need) {
            (Interference::Loop, Need::Rule) => (
                Kind::UpstreamLoop,
                "keeps traffic in a loop before it gets to the rules of {victim} (DC2)",
            ),
            (Interference::Drop, Need::Rule) => (
                Kind::UpstreamDrop,
                "drops traffic before it gets to the rules of {victim} (DC4)",
            ),
            (Interference::Rewrite, Need::Rule) => (
                Kind::UpstreamModification,
                "rewrites traffic so that the rules of {victim} miss it (DC6)",
            ),
            (Interference::Bypass, Need::Rule) => (
                Kind::PathChange,
                "delivers traffic of {victim} that has passed none of its targets (DC7)",
            ),
            (Interference::Loop, Need::PacketIn) => (
                Kind::SuppressionByLoop,
                "keeps traffic in a loop, so {victim} gets no packet-in for it (HC2)",
            ),
            (Interference::Drop, Need::PacketIn) => (
                Kind::SuppressionByDrop,
                "drops traffic, so {victim} gets no packet-in for it (HC3)",
            ),
            (Interference::Bypass, Need::PacketIn) => (
                Kind::SuppressionByPathChange,
                "delivers traffic by another path, so {victim} gets no packet-in for it (HC4)",
            ),
            (Interference::Rewrite, Need::PacketIn) => (
                Kind::SuppressionByModification,
                "rewrites traffic so that {victim} ignores its packet-ins (HC5)",
            ),
        };
        let effect = match self {
            Interference::Loop => Effect::Loop,
            Interference::Drop => Effect::Drop,
            Interference::Bypass => Effect::Detour,
            Interference::Rewrite => Effect::Rewrite,
        };
        Harm {
            kind,
            severity: Severity::Warning,
            effect,
            text,
        }
    }
}

/// An application, and the traffic that it needs at its targets.
pub(super) struct Victim<'a> {
    ownership: Ownership<'a>,
    owner: Owner,
    application: &'a Application,
    /// The declared targets, or else the switches on which it has rules.
    targets: BTreeSet<Dpid>,
    /// The matches of its rules on those switches.
    matches: BTreeSet<Cube>,
    /// Traffic that causes no packet-in, because a rule on a target handles it.
    handled: Vec<Cow<'a, Cube>>,
}

impl<'a> Victim<'a> {
    /// Describes the application with this index in the list.
    pub fn new(ownership: Ownership<'a>, index: usize) -> Victim<'a> {
        let application = &ownership.applications.list[index];
        let owner = Owner::Listed(index);
        let mut targets = application.targets.clone();
        let mut matches = BTreeSet::new();
        for rule @ (dpid, _) in ownership.network.rules() {
            let is_on_target =
                application.targets.is_empty() || application.targets.contains(&dpid);
            if is_on_target && ownership.owner(rule) == Some(owner) {
                targets.insert(dpid);
                matches.insert(frame_fields(ownership.network.rule(rule).cube()));
            }
        }
        let handled = matches.iter().cloned().map(Cow::Owned).collect();
        Victim {
            ownership,
            owner,
            application,
            targets,
            matches,
            handled,
        }
    }

    /// Records the rules of other applications that handle the victim's traffic on its targets.
    /// Call this before [`Victim::follow_from`], so that such traffic is not reported twice.
    pub fn examine_targets(&mut self, conflicts: &mut ConflictSet) {
        if !self.application.packet_in {
            return;
        }
        for dpid in &self.targets {
            let target = &self.ownership.network.switches[dpid];
            let matches =
                packet_ins::examine_target(conflicts, self.owner, self.application, target);
            self.handled.extend(matches.into_iter().map(Cow::Owned));
        }
    }

    /// Follows the traffic that the victim needs from the edge ports of one switch.
    pub fn follow_from(&self, conflicts: &mut ConflictSet, switch: &Switch) {
        for cube in &self.matches {
            for interest in self.application.traffic_of_interest() {
                if let Some(packets) = interest.intersection(cube) {
                    self.follow_packets(conflicts, switch, &packets, Need::Rule);
                }
            }
        }
        if self.application.packet_in {
            for packets in self.application.traffic_of_interest() {
                self.follow_packets(conflicts, switch, &packets, Need::PacketIn);
            }
        }
    }

    fn follow_packets(
        &self,
        conflicts: &mut ConflictSet,
        switch: &Switch,
        packets: &Cube,
        need: Need,
    ) {
        let excluded: Vec<Cow<Cube>> = match need {
            Need::Rule => Vec::new(),
            Need::PacketIn => self
                .handled
                .iter()
                .map(|cube| Cow::Borrowed(&**cube))
                .collect(),
        };
        let mut traffic = EdgeTraffic::new(self.ownership.network, switch, packets);
        // A switch sends no copy back to the ingress port. So the traffic is followed from a second
        // port too, which shows the copies that go to the first.
        for _ in 0..2 {
            let is_complete = traffic.follow(|trace, class, chains| {
                let region = &class.without(&excluded);
                if !excluded.is_empty() && example(region).is_none() {
                    return;
                }
                for chain in chains {
                    if let Some((interference, culprit)) = self.interference(chain, packets, need) {
                        let path = TrafficPath {
                            region,
                            trace,
                            chain,
                        };
                        conflicts.record(interference.harm(need), self.owner, culprit, path);
                    }
                }
            });
            if !is_complete {
                conflicts.is_complete = false;
                return;
            }
            traffic.skip_first_port();
        }
    }

    /// Returns what goes wrong on a chain of `packets`, and the rule that is to blame.
    fn interference(
        &self,
        chain: &Chain,
        packets: &Cube,
        need: Need,
    ) -> Option<(Interference, RuleRef)> {
        let first_target = chain
            .hops
            .iter()
            .position(|hop| self.targets.contains(&hop.entry.dpid));
        let Some(index) = first_target else {
            let (interference, culprit) = self.why_no_target_is_reached(chain)?;
            if self.ownership.owner(culprit) == Some(self.owner) {
                return None;
            }
            return Some((interference, culprit));
        };
        let culprit = self.last_rewrite_by_other(&chain.hops[..index])?;
        let hop = &chain.hops[index];
        let is_affected = match need {
            Need::Rule => self.meets_only_rules_of_others(hop),
            Need::PacketIn => {
                let is_last_hop = index + 1 == chain.hops.len();
                is_last_hop && matches!(chain.ending, Ending::Controller | Ending::Missed(_))
            }
        };
        if is_affected && !self.recognizes(hop, packets) {
            Some((Interference::Rewrite, culprit))
        } else {
            None
        }
    }

    fn why_no_target_is_reached(&self, chain: &Chain) -> Option<(Interference, RuleRef)> {
        match chain.ending {
            Ending::Looped(start) => {
                // The rule is picked by its id, which is arbitrary but the same wherever traffic
                // enters. So each loop counts once. Rules of other applications come first.
                let culprit = chain.rules_from(start).min_by_key(|&rule| {
                    (!self.ownership.belongs_to_other(rule, self.owner), rule)
                })?;
                Some((Interference::Loop, culprit))
            }
            // Only declared targets say that all of the application's traffic should pass them.
            Ending::Delivered(_) if !self.application.targets.is_empty() => {
                Some((Interference::Bypass, chain.rules().next_back()?))
            }
            _ => Some((Interference::Drop, self.ownership.unintended_drop(chain)?)),
        }
    }

    fn last_rewrite_by_other(&self, hops: &[ChainHop]) -> Option<RuleRef> {
        hops.iter().flat_map(ChainHop::rule_refs).rfind(|&rule| {
            self.ownership.belongs_to_other(rule, self.owner) && self.ownership.rewrites(rule)
        })
    }

    /// Whether a hop meets a rule of another application, and none of the victim's.
    fn meets_only_rules_of_others(&self, hop: &ChainHop) -> bool {
        let mut owners = hop
            .rule_refs()
            .filter_map(|rule| self.ownership.owner(rule))
            .peekable();
        owners.peek().is_some() && owners.all(|owner| owner != self.owner)
    }

    /// Whether the packet that enters a hop is still one that the victim cares about. If the victim
    /// declares no interest, those are the `packets` that are being followed.
    fn recognizes(&self, hop: &ChainHop, packets: &Cube) -> bool {
        let interest = &self.application.interest;
        if interest.is_empty() {
            packets.contains(hop.header)
        } else {
            interest.iter().any(|cube| cube.contains(hop.header))
        }
    }
}
