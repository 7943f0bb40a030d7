//! Follows all traffic that enters the network: which rules it meets, and where it is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use rayon::prelude::*;

use super::Placed;
use super::references::with_buckets;
use super::scribe::Scribe;
use crate::analysis::{Chain, Ending, Traffic, chains, each_class};
use crate::diagnose::Effect;
use crate::formats::ofctl::Printer;
use crate::forward::{Journey, Region};
use crate::header::{Cube, Field};
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, Switch};
use crate::report::{Finding, Kind, Severity};

/// Shows `visit` each class of `packets` that enters by an edge port, with its chains. Returns
/// whether that was all of them. A class enters by the first port that it can, after `skipped`.
pub(super) fn follow(
    network: &Network,
    switch: &Switch,
    packets: &Cube,
    skipped: usize,
    mut visit: impl FnMut(&Journey, &Region, &[Chain]),
) -> bool {
    let is_edge = |&port: &PortNo| {
        port.is_physical() && switch.is_up(port) && network.peer(Endpoint { dpid: switch.dpid, port }).is_none()
    };
    let mut edges: Vec<PortNo> = switch.ports.keys().copied().filter(is_edge).collect();
    // A lone switch may have ports that its rules do not name.
    edges.extend(network.links_of(switch.dpid).next().is_none().then_some(crate::analysis::SPARE_PORT));
    let mut starts = vec![(edges.into_iter().skip(skipped).collect(), packets.clone())];
    // The switch itself and its controller count as sources only of what a rule expects from them.
    for cube in switch.rules().iter().map(|rule| rule.cube()) {
        let port = cube.exact(Field::InPort).map(|port| PortNo(port as u32)).filter(|port| !port.is_physical());
        starts.extend(port.and_then(|port| Some((vec![port], packets.intersection(&frame_part(cube))?))));
    }
    let mut is_complete = true;
    for (ports, packets) in starts.iter().filter(|(ports, _)| !ports.is_empty()) {
        let one = |journey: &Journey, region: &Region| {
            let (chains, are_all) = chains(network, journey);
            is_complete &= are_all;
            visit(journey, region, &chains);
            ControlFlow::Continue(())
        };
        let all_classes = each_class(network, &Traffic { dpid: switch.dpid, ports, packets }, |_| true, one);
        is_complete &= all_classes;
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

#[derive(Default)]
pub(super) struct Survey {
    pub reached: BTreeSet<Placed>,
    /// Switches at which some traffic meets what the model cannot follow.
    pub doubtful: BTreeSet<Dpid>,
    /// By the rule that sends the traffic, and the port by which it leaves or arrives.
    pub black_holes: BTreeMap<(Placed, Endpoint), Finding>,
    pub dead_ports: BTreeSet<Endpoint>,
    pub is_complete: bool,
}

impl Survey {
    pub fn of(scribe: Scribe) -> Survey {
        let from = |(_, switch): (&Dpid, &Switch)| {
            let mut survey = Survey::default();
            survey.is_complete = follow(scribe.network, switch, &Cube::default(), 0, |journey, region, chains| {
                survey.mark(scribe.network, journey);
                chains.iter().for_each(|chain| survey.note_loss(scribe, journey, region, chain).unwrap_or_default());
            });
            survey
        };
        let parts: Vec<Survey> = scribe.network.switches.par_iter().map(from).collect();
        let mut all = Survey { is_complete: true, ..Survey::default() };
        for part in parts.into_iter().rev() {
            all.reached.extend(part.reached);
            all.doubtful.extend(part.doubtful);
            all.black_holes.extend(part.black_holes);
            all.dead_ports.extend(part.dead_ports);
            all.is_complete &= part.is_complete;
        }
        all
    }

    fn mark(&mut self, network: &Network, journey: &Journey) {
        for (hop, way) in journey.hops.iter().flat_map(|hop| hop.ways.iter().map(move |way| (hop, way))) {
            let switch = &network.switches[&hop.arrival.entry.dpid];
            self.reached.extend(way.rules().map(|id| (switch.dpid, id)));
            self.doubtful.extend(way.doubt.is_some().then_some(switch.dpid));
            for (step, id) in way.steps.iter().filter(|_| way.tied).filter_map(|step| Some((step, step.rule?))) {
                let matching = switch.matching(step.table, &step.rewrite.apply(&hop.arrival.header)).into_iter();
                let tied = matching.filter(|&other| switch.rule(other).key.priority == switch.rule(id).key.priority);
                self.reached.extend(tied.map(|other| (switch.dpid, other)));
            }
        }
    }

    fn note_loss(&mut self, scribe: Scribe, journey: &Journey, region: &Region, chain: &Chain) -> Option<()> {
        let (network, (last, before)) = (scribe.network, chain.links.split_last()?);
        let switch = &network.switches[&last.entry.dpid];
        let (link, place, port) = match chain.ending {
            Ending::Missed(_) => (before.last()?, last.entry, network.peer(last.entry)?.port),
            Ending::DeadPort(port) => (last, Endpoint { dpid: switch.dpid, port }, port),
            _ => return None,
        };
        let sender = &network.switches[&link.entry.dpid];
        let outputs = |&&id: &&usize| with_buckets(sender, sender.rule(id)).contains(&&Action::Output(port));
        let rule = (sender.dpid, *link.rules.iter().rfind(outputs).or(link.rules.last())?);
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
            _ if switch.ports.contains_key(&port) => {
                (Severity::Warning, format!("this rule sends packets to port {port_name}, which is down"))
            }
            _ => (
                Severity::Error,
                format!("this rule sends packets to port {port_name}, which {} does not have", switch.name),
            ),
        };
        self.dead_ports.extend(matches!(chain.ending, Ending::DeadPort(_)).then_some(place));
        let finding = Finding {
            switch: switch.name.clone(),
            ..scribe.about((Kind::BlackHole, severity, Effect::Drop), rule, [], message)
        };
        self.black_holes.insert((rule, place), scribe.on_journey(finding, journey, region));
        Some(())
    }
}
