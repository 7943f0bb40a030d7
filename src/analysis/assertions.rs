//! Decides whether a flow meets the assertions that a suite makes about it.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::classes::{Traffic, each_class};
use crate::forward::{Arrival, Hop, NetworkTrace};
use crate::model::{Assertion, Dpid, Egress, Endpoint, Network, PortNo, SuiteFlow};

/// How many classes of a flow are kept for probing, for each port by which it enters.
const SAMPLES_PER_PORT: usize = 4;

/// Whether a flow, or one packet of it, meets its assertions.
#[derive(Clone, Debug)]
pub(crate) enum AssertionResult {
    Holds,
    /// The reason why there is no answer, and the network trace that shows it if there is one.
    Undecided(String, Option<NetworkTrace>),
    /// What is wrong, and the network trace that shows it.
    Broken(String, NetworkTrace),
}

impl AssertionResult {
    /// Returns the worse of two results. If they are equally bad, it returns the first.
    pub fn and(mut self, other: AssertionResult) -> AssertionResult {
        self.add(other);
        self
    }

    fn add(&mut self, other: AssertionResult) {
        let is_worse = match self {
            AssertionResult::Holds => true,
            AssertionResult::Undecided(..) => other.is_broken(),
            AssertionResult::Broken(..) => false,
        };
        if is_worse {
            *self = other;
        }
    }

    fn is_broken(&self) -> bool {
        matches!(self, AssertionResult::Broken(..))
    }
}

/// Judges every packet of a flow by the tables. Also returns a few packets of different classes,
/// which a live run can probe.
pub(crate) fn check_flow(network: &Network, flow: &SuiteFlow) -> (AssertionResult, Vec<Arrival>) {
    let mut result = AssertionResult::Holds;
    let mut samples = Vec::new();
    for &entry in &flow.from {
        let traffic = Traffic {
            dpid: entry.dpid,
            ports: &[entry.port],
            packets: &flow.packets,
        };
        let mut classes = 0;
        let search = each_class(
            network,
            &traffic,
            |_| true,
            |trace, _| {
                result.add(judge(network, flow, trace));
                if classes < SAMPLES_PER_PORT {
                    samples.push(trace.hops[0].arrival.clone());
                }
                classes += 1;
                if result.is_broken() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            },
        );
        if search.is_err() {
            let reason = "it splits into too many classes of packets to follow them all";
            result.add(AssertionResult::Undecided(reason.into(), None));
        } else if classes == 0 {
            let port = network.label(entry);
            let reason = format!("no packet that it describes can enter at {port}");
            result.add(AssertionResult::Undecided(reason, None));
        }
    }
    (result, samples)
}

/// Judges the network trace of one packet, whether it was predicted or observed.
pub(crate) fn judge(network: &Network, flow: &SuiteFlow, trace: &NetworkTrace) -> AssertionResult {
    if let Some(hops) = trace.loops().first() {
        let cycle = network.cycle_text(&trace.cycle(hops));
        return AssertionResult::Broken(format!("it loops through {cycle}"), trace.clone());
    }
    let judge = Judge { network, trace };
    let uncertainty = judge.uncertainty();
    let mut result = AssertionResult::Holds;
    for assertion in &flow.assertions {
        // What the trace shows has happened. What it does not show may still happen after the
        // point at which the trace becomes uncertain.
        match (judge.check(assertion), &uncertainty) {
            (Observation::Violation(reason), _) | (Observation::Omission(reason), None) => {
                result.add(AssertionResult::Broken(reason, trace.clone()));
            }
            (Observation::Omission(_) | Observation::NoViolation, Some(reason)) => {
                result.add(AssertionResult::Undecided(
                    reason.clone(),
                    Some(trace.clone()),
                ));
            }
            (Observation::NoViolation, None) | (Observation::Fulfilled, _) => {}
        }
    }
    result
}

/// What the known part of a network trace says about one assertion.
enum Observation {
    /// The packet does what it must, and no later hop can undo that.
    Fulfilled,
    /// The packet does nothing wrong as far as the trace goes.
    NoViolation,
    /// The packet does something that it must not do.
    Violation(String),
    /// The packet has not done something that it must do.
    Omission(String),
}

/// Checks assertions against one network trace.
struct Judge<'a> {
    network: &'a Network,
    trace: &'a NetworkTrace,
}

impl Judge<'_> {
    /// Says why the trace does not show all that happens to the packet, if it does not.
    fn uncertainty(&self) -> Option<String> {
        for hop in &self.trace.hops {
            for alternative in &hop.alternatives {
                if let Some(unmodelled) = &alternative.unmodelled {
                    return Some(format!(
                        "at {} it meets {unmodelled}",
                        self.switch_name(hop)
                    ));
                }
            }
        }
        if self.trace.is_cut_short {
            return Some("it has too many copies to follow".into());
        }
        None
    }

    fn check(&self, assertion: &Assertion) -> Observation {
        match assertion {
            Assertion::Reaches(place) => self.reaches(*place),
            Assertion::IsolatedFrom(place) => self.is_isolated_from(*place),
            Assertion::Dropped => self.is_dropped(),
            Assertion::Avoids(dpid) => self.avoids(*dpid),
            Assertion::Passes(dpid) => self.passes(*dpid),
            Assertion::Follows(path) => self.follows(path),
        }
    }

    fn reaches(&self, place: Egress) -> Observation {
        if self.always(|hop, alternative| leaves_at(hop, alternative, place)) {
            return Observation::Fulfilled;
        }
        let place = self.network.egress_name(place);
        Observation::Omission(format!(
            "it does not always reach {place}: {}",
            self.describe_ends()
        ))
    }

    fn is_isolated_from(&self, place: Egress) -> Observation {
        for hop in &self.trace.hops {
            if (0..hop.alternatives.len()).any(|alternative| leaves_at(hop, alternative, place)) {
                let place = self.network.egress_name(place);
                return Observation::Violation(format!("it gets to {place}"));
            }
        }
        Observation::NoViolation
    }

    fn is_dropped(&self) -> Observation {
        match self.trace.deliveries().first() {
            Some(&exit) => Observation::Violation(self.describe_delivery(exit)),
            None => Observation::NoViolation,
        }
    }

    fn avoids(&self, dpid: Dpid) -> Observation {
        if self.trace.hops.iter().any(|hop| is_on(hop, dpid)) {
            return Observation::Violation(format!("it passes {}", self.network.name(dpid)));
        }
        Observation::NoViolation
    }

    fn passes(&self, dpid: Dpid) -> Observation {
        let name = self.network.name(dpid);
        for hop in self.hops_before(dpid) {
            let mut exits = (0..hop.alternatives.len()).flat_map(|index| hop.deliveries(index));
            if let Some(exit) = exits.find(|exit| exit.port != PortNo::CONTROLLER) {
                let delivery = self.describe_delivery(exit);
                return Observation::Violation(format!("{delivery} without passing {name}"));
            }
        }
        if self.always(|hop, _| is_on(hop, dpid)) {
            return Observation::NoViolation;
        }
        Observation::Omission(format!(
            "it does not always pass {name}: {}",
            self.describe_ends()
        ))
    }

    fn follows(&self, path: &[Dpid]) -> Observation {
        let mut early_stop = None;
        // The hops that copies make after crossing `position` links.
        let mut current = BTreeSet::from([0]);
        for position in 0..=path.len() {
            let mut next = BTreeSet::new();
            for index in current {
                let hop = &self.trace.hops[index];
                if path.get(position) != Some(&hop.arrival.entry.dpid) {
                    let name = self.switch_name(hop);
                    return Observation::Violation(format!("its hop {} is {name}", position + 1));
                }
                if early_stop.is_none() && position + 1 < path.len() && can_stop(hop) {
                    early_stop = Some(hop);
                }
                next.extend(hop.successors());
            }
            current = next;
        }
        match early_stop {
            Some(hop) => Observation::Omission(format!("it can stop at {}", self.switch_name(hop))),
            None => Observation::NoViolation,
        }
    }

    /// Whether some copy meets `goal`, whichever buckets the select groups pick. The arguments of
    /// `goal` are a hop and the index of one of its alternatives.
    fn always(&self, goal: impl Fn(&Hop, usize) -> bool) -> bool {
        let hops = &self.trace.hops;
        let mut succeeds = vec![false; hops.len()];
        let mut has_changed = true;
        while has_changed {
            has_changed = false;
            for (index, hop) in hops.iter().enumerate().rev() {
                let hop_succeeds = (0..hop.alternatives.len()).all(|alternative| {
                    let mut next_hops = hop.next[alternative].iter().flatten();
                    goal(hop, alternative) || next_hops.any(|&next| succeeds[next])
                });
                has_changed |= succeeds[index] != hop_succeeds;
                succeeds[index] = hop_succeeds;
            }
        }
        succeeds[0]
    }

    /// Returns the hops that a copy can make before it enters a switch.
    fn hops_before(&self, dpid: Dpid) -> Vec<&Hop> {
        let mut hops = Vec::new();
        let mut is_seen = vec![false; self.trace.hops.len()];
        let mut pending = vec![0];
        while let Some(index) = pending.pop() {
            let hop = &self.trace.hops[index];
            if !is_seen[index] && !is_on(hop, dpid) {
                hops.push(hop);
                pending.extend(hop.successors());
            }
            is_seen[index] = true;
        }
        hops
    }

    fn describe_delivery(&self, exit: Endpoint) -> String {
        if exit.port == PortNo::CONTROLLER {
            format!(
                "{} sends it to the controller",
                self.network.name(exit.dpid)
            )
        } else {
            format!("it gets to {}", self.network.label(exit))
        }
    }

    /// Says where the copies of the packet end.
    fn describe_ends(&self) -> String {
        let deliveries = self.trace.deliveries();
        if deliveries.is_empty() {
            let last = self.trace.hops.last().map(|hop| self.switch_name(hop));
            return format!("it is dropped at {}", last.unwrap_or_default());
        }
        let exits: Vec<String> = deliveries
            .into_iter()
            .map(|exit| self.network.label(exit))
            .collect();
        let mut text = format!("it can get to {}", exits.join(", "));
        if let Some(hop) = self.trace.hops.iter().find(|hop| can_drop(hop)) {
            text += &format!(", or be dropped at {}", self.switch_name(hop));
        }
        text
    }

    fn switch_name(&self, hop: &Hop) -> String {
        self.network.name(hop.arrival.entry.dpid)
    }
}

fn is_on(hop: &Hop, dpid: Dpid) -> bool {
    hop.arrival.entry.dpid == dpid
}

/// Whether one alternative of a hop sends a copy out at `place`.
fn leaves_at(hop: &Hop, alternative: usize, place: Egress) -> bool {
    match place {
        Egress::Switch(dpid) => hop
            .deliveries(alternative)
            .any(|exit| exit.dpid == dpid && exit.port != PortNo::CONTROLLER),
        Egress::Port(exit) => {
            let copies = &hop.alternatives[alternative].emissions;
            is_on(hop, exit.dpid) && copies.iter().any(|copy| copy.port == exit.port)
        }
    }
}

/// Whether some alternative of a hop sends no copy on to another switch.
fn can_stop(hop: &Hop) -> bool {
    hop.next
        .iter()
        .any(|copies| copies.iter().all(Option::is_none))
}

/// Whether some alternative of a hop is known to output nothing.
fn can_drop(hop: &Hop) -> bool {
    hop.alternatives
        .iter()
        .any(|trace| trace.emissions.is_empty() && trace.unmodelled.is_none())
}
