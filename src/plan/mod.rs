//! Probes, markers and catch rules: what a sweep will send and install. Nothing here does I/O.

mod builder;
mod cover;
mod hedge;
mod marker;
mod parts;
mod path;
mod randomize;
mod rule;
mod safety;
mod switch;
pub(crate) mod tag;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

pub(crate) use builder::catch_test;
pub(crate) use cover::{PathCover, cover};
pub(crate) use hedge::{Hedge, Segment, SegmentEnd, rounds};
pub(crate) use marker::{DEFAULT_DSCP, MarkerField, Markers};
pub(crate) use parts::{PartSummary, plan_in_parts};
pub(crate) use path::{Path, PathHop};
pub(crate) use safety::ties_with_own_rules;
pub(crate) use switch::Planner;

use crate::forward::Trace;
use crate::header::{Field, Header};
use crate::model::{Dpid, Endpoint, Network, PortNo, RuleId};

/// How a sweep probes.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    serde::Serialize,
    serde::Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Each rule by itself, caught at the next switch.
    #[default]
    Rule,
    /// Whole paths, with catch rules on every way off them.
    Hedge,
    /// Whole paths, with a probe for each switch on them, all at once.
    #[value(alias = "open-parallel")]
    #[serde(alias = "open-parallel")]
    Open,
    /// Whole paths, with a probe for the last switch, and for earlier ones only if that fails.
    OpenSequential,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub method: Method,
    pub seed: u64,
    /// Add each remainder's corners, and more of its overlaps.
    pub thorough: bool,
    /// Plan no probe that leaves by an edge port.
    pub no_edge: bool,
    /// The channel takes probes out before the controller's applications see them.
    pub filters_packet_ins: bool,
    /// Probes may go to controller applications all the same.
    pub to_controller: bool,
    /// Probes enter over links where they can, and not through `OFPP_TABLE`.
    pub by_neighbour: bool,
}

/// Everything that planning reads.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub network: &'a Network,
    pub markers: &'a Markers,
    pub options: &'a Options,
    /// Link ports beyond which a probe would not be caught, and why.
    pub closed: &'a BTreeMap<Endpoint, SkipReason>,
    /// Switches that were seen to read the header behind two VLAN tags.
    pub reads_two_tags: &'a BTreeSet<Dpid>,
}

/// One packet to inject, and what must come of it.
#[derive(Clone, Debug)]
pub(crate) struct Probe {
    pub header: Header,
    pub marker_field: MarkerField,
    /// False where the neighbours' own rules return a stray copy, so that no catch rule is needed.
    pub needs_catching: bool,
    /// The rules whose verdict rests on this probe. None, for a probe of the table miss.
    pub rules: Vec<RuleId>,
    /// Any one of these is right.
    pub expected: Vec<Trace>,
}

impl Probe {
    pub fn in_port(&self) -> PortNo {
        PortNo(self.header.get(Field::InPort) as u32)
    }

    /// The first of the right ways through the switch.
    pub fn trace(&self) -> &Trace {
        &self.expected[0]
    }

    /// Makes the verdict of every rule that the probe is sure to meet rest on it.
    pub fn testing_every_rule(self) -> Probe {
        let is_sure = |&id: &RuleId| {
            self.expected
                .iter()
                .all(|trace| trace.rules().any(|met| met == id))
        };
        Probe {
            rules: self.trace().rules().filter(is_sure).collect(),
            ..self
        }
    }

    pub fn recirculates(&self) -> bool {
        self.expected.iter().any(|trace| trace.recirculates)
    }

    /// The number of the lookup that meets this rule.
    pub fn lookup_of(&self, id: RuleId) -> Option<usize> {
        self.trace()
            .lookups
            .iter()
            .position(|step| step.rule == Some(id))
    }

    /// The packet as the lookup with this number sees it.
    pub fn header_at(&self, step: usize) -> Header {
        self.trace().lookups[step].rewrite.apply(&self.header)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SwitchPlan {
    pub probes: Vec<Probe>,
    /// Every rule that no probe tests.
    pub untested: BTreeMap<RuleId, SkipReason>,
}

impl SwitchPlan {
    fn and(mut self, other: SwitchPlan) -> SwitchPlan {
        self.probes.extend(other.probes);
        self.untested.extend(other.untested);
        self
    }

    pub fn marker_fields(&self) -> BTreeSet<MarkerField> {
        MarkerField::ALL
            .into_iter()
            .filter(|&marker_field| {
                self.probes
                    .iter()
                    .any(|probe| probe.needs_catching && probe.marker_field == marker_field)
            })
            .collect()
    }
}

/// Plans every rule of these switches.
pub(crate) fn plan(context: Context, switches: &BTreeSet<Dpid>) -> BTreeMap<Dpid, SwitchPlan> {
    let switches: Vec<_> = switches
        .iter()
        .filter_map(|dpid| context.network.switches.get(dpid))
        .collect();
    switches
        .into_par_iter()
        .map(|switch| (switch.dpid, Planner::new(context, switch).plan()))
        .collect()
}

/// Why a rule is neither verified nor faulty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SkipReason {
    pub reason: Reason,
    /// The particulars, as a phrase.
    pub detail: String,
}

/// Why a rule is unverified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// Rules of higher priority take every packet that it matches.
    Shadowed,
    /// No packet that matches it gets to its table.
    Unreachable,
    /// Its packets also match a rule of the same priority, so the winner is undefined.
    EqualPriority,
    /// It depends on a field that a probe cannot be given.
    UnsupportedMatch,
    /// Its packets meet an action that is not modelled.
    UnsupportedAction,
    /// Its packets meet an action that would remember a probe.
    Stateful,
    /// A controller application would see the probe.
    ToController,
    /// No probe for it could be caught.
    NoMarker,
    /// A probe would leave by an edge port, and may not.
    EdgePort,
    /// A port that it needs is down or absent.
    PortDown,
    /// It outputs to a dead link.
    LinkDown,
    /// It outputs to a link that loses most frames.
    LinkLoss,
    /// The search for a probe was stopped at its limit.
    TooComplex,
    /// Nothing tells it from the rule beneath it.
    Indistinguishable,
    /// A meter may have dropped its probes.
    Metered,
    /// A fault elsewhere takes its probes astray.
    BehindFault,
    /// It, or a rule that overlaps it, changed during the sweep.
    Changed,
    /// The evidence was mixed.
    Inconclusive,
    /// The sweep ended before its switch was done.
    Unfinished,
}

impl Reason {
    pub(crate) fn because(self, detail: impl Into<String>) -> SkipReason {
        SkipReason {
            reason: self,
            detail: detail.into(),
        }
    }
}
