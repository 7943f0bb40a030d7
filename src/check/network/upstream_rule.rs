//! Explains an unreached rule: it follows the packets that the rule matches, and finds the rule
//! upstream that takes them.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

use super::traffic::{EdgeTraffic, TrafficPath, frame_fields};
use crate::analysis::{AssertionResult, check_flow, example};
use crate::diagnose::Effect;
use crate::finding::{Finding, FindingBuilder, Kind, RuleProblem, Severity};
use crate::forward::Region;
use crate::header::Cube;
use crate::model::{Action, Dpid, Network, Rule, RuleRef, SuiteFlow, Switch};

/// How many classes from each switch are searched for a better explanation once there is one. A
/// wide rule matches very many classes.
const CLASSES_COMPARED: usize = 32;

/// The packets for which a suite says where they should go.
pub(super) struct ExpectedTraffic<'a> {
    /// The packets of the flows that meet their assertions.
    passing: Vec<Cow<'a, Cube>>,
    /// The packets of the flows that fail or are undecided.
    failing: Vec<&'a Cube>,
}

impl<'a> ExpectedTraffic<'a> {
    pub fn of(network: &Network, flows: &'a [SuiteFlow]) -> ExpectedTraffic<'a> {
        let mut passing = Vec::new();
        let mut failing = Vec::new();
        for flow in flows {
            if let (AssertionResult::Holds, _) = check_flow(network, flow) {
                passing.push(Cow::Borrowed(&flow.packets));
            } else {
                failing.push(&flow.packets);
            }
        }
        ExpectedTraffic { passing, failing }
    }
}

/// Builds the finding for a rule that no traffic reaches.
pub(super) fn explain(
    builder: FindingBuilder,
    unreached: RuleRef,
    expected: &ExpectedTraffic,
) -> Finding {
    let network = builder.network;
    let (dpid, _) = unreached;
    let packets = frame_fields(network.rule(unreached).cube());
    let mut search = Search {
        builder,
        unreached,
        packets: &packets,
        distances: distances(network, [dpid]),
        expected,
        is_all_as_expected: !expected.failing.iter().any(|flow| flow.overlaps(&packets)),
        best: None,
    };
    for switch in network.switches.values() {
        search.follow_from(switch);
    }
    search.into_finding()
}

/// How well an upstream rule explains an unreached one. The least is the best, and the fields are
/// compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_default_rule: bool,
    /// The number of links between the two rules' switches.
    distance: usize,
}

struct Explanation {
    rank: Rank,
    upstream: RuleRef,
    finding: Finding,
}

struct Search<'a> {
    builder: FindingBuilder<'a>,
    unreached: RuleRef,
    /// The frames that the unreached rule matches.
    packets: &'a Cube,
    /// The number of links from the unreached rule's switch to each other switch.
    distances: BTreeMap<Dpid, usize>,
    expected: &'a ExpectedTraffic<'a>,
    /// Whether all packets seen so far take the paths that the suite expects.
    is_all_as_expected: bool,
    best: Option<Explanation>,
}

impl Search<'_> {
    fn follow_from(&mut self, switch: &Switch) {
        let traffic = EdgeTraffic::new(self.builder.network, switch, self.packets);
        let mut classes = 0;
        traffic.follow_until(|trace, region, chains| {
            for chain in chains {
                self.examine(TrafficPath {
                    region,
                    trace,
                    chain,
                });
            }
            classes += 1;
            // To call the rule irrelevant, every class must have been seen.
            if self.best.is_some() && !self.is_all_as_expected && classes >= CLASSES_COMPARED {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
    }

    /// Keeps the best upstream rule on a path, if it is better than the best so far.
    fn examine(&mut self, path: TrafficPath) {
        let network = self.builder.network;
        let first_rule = path.chain.rules().next();
        if first_rule.is_none_or(|rule| is_default_rule(network.rule(rule))) {
            return;
        }
        if self.is_all_as_expected {
            let unexpected = path.region.without(&self.expected.passing);
            self.is_all_as_expected = example(&unexpected).is_none();
        }
        let candidates = path
            .chain
            .rules()
            .rev()
            .filter(|&rule| !self.is_in_same_table(rule));
        let Some(upstream) = candidates.min_by_key(|&rule| self.rank(rule)) else {
            return;
        };
        let rank = self.rank(upstream);
        if self
            .best
            .as_ref()
            .is_none_or(|best| (rank, upstream) < (best.rank, best.upstream))
        {
            let problem = self.problem_caused_by(upstream);
            let finding = self.builder.on_path(problem, path.trace, path.region);
            self.best = Some(Explanation {
                rank,
                upstream,
                finding,
            });
        }
    }

    fn is_in_same_table(&self, other: RuleRef) -> bool {
        let network = self.builder.network;
        other.0 == self.unreached.0
            && network.rule(other).key.table == network.rule(self.unreached).key.table
    }

    fn rank(&self, upstream @ (dpid, _): RuleRef) -> Rank {
        Rank {
            is_default_rule: is_default_rule(self.builder.network.rule(upstream)),
            distance: self.distances.get(&dpid).copied().unwrap_or(usize::MAX),
        }
    }

    fn problem_caused_by(&self, upstream @ (dpid, _): RuleRef) -> RuleProblem {
        let network = self.builder.network;
        let rule = network.rule(upstream);
        let upstream_packets = frame_fields(rule.cube());
        // The kind says what the unreached rule's packets are, compared with the upstream rule's.
        let (kind, which) = if upstream_packets == *self.packets {
            (Kind::Subset, "a rule for the same packets")
        } else if upstream_packets.covers(self.packets) {
            (Kind::Subset, "a wider rule")
        } else if self.packets.covers(&upstream_packets) {
            (Kind::Superset, "a narrower rule")
        } else {
            (Kind::Partial, "a partly overlapping rule")
        };
        let action = if rule.drops() {
            "drops the traffic"
        } else {
            "sends the traffic elsewhere"
        };
        let reason = format!("{which} on {} {action}", network.name(dpid));
        self.problem(kind, vec![upstream], &reason)
    }

    fn problem(&self, kind: Kind, related: Vec<RuleRef>, reason: &str) -> RuleProblem {
        let matches_everything =
            *self.builder.network.rule(self.unreached).cube() == Cube::default();
        RuleProblem {
            kind,
            severity: if matches_everything {
                Severity::Note
            } else {
                Severity::Warning
            },
            effect: Effect::None,
            rule: self.unreached,
            related,
            message: message(reason),
        }
    }

    fn into_finding(mut self) -> Finding {
        let Some(Explanation { mut finding, .. }) = self.best.take() else {
            let rule = self.builder.network.rule(self.unreached);
            let reason = "no rule lets such packets into the network";
            let problem = self.problem(Kind::Invalid, Vec::new(), reason);
            let traffic = Region::from(rule.cube().clone());
            return self.builder.in_table(problem, rule.key.table, &traffic);
        };
        if self.is_all_as_expected {
            finding.kind = Kind::Irrelevant;
            finding.message = message("its packets take their expected paths without it");
        }
        finding
    }
}

fn message(reason: &str) -> String {
    format!("no traffic reaches this rule: {reason}")
}

/// Whether a rule matches everything, and drops it or sends it to the controller. Such a rule is
/// no sign that the network is meant to carry a packet.
fn is_default_rule(rule: &Rule) -> bool {
    *rule.cube() == Cube::default()
        && (rule.drops() || matches!(rule.instructions.apply[..], [Action::Controller { .. }]))
}

/// Returns each switch that links lead to from `starts`, with the least number of links to it.
pub(super) fn distances(
    network: &Network,
    starts: impl IntoIterator<Item = Dpid>,
) -> BTreeMap<Dpid, usize> {
    let mut distances: BTreeMap<Dpid, usize> = starts.into_iter().map(|dpid| (dpid, 0)).collect();
    let mut pending: VecDeque<Dpid> = distances.keys().copied().collect();
    while let Some(dpid) = pending.pop_front() {
        let next_distance = distances[&dpid] + 1;
        for (_, far_end) in network.links_of(dpid) {
            distances.entry(far_end.dpid).or_insert_with(|| {
                pending.push_back(far_end.dpid);
                next_distance
            });
        }
    }
    distances
}
