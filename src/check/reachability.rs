//! Follows all traffic that enters the network: which rules it meets, and where it is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rayon::prelude::*;

use super::scribe::Scribe;
use super::{RuleRef, one_at_a_time};
use crate::analysis::{Chain, Chains, Ending, SPARE_PORT, Sampler, Traffic, each_class};
use crate::diagnose::Effect;
use crate::finding::{Finding, Kind, Severity};
use crate::formats::ofctl::Printer;
use crate::forward::{NetworkTrace, Region, Unmodelled};
use crate::header::{Cube, Field};
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, RuleId, Switch};

/// One class of traffic on one of its chains.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    pub network_trace: &'a NetworkTrace,
    pub region: &'a Region<'a>,
    pub chain: &'a Chain<'a>,
}

/// Shows `visit` each class of `packets` that enters by an edge port, with its chains. Returns
/// whether that was all of them. A class enters by the first port that it can, after `skipped`.
pub(super) fn follow(
    network: &Network,
    switch: &Switch,
    packets: &Cube,
    skipped: usize,
    mut visit: impl FnMut(&NetworkTrace, &Region, &[Chain]),
) -> bool {
    follow_until(
        network,
        switch,
        packets,
        skipped,
        |network_trace, region, chains| {
            visit(network_trace, region, chains);
            ControlFlow::Continue(())
        },
    )
}

/// The same until `visit` breaks.
pub(super) fn follow_until(
    network: &Network,
    switch: &Switch,
    packets: &Cube,
    skipped: usize,
    mut visit: impl FnMut(&NetworkTrace, &Region, &[Chain]) -> ControlFlow<()>,
) -> bool {
    let is_edge = |&port: &PortNo| {
        port.is_physical()
            && switch.is_up(port)
            && !network.has_link(Endpoint {
                dpid: switch.dpid,
                port,
            })
    };
    let mut edges: Vec<PortNo> = switch.ports.keys().copied().filter(is_edge).collect();
    // A lone switch may have ports that its rules do not name.
    edges.extend(
        network
            .links_of(switch.dpid)
            .next()
            .is_none()
            .then_some(SPARE_PORT),
    );
    let mut starts = vec![(edges.into_iter().skip(skipped).collect(), packets.clone())];
    // The switch itself and its controller count as sources only of what a rule expects from them.
    for cube in switch
        .matches_in_port()
        .then(|| switch.rules())
        .into_iter()
        .flatten()
        .map(|rule| rule.cube())
    {
        let port = cube
            .exact(Field::InPort)
            .map(|port| PortNo(port as u32))
            .filter(|port| !port.is_physical());
        starts.extend(
            port.and_then(|port| Some((vec![port], packets.intersection(&frame_part(cube))?))),
        );
    }
    let mut is_complete = true;
    for (ports, packets) in starts.iter().filter(|(ports, _)| !ports.is_empty()) {
        let one = |network_trace: &NetworkTrace, region: &Region| {
            let chains = Chains::of(network, network_trace);
            is_complete &= chains.is_complete;
            visit(network_trace, region, &chains.list)
        };
        let all_classes = each_class(
            network,
            &Traffic {
                dpid: switch.dpid,
                ports,
                packets,
            },
            |_| true,
            one,
        );
        is_complete &= all_classes.is_ok();
    }
    is_complete
}

/// A match without what does not cross a link.
pub(super) fn frame_part(cube: &Cube) -> Cube {
    let mut cube = cube.clone();
    Field::primary()
        .filter(|field| field.is_pipeline_state())
        .chain([Field::InPort, Field::InPhyPort])
        .for_each(|field| cube.clear(field));
    cube
}

/// A mark for each rule, shared by the threads that follow traffic.
#[derive(Default)]
pub(super) struct Reached(BTreeMap<Dpid, Vec<AtomicBool>>);

impl Reached {
    fn none_of(network: &Network) -> Reached {
        let marks = |switch: &Switch| {
            switch
                .rules()
                .iter()
                .map(|_| AtomicBool::new(false))
                .collect()
        };
        Reached(
            network
                .switches
                .iter()
                .map(|(&dpid, switch)| (dpid, marks(switch)))
                .collect(),
        )
    }

    fn mark(&self, dpid: Dpid, rules: impl Iterator<Item = RuleId>) {
        let marks = &self.0[&dpid];
        rules.for_each(|id| marks[id.index()].store(true, Ordering::Relaxed));
    }

    pub fn contains(&self, &(dpid, id): &RuleRef) -> bool {
        self.0[&dpid][id.index()].load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Reachability {
    pub reached: Arc<Reached>,
    /// Switches at which some traffic meets what the model cannot follow.
    pub doubts: BTreeMap<Dpid, String>,
    /// By the rule at which packets go round within one switch.
    pub spins: BTreeMap<RuleRef, Finding>,
    /// By the rule that sends the traffic, and the port by which it leaves or arrives.
    pub black_holes: BTreeMap<(RuleRef, Endpoint), Finding>,
    pub dead_ports: BTreeSet<Endpoint>,
    pub is_complete: bool,
}

impl Reachability {
    /// With `before`, only traffic that was not lost in that network counts as lost.
    pub fn of(scribe: Scribe, packets: &Cube, before: Option<&Network>) -> Reachability {
        let reached = Arc::new(Reached::none_of(scribe.network));
        let from = |switch: &Switch| {
            let mut reachability = Reachability {
                reached: reached.clone(),
                ..Reachability::default()
            };
            reachability.is_complete = follow(
                scribe.network,
                switch,
                packets,
                0,
                |network_trace, region, chains| {
                    reachability.mark(scribe.network, network_trace);
                    for chain in chains {
                        let case = Case {
                            network_trace,
                            region,
                            chain,
                        };
                        reachability.note_loss(scribe, case, before);
                        reachability.note_spin(scribe, case);
                    }
                },
            );
            reachability
        };
        let parts: Vec<Reachability> = one_at_a_time(scribe.network).map(from).collect();
        let mut all = Reachability {
            is_complete: true,
            reached,
            ..Reachability::default()
        };
        for part in parts.into_iter().rev() {
            all.doubts.extend(part.doubts);
            all.spins.extend(part.spins);
            all.black_holes.extend(part.black_holes);
            all.dead_ports.extend(part.dead_ports);
            all.is_complete &= part.is_complete;
        }
        all
    }

    fn mark(&mut self, network: &Network, network_trace: &NetworkTrace) {
        for (hop, way) in network_trace
            .hops
            .iter()
            .flat_map(|hop| hop.alternatives.iter().map(move |way| (hop, way)))
        {
            let switch = &network.switches[&hop.arrival.entry.dpid];
            self.reached.mark(switch.dpid, way.rules());
            self.doubts.extend(
                way.unmodelled
                    .as_ref()
                    .map(|doubt| (switch.dpid, doubt.to_string())),
            );
            for (step, id) in way
                .lookups
                .iter()
                .filter(|_| way.tied)
                .filter_map(|step| Some((step, step.rule?)))
            {
                let matching = switch
                    .matching(step.table, &step.rewrite.apply(&hop.arrival.header))
                    .into_iter();
                let tied = matching.filter(|&other| {
                    switch.rule(other).key.priority == switch.rule(id).key.priority
                });
                self.reached.mark(switch.dpid, tied);
            }
        }
    }

    fn note_spin(
        &mut self,
        scribe: Scribe,
        Case {
            network_trace,
            region,
            chain,
        }: Case,
    ) {
        // Too many buckets to try give the same doubt, and are no loop.
        let is_spinning = chain.ending == Ending::Unknown(Unmodelled::TooDeep)
            && network_trace
                .hops
                .iter()
                .all(|hop| hop.alternatives.len() == 1);
        let rules: BTreeSet<RuleRef> = chain
            .rules_from(chain.hops.len() - usize::from(is_spinning))
            .collect();
        if let Some(&rule) = rules.last() {
            let message =
                "this rule sends packets round tables or groups until the switch gives up".into();
            let finding = || {
                scribe.about(
                    (Kind::Loop, Severity::Error, Effect::Drop),
                    rule,
                    rules,
                    message,
                )
            };
            self.spins
                .entry(rule)
                .or_insert_with(|| scribe.on_network_trace(finding(), network_trace, region));
        }
    }

    fn note_loss(&mut self, scribe: Scribe, case: Case, earlier: Option<&Network>) -> Option<()> {
        let Case {
            network_trace,
            region,
            chain,
        } = case;
        let (network, (last, before)) = (scribe.network, chain.hops.split_last()?);
        let switch = &network.switches[&last.entry.dpid];
        let (link, place, port) = match chain.ending {
            Ending::Missed(_) => (before.last()?, last.entry, network.origin(last.entry)?.port),
            Ending::DeadPort(port) => (
                last,
                Endpoint {
                    dpid: switch.dpid,
                    port,
                },
                port,
            ),
            _ => return None,
        };
        let sender = &network.switches[&link.entry.dpid];
        let outputs = |&&id: &&RuleId| {
            sender
                .actions_of(sender.rule(id))
                .contains(&&Action::Output(port))
        };
        let rule = (
            sender.dpid,
            *link.rules.iter().rfind(outputs).or(link.rules.last())?,
        );
        if self.black_holes.contains_key(&(rule, place)) {
            return None;
        }
        let port_name = Printer::of(sender).port(port);
        let (severity, message) = match chain.ending {
            Ending::Missed(table) => (
                Severity::Error,
                format!(
                    "this rule sends packets to {}, where no rule of table {table} matches them",
                    network.label(place)
                ),
            ),
            _ if switch.ports.contains_key(&port) => (
                Severity::Warning,
                format!("this rule sends packets to port {port_name}, which is down"),
            ),
            _ => (
                Severity::Error,
                format!(
                    "this rule sends packets to port {port_name}, which {} does not have",
                    switch.name
                ),
            ),
        };
        self.dead_ports
            .extend(matches!(chain.ending, Ending::DeadPort(_)).then_some(place));
        let region =
            &earlier.map_or_else(|| Some(region.clone()), |earlier| newly_lost(earlier, case))?;
        let finding = Finding {
            switch: switch.name.clone(),
            ..scribe.about((Kind::BlackHole, severity, Effect::Drop), rule, [], message)
        };
        self.black_holes.insert(
            (rule, place),
            scribe.on_network_trace(finding, network_trace, region),
        );
        Some(())
    }
}

/// Some of a class of lost traffic that an earlier network did not lose in the same way.
fn newly_lost(
    earlier: &Network,
    Case {
        network_trace,
        region,
        chain,
    }: Case,
) -> Option<Region<'static>> {
    let (entry, mut found) = (network_trace.hops[0].arrival.entry, None);
    let visit = |network_trace: &NetworkTrace, part: &Region| {
        let is_same =
            |old: &Chain| old.ending == chain.ending && old.last_switch() == chain.last_switch();
        let both = Region {
            inside: part.inside.clone(),
            outside: [&part.outside[..], &region.outside].concat(),
        };
        if Chains::of(earlier, network_trace).list.iter().any(is_same)
            || Sampler::new(vec![entry.port]).sample(&both).is_none()
        {
            return ControlFlow::Continue(());
        }
        found = Some(both.into_owned());
        ControlFlow::Break(())
    };
    let _ = each_class(
        earlier,
        &Traffic {
            dpid: entry.dpid,
            ports: &[entry.port],
            packets: &region.inside,
        },
        |_| true,
        visit,
    );
    found
}
