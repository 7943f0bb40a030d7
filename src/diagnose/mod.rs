//! Observations in, verdicts out. Nothing here sends a packet or reads a clock.
//!
//! [`audit`] sifts a batch of probes that were sent once. A [`BurstTest`] judges one suspect that was
//! sent in several bursts, and [`cause`] names what is wrong from the answers to follow-ups.

mod audit;
mod bisection;
mod burst_test;
pub(crate) mod cause;
mod effect;

use std::collections::BTreeMap;

pub(crate) use audit::{CounterCheck, MIN_PAYLOAD, audit};
pub(crate) use bisection::{Bisection, Passing};
pub(crate) use burst_test::BurstTest;
pub(crate) use cause::{Cause, MatchedBy};
pub use effect::Effect;
pub(crate) use effect::{FaultyRule, effect, onward, predicted_effect};

use crate::analysis::Change;
use crate::forward::{Emission, Trace};
use crate::header::{Header, Layer, frame};
use crate::model::{Destination, Dpid, Endpoint, Network, PortNo, RuleId, Switch};
use crate::openflow::Counter;
use crate::plan::{Probe, SkipReason};

/// A copy of a probe that left the switch under test.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Exit {
    pub port: PortNo,
    /// `None` at an edge port, where a copy is counted but not seen.
    pub header: Option<Header>,
}

impl Exit {
    fn of(copy: &Emission) -> Exit {
        Exit {
            port: copy.port,
            header: Some(frame::parse(&frame::build(&copy.header, &[]))),
        }
    }

    /// Every copy of a trace with its header, whether or not an observer could see it.
    pub fn all(trace: &Trace) -> Vec<Exit> {
        trace.emissions.iter().map(Exit::of).collect()
    }
}

/// A header as it is read from a frame caught at this port. Linux takes the outer VLAN tag off a
/// frame before a tap sees it.
pub(crate) fn as_seen(network: &Network, at: Endpoint, header: &Header) -> Header {
    let mut frame = frame::build(header, &[]);
    if network.is_tap(at.dpid) && header.has(Layer::Tagged) {
        frame.drain(12..16);
    }
    frame::parse(&frame)
}

/// The ports of the switch under test, as an observer has them.
#[derive(Clone, Copy)]
pub(crate) struct Observer<'a> {
    pub network: &'a Network,
    pub dpid: Dpid,
    /// Copies for controller connections with another id go unseen.
    pub controller_id: u16,
}

impl Observer<'_> {
    pub fn is_edge(&self, port: PortNo) -> bool {
        self.network.destination(Endpoint {
            dpid: self.dpid,
            port,
        }) == Destination::Edge
    }

    /// Whether a copy comes back to ofprobe.
    pub fn sees(&self, copy: &Emission) -> bool {
        if copy.port == PortNo::CONTROLLER {
            copy.is_recognisable_to(self.controller_id)
        } else {
            !self.is_edge(copy.port)
        }
    }

    /// What an observer would see of a trace.
    pub fn exits(&self, trace: &Trace) -> Vec<Exit> {
        let seen = trace
            .emissions
            .iter()
            .filter(|copy| self.is_edge(copy.port) || self.sees(copy));
        let exit = |copy: &Emission| {
            let near = Endpoint {
                dpid: self.dpid,
                port: copy.port,
            };
            Exit {
                port: copy.port,
                header: self.sees(copy).then(|| {
                    as_seen(
                        self.network,
                        self.network.destination(near).far_end().unwrap_or(near),
                        &copy.header,
                    )
                }),
            }
        };
        seen.map(exit).collect()
    }

    /// The copies of a trace that come back to ofprobe.
    pub fn catches(&self, trace: &Trace) -> Vec<Exit> {
        self.exits(trace)
            .into_iter()
            .filter(|exit| exit.header.is_some())
            .collect()
    }
}

/// Whether every copy of `part` is in `whole`, counting repeats.
fn is_part_of(part: &[Exit], whole: &[Exit]) -> bool {
    let count = |list: &[Exit], exit| list.iter().filter(|&other| other == exit).count();
    part.iter()
        .all(|exit| count(part, exit) <= count(whole, exit))
}

pub(crate) fn same_exits(a: &[Exit], b: &[Exit]) -> bool {
    a.len() == b.len() && is_part_of(a, b)
}

/// One probe to send, with the payload length that tells it apart in byte counters.
#[derive(Clone, Copy)]
pub(crate) struct ProbeSend<'a> {
    pub probe: &'a Probe,
    pub payload: usize,
}

/// What came of sending some shots.
#[derive(Clone, Debug, Default)]
pub(crate) struct Observation {
    /// For each shot, the copies caught.
    pub catches: Vec<Vec<Exit>>,
    /// For each rule, how far its counter rose, where that can be trusted.
    pub rules: Vec<Option<u64>>,
    /// The same for what each edge port transmitted.
    pub ports: BTreeMap<PortNo, Counter>,
    /// Every frame sent to flush the links came back at the first try, so silence means something.
    pub undisturbed: bool,
}

/// What some traces should add to the counters.
#[derive(Default)]
pub(crate) struct ExpectedCounts {
    pub rules: BTreeMap<RuleId, u64>,
    pub ports: BTreeMap<PortNo, Counter>,
}

impl ExpectedCounts {
    pub fn of<'a>(
        observer: Observer,
        traces: impl IntoIterator<Item = (&'a Trace, usize)>,
    ) -> ExpectedCounts {
        let mut tally = ExpectedCounts::default();
        for (trace, payload) in traces {
            trace
                .rules()
                .for_each(|id| *tally.rules.entry(id).or_default() += 1);
            for copy in trace
                .emissions
                .iter()
                .filter(|copy| observer.is_edge(copy.port))
            {
                let counter = tally.ports.entry(copy.port).or_default();
                counter.packets += 1;
                counter.bytes += frame::length(&copy.header, payload) as u64;
            }
        }
        tally
    }
}

/// The positive evidence that a rule works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// Its copies were caught.
    Caught,
    /// Nothing comes back from it, but its counter rose, and those of its edge ports.
    Counters,
    /// A temporary rule just above it took the probe, and one just beneath did not.
    Sandwich,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Verified(Evidence),
    Faulty,
    Unverified(SkipReason),
}

/// One thing wrong with a switch, and the probe that shows it.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub cause: Cause,
    /// `None` where the probe should have missed the table.
    pub rule: Option<RuleId>,
    pub related: Vec<RuleId>,
    pub probe: Probe,
    pub observed: Vec<Exit>,
}

/// All that a sweep learned of one switch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnosis {
    pub verdicts: BTreeMap<RuleId, Verdict>,
    pub faults: Vec<Fault>,
    /// `None` if the switch was not compared with an intent.
    pub deviations: Option<Deviations>,
}

/// How a switch's tables differ from what was deployed.
#[derive(Clone, Debug)]
pub(crate) struct Deviations {
    pub intended: Switch,
    pub list: Vec<Deviation>,
    /// False if the search for the traffic that they change was stopped at its limit.
    pub is_complete: bool,
    /// False if some were left out, because their rules changed during the sweep.
    pub is_settled: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Deviation {
    pub change: Change,
    /// A packet whose fate it changes.
    pub packet: Option<Header>,
    pub confirmation: Confirmation,
}

/// What came of sending that packet.
#[derive(Clone, Debug)]
pub(crate) enum Confirmation {
    NotProbed,
    AsReported,
    Otherwise(Vec<Exit>),
}

/// What is wrong with a link in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkFault {
    pub sent: usize,
    pub lost: usize,
}

impl LinkFault {
    /// Judges frames sent over a link against as many that went straight into its far switch:
    /// those share every cause of loss except the link.
    pub fn judge(sent: usize, lost: usize, controls_lost: usize) -> Option<LinkFault> {
        // If the link were sound, each lost frame would be as likely a control as not. Five
        // standard deviations from that happen by chance once in three million tests.
        let is_lossy =
            lost.saturating_sub(controls_lost).pow(2) >= 25 * (lost + controls_lost).max(1);
        let is_faulty = if lost == sent {
            controls_lost * 2 <= sent
        } else {
            is_lossy
        };
        is_faulty.then_some(LinkFault { sent, lost })
    }

    pub fn is_down(self) -> bool {
        self.lost == self.sent
    }
}
