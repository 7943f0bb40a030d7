//! Conflicts that keep an application's traffic from it: from its rules, or from its packet-ins.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::RuleRef;
use super::conflicts::ConflictSet;
use super::reachability::{Case, follow, frame_part};
use super::scribe::{Heading, example};
use crate::analysis::{Chain, Chains, Ending, Traffic, each_class};
use crate::diagnose::Effect;
use crate::finding::{Kind, Severity};
use crate::forward::{NetworkTrace, Region};
use crate::header::{Cube, frame};
use crate::model::{Application, Dpid, Owner, PortNo, Switch};

/// The ways in which traffic fails to get to its application.
#[derive(Clone, Copy)]
enum Interference {
    Loop,
    Drop,
    Bypass,
    Rewrite,
}

impl Interference {
    /// The class, for traffic that the victim has a rule for, or that it awaits.
    fn class(self, has_rule: bool) -> (Heading, &'static str) {
        let (kind, effect, deed) = match (self, has_rule) {
            (Interference::Loop, true) => (
                Kind::UpstreamLoop,
                Effect::Loop,
                "keeps traffic in a loop before it gets to the rules of {} (DC2)",
            ),
            (Interference::Drop, true) => (
                Kind::UpstreamDrop,
                Effect::Drop,
                "drops traffic before it gets to the rules of {} (DC4)",
            ),
            (Interference::Rewrite, true) => (
                Kind::UpstreamModification,
                Effect::Rewrite,
                "rewrites traffic so that the rules of {} miss it (DC6)",
            ),
            (Interference::Bypass, true) => (
                Kind::PathChange,
                Effect::Detour,
                "delivers traffic of {} that has passed none of its targets (DC7)",
            ),
            (Interference::Loop, false) => (
                Kind::SuppressionByLoop,
                Effect::Loop,
                "keeps traffic that {} awaits in a loop (HC2)",
            ),
            (Interference::Drop, false) => (
                Kind::SuppressionByDrop,
                Effect::Drop,
                "drops traffic that {} awaits (HC3)",
            ),
            (Interference::Bypass, false) => (
                Kind::SuppressionByPathChange,
                Effect::Detour,
                "delivers traffic that {} awaits, past none of its targets (HC4)",
            ),
            (Interference::Rewrite, false) => (
                Kind::SuppressionByModification,
                Effect::Rewrite,
                "rewrites traffic so that {} ignores its packet-ins (HC5)",
            ),
        };
        ((kind, Severity::Warning, effect), deed)
    }
}

/// An application, and what its rules say of its traffic.
pub(super) struct Victim<'a> {
    owner: Owner,
    application: &'a Application,
    targets: BTreeSet<Dpid>,
    matches: BTreeSet<Cube>,
    /// Traffic whose packet-ins it does not await: its own rules take it, or another's do and are reported.
    handled: Vec<Cube>,
}

impl<'a> Victim<'a> {
    /// Enters HC1 in the docket.
    pub fn new(docket: &mut ConflictSet<'a>, number: usize) -> Victim<'a> {
        let (network, application, owner) = (
            docket.scribe.network,
            &docket.applications.list[number],
            Owner::Listed(number),
        );
        let is_own = |&rule: &RuleRef| {
            docket.owner(rule) == Some(owner)
                && (application.targets.is_empty() || application.targets.contains(&rule.0))
        };
        let own: Vec<RuleRef> = network.rules().filter(is_own).collect();
        let targets: BTreeSet<Dpid> = application
            .targets
            .iter()
            .copied()
            .chain(own.iter().map(|&(dpid, _)| dpid))
            .collect();
        let matches: BTreeSet<Cube> = own
            .iter()
            .map(|&rule| frame_part(docket.scribe.rule(rule).cube()))
            .collect();
        let mut handled = Vec::from_iter(matches.iter().cloned());
        for target in targets.iter().filter(|_| application.packet_in) {
            handled.extend(handled_locally(
                docket,
                (owner, application),
                &network.switches[target],
            ));
        }
        Victim {
            owner,
            application,
            targets,
            matches,
            handled,
        }
    }

    /// Follows its traffic from the edge ports of one switch.
    pub fn follow_from(&self, docket: &mut ConflictSet, from: &Switch) {
        let network = docket.scribe.network;
        let mut watch = |packets: &Cube, except: &[Cow<Cube>], has_rule: bool| {
            let mut visit = |network_trace: &NetworkTrace, region: &Region, chains: &[Chain]| {
                let region = &Region {
                    inside: region.inside.clone(),
                    outside: [&region.outside[..], except].concat(),
                };
                for chain in chains
                    .iter()
                    .filter(|_| except.is_empty() || example(region).is_some())
                {
                    let case = Case {
                        network_trace,
                        region,
                        chain,
                    };
                    if let Some((mishap, culprit)) = mishap(docket, self, packets, case, has_rule) {
                        let (heading, deed) = mishap.class(has_rule);
                        docket.enter(heading, (self.owner, culprit), deed, case);
                    }
                }
            };
            // A copy back to the edge port is suppressed, so a second port shows what the first hides.
            let is_complete =
                (0..2).all(|skipped| follow(network, from, packets, skipped, &mut visit));
            docket.is_complete &= is_complete;
        };
        for cube in &self.matches {
            let parts = self
                .application
                .interests()
                .filter_map(|interest| interest.intersection(cube));
            parts.for_each(|packets| watch(&packets, &[], true));
        }
        if self.application.packet_in {
            let except = Vec::from_iter(self.handled.iter().map(Cow::Borrowed));
            self.application
                .interests()
                .for_each(|packets| watch(&packets, &except, false));
        }
    }
}

fn mishap(
    docket: &ConflictSet,
    &Victim {
        owner: victim,
        application,
        ref targets,
        ..
    }: &Victim,
    packets: &Cube,
    case: Case,
    has_rule: bool,
) -> Option<(Interference, RuleRef)> {
    let chain = case.chain;
    let Some(at) = chain
        .hops
        .iter()
        .position(|link| targets.contains(&link.entry.dpid))
    else {
        return match chain.ending {
            Ending::Looped(_) => Some((Interference::Loop, docket.looper(chain, victim)?)),
            // Without stated targets, nothing says that all its traffic should pass it.
            Ending::Delivered(_) if !application.targets.is_empty() => {
                Some((Interference::Bypass, chain.rules().next_back()?))
            }
            _ => Some((Interference::Drop, docket.dropper(chain)?)),
        }
        .filter(|&(_, culprit)| docket.owner(culprit) != Some(victim));
    };
    let link = &chain.hops[at];
    let is_wanted = if application.interest.is_empty() {
        packets.contains(link.header)
    } else {
        application
            .interests()
            .any(|cube| cube.contains(link.header))
    };
    let owners = || {
        link.rules
            .iter()
            .filter_map(|&id| docket.owner((link.entry.dpid, id)))
    };
    let escalates = at + 1 == chain.hops.len()
        && matches!(chain.ending, Ending::Controller | Ending::Missed(_));
    let is_misread = if has_rule {
        owners().next().is_some() && owners().all(|owner| owner != victim)
    } else {
        escalates
    };
    let mut before = chain.hops[..at]
        .iter()
        .flat_map(|link| link.rules.iter().map(|&id| (link.entry.dpid, id)));
    let culprit = before.rfind(|&rule| docket.is_foreign(rule, victim) && docket.rewrites(rule))?;
    (!is_wanted && is_misread).then_some((Interference::Rewrite, culprit))
}

/// HC1 at one target. Reports the rules at fault, and returns their matches.
fn handled_locally(
    docket: &mut ConflictSet,
    (victim, application): (Owner, &Application),
    target: &Switch,
) -> BTreeSet<Cube> {
    let (network, mut taken) = (docket.scribe.network, BTreeSet::new());
    let ports: Vec<PortNo> = target.ports.keys().copied().collect();
    for packets in application.interests() {
        let visit = |network_trace: &NetworkTrace, region: &Region| {
            let (hop, chains) = (
                &network_trace.hops[0],
                Chains::of(network, network_trace).list,
            );
            let frame = frame::build(&hop.arrival.header, &[]);
            for way in hop
                .alternatives
                .iter()
                .filter(|way| way.unmodelled.is_none())
            {
                let is_told = way.emissions.iter().any(|copy| {
                    copy.port == PortNo::CONTROLLER && frame::build(&copy.header, &[]) == frame
                });
                let rules: Vec<RuleRef> = way.rules().map(|id| (target.dpid, id)).collect();
                let culprit = rules
                    .iter()
                    .copied()
                    .find(|&rule| docket.is_foreign(rule, victim));
                let is_its_own = rules.iter().any(|&rule| docket.owner(rule) == Some(victim));
                if let Some((culprit, chain)) = culprit
                    .zip(chains.first())
                    .filter(|_| !is_told && !is_its_own)
                {
                    taken.insert(frame_part(docket.scribe.rule(culprit).cube()));
                    let effect = if way.emissions.is_empty() {
                        Effect::Drop
                    } else {
                        Effect::Detour
                    };
                    let heading = (Kind::SuppressionByLocalHandling, Severity::Error, effect);
                    let deed = "handles traffic whose packet-ins {} relies on (HC1)";
                    docket.enter(
                        heading,
                        (victim, culprit),
                        deed,
                        Case {
                            network_trace,
                            region,
                            chain,
                        },
                    );
                }
            }
            ControlFlow::Continue(())
        };
        let is_complete = each_class(
            network,
            &Traffic {
                dpid: target.dpid,
                ports: &ports,
                packets: &packets,
            },
            |_| false,
            visit,
        );
        docket.is_complete &= is_complete.is_ok();
    }
    taken
}
