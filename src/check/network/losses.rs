//! Finds where traffic is lost by mistake: in a black hole, or in a loop inside one switch.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::traffic::TrafficPath;
use crate::analysis::{Chain, ChainHop, Chains, Ending, Sampler, Traffic, each_class};
use crate::diagnose::Effect;
use crate::finding::{Finding, FindingBuilder, Kind, RuleProblem, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::{Region, Unmodelled};
use crate::model::{Action, Endpoint, Network, PortNo, RuleRef, TableId};

/// The losses found so far. Each is reported once, with the first traffic that showed it.
#[derive(Default)]
pub(in crate::check) struct Losses {
    /// The keys are the `sender` and the `place` of each [`BlackHole`].
    black_holes: BTreeMap<(RuleRef, Endpoint), Finding>,
    /// Loops among the tables or groups of one switch. The keys are the rules that are reported.
    internal_loops: BTreeMap<RuleRef, Finding>,
    /// The ports that traffic is sent to, but that are absent or down.
    pub dead_ports: BTreeSet<Endpoint>,
}

impl Losses {
    /// Records the loss at the end of a path, if there is one. Traffic that `before` loses in the
    /// same way is not a black hole.
    pub(super) fn examine(
        &mut self,
        builder: FindingBuilder,
        path: TrafficPath,
        before: Option<&Network>,
    ) {
        if let Some(hole) = BlackHole::at_end_of(builder.network, path.chain) {
            self.record_black_hole(builder, &hole, path, before);
        } else if is_internal_loop(path) {
            self.record_internal_loop(builder, path);
        }
    }

    /// Adds other losses. Where both have the same loss, the finding of `other` is kept.
    pub(super) fn merge(&mut self, other: Losses) {
        self.black_holes.extend(other.black_holes);
        self.internal_loops.extend(other.internal_loops);
        self.dead_ports.extend(other.dead_ports);
    }

    pub(super) fn into_findings(self) -> Vec<Finding> {
        let black_holes = self.black_holes.into_values();
        black_holes
            .chain(self.internal_loops.into_values())
            .collect()
    }

    fn record_black_hole(
        &mut self,
        builder: FindingBuilder,
        hole: &BlackHole,
        path: TrafficPath,
        before: Option<&Network>,
    ) {
        let key = (hole.sender, hole.place);
        if self.black_holes.contains_key(&key) {
            return;
        }
        if hole.missed_table.is_none() {
            self.dead_ports.insert(hole.place);
        }
        let lost = match before {
            Some(before) => newly_lost(before, path),
            None => Some(path.region.clone()),
        };
        if let Some(lost) = lost {
            let mut finding = builder.on_path(hole.problem(builder.network), path.trace, &lost);
            finding.switch = builder.network.name(hole.place.dpid);
            self.black_holes.insert(key, finding);
        }
    }

    fn record_internal_loop(&mut self, builder: FindingBuilder, path: TrafficPath) {
        let rules: BTreeSet<RuleRef> = path.chain.last_hop().rule_refs().collect();
        let Some(&rule) = rules.last() else {
            return;
        };
        self.internal_loops.entry(rule).or_insert_with(|| {
            let message = "this rule sends packets in a loop of tables or groups, \
                           until the switch drops them";
            let problem = RuleProblem {
                kind: Kind::Loop,
                severity: Severity::Error,
                effect: Effect::Drop,
                rule,
                related: rules.into_iter().collect(),
                message: message.into(),
            };
            builder.on_path(problem, path.trace, path.region)
        });
    }
}

/// Whether a path ends in a loop among the tables or groups of one switch.
fn is_internal_loop(path: TrafficPath) -> bool {
    // Select groups with too many buckets to try also end in `TooDeep`, but they are no loop.
    path.chain.ending == Ending::Unknown(Unmodelled::TooDeep)
        && path
            .trace
            .hops
            .iter()
            .all(|hop| hop.alternatives.len() == 1)
}

/// A rule that forwards traffic to a place where it is lost.
struct BlackHole {
    sender: RuleRef,
    /// The port that is absent or down, or the port by which the traffic enters a switch that has
    /// no rule for it.
    place: Endpoint,
    /// The table that has no rule for the traffic. `None` if the port is absent or down.
    missed_table: Option<TableId>,
}

impl BlackHole {
    fn at_end_of(network: &Network, chain: &Chain) -> Option<BlackHole> {
        let (last, earlier) = chain.hops.split_last()?;
        match chain.ending {
            // A miss on the first switch is no black hole, because no rule forwarded the traffic.
            Ending::Missed(table) => Some(BlackHole {
                sender: sender(network, earlier.last()?, network.origin(last.entry)?.port)?,
                place: last.entry,
                missed_table: Some(table),
            }),
            Ending::DeadPort(port) => Some(BlackHole {
                sender: sender(network, last, port)?,
                place: Endpoint { port, ..last.entry },
                missed_table: None,
            }),
            Ending::Delivered(_)
            | Ending::Controller
            | Ending::Dropped
            | Ending::TurnedBack
            | Ending::Looped(_)
            | Ending::Unknown(_) => None,
        }
    }

    fn problem(&self, network: &Network) -> RuleProblem {
        let switch = &network.switches[&self.place.dpid];
        let port = Printer::of(switch).port(self.place.port);
        let mut severity = Severity::Error;
        let destination = if let Some(table) = self.missed_table {
            let entry = network.label(self.place);
            format!("{entry}, where no rule of table {table} matches them")
        } else if switch.ports.contains_key(&self.place.port) {
            severity = Severity::Warning;
            format!("port {port}, which is down")
        } else {
            format!("port {port}, which {} does not have", switch.name)
        };
        RuleProblem {
            kind: Kind::BlackHole,
            severity,
            effect: Effect::Drop,
            rule: self.sender,
            related: Vec::new(),
            message: format!("this rule sends packets to {destination}"),
        }
    }
}

/// Returns the rule of a hop that outputs to `port`. If no rule names the port, as in a flood, it
/// returns the last rule.
fn sender(network: &Network, hop: &ChainHop, port: PortNo) -> Option<RuleRef> {
    let switch = &network.switches[&hop.entry.dpid];
    let naming_the_port = hop.rules.iter().rfind(|&&id| {
        let actions = switch.actions_of(switch.rule(id));
        actions.contains(&&Action::Output(port))
    });
    let id = naming_the_port.or(hop.rules.last())?;
    Some((switch.dpid, *id))
}

/// Returns some of the packets that are lost on `path`, and that the network `before` did not lose
/// in the same way on the same switch.
fn newly_lost(before: &Network, path: TrafficPath) -> Option<Region<'static>> {
    let entry = path.trace.hops[0].arrival.entry;
    let traffic = Traffic {
        dpid: entry.dpid,
        ports: &[entry.port],
        packets: &path.region.inside,
    };
    let mut found = None;
    // If this search stops at its limit, the loss counts as an old one.
    let _ = each_class(
        before,
        &traffic,
        |_| true,
        |old_trace, old_class| {
            let was_lost = Chains::of(before, old_trace).list.iter().any(|old| {
                old.ending == path.chain.ending && old.last_switch() == path.chain.last_switch()
            });
            if was_lost {
                return ControlFlow::Continue(());
            }
            let in_both_classes = old_class.without(&path.region.outside);
            if Sampler::new(vec![entry.port])
                .sample(&in_both_classes)
                .is_none()
            {
                return ControlFlow::Continue(());
            }
            found = Some(in_both_classes.into_owned());
            ControlFlow::Break(())
        },
    );
    found
}
