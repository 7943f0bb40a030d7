//! Whether a flow gets what a suite says it must.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::classes::{Traffic, each_class};
use crate::forward::{Arrival, Hop, NetworkTrace};
use crate::model::{Assertion, Dpid, Egress, Endpoint, Network, PortNo, SuiteFlow};

/// How many classes of a flow, from each port, are kept for probing.
const SAMPLES: usize = 4;

#[derive(Clone, Debug)]
pub(crate) enum AssertionResult {
    Holds,
    /// Why it cannot be told, and the journey that shows it if there is one.
    Undecided(String, Option<NetworkTrace>),
    Broken(String, NetworkTrace),
}

impl AssertionResult {
    /// The worse of two, or else the first.
    pub fn and(self, other: AssertionResult) -> AssertionResult {
        match (&self, &other) {
            (AssertionResult::Holds, _)
            | (AssertionResult::Undecided(..), AssertionResult::Broken(..)) => other,
            _ => self,
        }
    }
}

/// Judges every packet of a flow by the tables. Also returns some packets that go different ways.
pub(crate) fn check_flow(network: &Network, flow: &SuiteFlow) -> (AssertionResult, Vec<Arrival>) {
    let (mut judgement, mut samples) = (AssertionResult::Holds, Vec::new());
    for entry in &flow.from {
        let (traffic, mut count) = (
            Traffic {
                dpid: entry.dpid,
                ports: &[entry.port],
                packets: &flow.packets,
            },
            0,
        );
        let is_complete =
            each_class(
                network,
                &traffic,
                |_| true,
                |network_trace, _| {
                    judgement = std::mem::replace(&mut judgement, AssertionResult::Holds)
                        .and(judge(network, flow, network_trace));
                    samples
                        .extend((count < SAMPLES).then(|| network_trace.hops[0].arrival.clone()));
                    count += 1;
                    if let AssertionResult::Broken(..) = judgement {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    }
                },
            );
        let doubt = match (is_complete, count) {
            (false, _) => {
                "it splits into too many classes of packets to follow them all".to_owned()
            }
            (_, 0) => format!(
                "no packet that it describes can enter at {}",
                network.label(*entry)
            ),
            _ => continue,
        };
        judgement = judgement.and(AssertionResult::Undecided(doubt, None));
    }
    (judgement, samples)
}

/// Judges one packet's journey, be it predicted or observed.
pub(crate) fn judge(
    network: &Network,
    flow: &SuiteFlow,
    network_trace: &NetworkTrace,
) -> AssertionResult {
    let broken = |why: String| AssertionResult::Broken(why, network_trace.clone());
    if let Some(set) = network_trace.loops().first() {
        return broken(format!(
            "it loops through {}",
            network.cycle_text(&network_trace.cycle(set))
        ));
    }
    let doubtful = network_trace.hops.iter().find_map(|hop| {
        Some((
            hop,
            hop.alternatives
                .iter()
                .find_map(|way| way.unmodelled.as_ref())?,
        ))
    });
    let doubt = doubtful.map(|(hop, doubt)| {
        format!(
            "at {} it meets {doubt}",
            network.name(hop.arrival.entry.dpid)
        )
    });
    let doubt = doubt.or_else(|| {
        network_trace
            .is_cut_short
            .then(|| "it has too many copies to follow".into())
    });
    let mut judgement = AssertionResult::Holds;
    for demand in &flow.assertions {
        // What was seen to happen stands. What was not seen may yet happen beyond the doubt.
        let (offence, omission) = breaches(network, demand, network_trace);
        let is_settled = matches!(demand, Assertion::Reaches(_)) && omission.is_none();
        judgement = judgement.and(
            match (offence, omission, doubt.clone().filter(|_| !is_settled)) {
                (Some(why), ..) | (None, Some(why), None) => broken(why),
                (None, _, Some(doubt)) => {
                    AssertionResult::Undecided(doubt, Some(network_trace.clone()))
                }
                (None, None, None) => AssertionResult::Holds,
            },
        );
    }
    judgement
}

/// What the journey does that it must not, and what it must do and does not.
fn breaches(
    network: &Network,
    demand: &Assertion,
    network_trace: &NetworkTrace,
) -> (Option<String>, Option<String>) {
    let is_on = |hop: &Hop, dpid| hop.arrival.entry.dpid == dpid;
    let gets_to = |end: Endpoint| format!("it gets to {}", network.label(end));
    let ends = || match Vec::from_iter(
        network_trace
            .deliveries()
            .into_iter()
            .map(|end| network.label(end)),
    ) {
        ends if ends.is_empty() => format!(
            "it is dropped at {}",
            network_trace
                .hops
                .last()
                .map(|hop| network.name(hop.arrival.entry.dpid))
                .unwrap_or_default()
        ),
        ends => {
            let dropping = network_trace.hops.iter().find(|hop| {
                hop.alternatives
                    .iter()
                    .any(|way| way.emissions.is_empty() && way.unmodelled.is_none())
            });
            let or_else = dropping.map(|hop| {
                format!(
                    ", or be dropped at {}",
                    network.name(hop.arrival.entry.dpid)
                )
            });
            format!(
                "it can get to {}{}",
                ends.join(", "),
                or_else.unwrap_or_default()
            )
        }
    };
    let leaves_at = |hop: &Hop, way: usize, place: Egress| match place {
        Egress::Switch(dpid) => hop
            .deliveries(way)
            .any(|end| end.dpid == dpid && end.port != PortNo::CONTROLLER),
        Egress::Port(end) => {
            is_on(hop, end.dpid)
                && hop.alternatives[way]
                    .emissions
                    .iter()
                    .any(|copy| copy.port == end.port)
        }
    };
    match *demand {
        Assertion::Reaches(place) => {
            let reaches = is_sure(network_trace, |hop, way| leaves_at(hop, way, place));
            (
                None,
                (!reaches).then(|| {
                    format!(
                        "it does not always reach {}: {}",
                        network.egress_name(place),
                        ends()
                    )
                }),
            )
        }
        Assertion::IsolatedFrom(place) => {
            let reaches = network_trace
                .hops
                .iter()
                .any(|hop| (0..hop.alternatives.len()).any(|way| leaves_at(hop, way, place)));
            (
                reaches.then(|| format!("it gets to {}", network.egress_name(place))),
                None,
            )
        }
        Assertion::Dropped => (
            network_trace.deliveries().first().copied().map(gets_to),
            None,
        ),
        Assertion::Avoids(dpid) => (
            network_trace
                .hops
                .iter()
                .any(|hop| is_on(hop, dpid))
                .then(|| format!("it passes {}", network.name(dpid))),
            None,
        ),
        Assertion::Passes(dpid) => {
            let name = network.name(dpid);
            let bypass = before(network_trace, |hop| is_on(hop, dpid))
                .into_iter()
                .flat_map(|hop| (0..hop.alternatives.len()).flat_map(|way| hop.deliveries(way)));
            let bypass = bypass
                .filter(|end| end.port != PortNo::CONTROLLER)
                .map(|end| format!("{} without passing {name}", gets_to(end)))
                .next();
            (
                bypass,
                (!is_sure(network_trace, |hop, _| is_on(hop, dpid)))
                    .then(|| format!("it does not always pass {name}: {}", ends())),
            )
        }
        Assertion::Follows(ref path) => follows(network, path, network_trace),
    }
}

fn follows(
    network: &Network,
    path: &[Dpid],
    network_trace: &NetworkTrace,
) -> (Option<String>, Option<String>) {
    let (mut here, mut omission) = (BTreeSet::from([0]), None);
    for step in 0..=path.len() {
        let hops = || here.iter().map(|&at| &network_trace.hops[at]);
        if let Some(stray) = hops().find(|hop| Some(&hop.arrival.entry.dpid) != path.get(step)) {
            return (
                Some(format!(
                    "its hop {} is {}",
                    step + 1,
                    network.name(stray.arrival.entry.dpid)
                )),
                None,
            );
        }
        let stops = hops().any(|hop| {
            hop.next
                .iter()
                .any(|copies| copies.iter().all(Option::is_none))
        });
        omission = omission.or_else(|| {
            (stops && step + 1 < path.len())
                .then(|| format!("it can stop at {}", network.name(path[step])))
        });
        here = hops().flat_map(Hop::successors).collect();
    }
    (None, omission)
}

/// Whether some copy meets `goal` on a way, whichever buckets the select groups pick.
fn is_sure(network_trace: &NetworkTrace, goal: impl Fn(&Hop, usize) -> bool) -> bool {
    let mut sure = vec![false; network_trace.hops.len()];
    loop {
        let mut is_settled = true;
        for (at, hop) in network_trace.hops.iter().enumerate().rev() {
            let now = (0..hop.alternatives.len()).all(|way| {
                goal(hop, way) || hop.next[way].iter().flatten().any(|&next| sure[next])
            });
            is_settled &= std::mem::replace(&mut sure[at], now) == now;
        }
        if is_settled {
            return sure[0];
        }
    }
}

/// The hops that a copy can make before any for which `stop` holds.
fn before(network_trace: &NetworkTrace, stop: impl Fn(&Hop) -> bool) -> Vec<&Hop> {
    let (mut seen, mut pending, mut hops) =
        (vec![false; network_trace.hops.len()], vec![0], Vec::new());
    while let Some(at) = pending.pop() {
        if !std::mem::replace(&mut seen[at], true) && !stop(&network_trace.hops[at]) {
            hops.push(&network_trace.hops[at]);
            pending.extend(network_trace.hops[at].successors());
        }
    }
    hops
}
