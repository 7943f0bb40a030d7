//! Finds how a switch's tables differ from the intent, and a probe that shows each difference.

use std::collections::BTreeSet;

use super::{OutputCopy, same_copies};
use crate::analysis::{BehaviourChange, Change, Comparison};
use crate::formats::ofctl::Selector;
use crate::forward::{Trace, traces};
use crate::header::Header;
use crate::model::Switch;
use crate::plan::{Context, Planner, Probe};

/// For each difference, at most this many kinds of affected traffic are searched for a probe.
const MAX_TRAFFIC_TRIED: usize = 8;

/// How a switch's tables differ from the intent.
#[derive(Clone, Debug)]
pub(crate) struct Deviations {
    pub intended: Switch,
    pub list: Vec<Deviation>,
    /// False if the search for the affected traffic stopped at its limit.
    pub is_complete: bool,
    /// False if some differences were left out, because their rules changed during the sweep.
    pub no_rule_changed: bool,
}

/// One rule or group that differs from the intent.
#[derive(Clone, Debug)]
pub(crate) struct Deviation {
    pub change: Change,
    /// A packet that the switch treats differently because of it.
    pub packet: Option<Header>,
    /// That packet as a probe, if it is safe to send.
    pub(super) probe: Option<Probe>,
    pub confirmation: Confirmation,
}

/// What the switch did when the packet of a deviation was sent.
#[derive(Clone, Debug)]
pub(crate) enum Confirmation {
    NotProbed,
    /// It did what its reported tables say.
    AsReported,
    /// It sent these copies, which are not those that its reported tables say.
    Otherwise(Vec<OutputCopy>),
}

impl Deviations {
    /// Compares a switch with the intent, leaving out the `ignored` rules. It sends nothing.
    pub fn find(
        context: Context,
        switch: &Switch,
        intended: &Switch,
        ignored: &[Selector],
    ) -> Deviations {
        let comparison = Comparison::of(intended, switch, ignored);
        let mut traffic_by_change = vec![Vec::new(); comparison.changes.len()];
        for traffic in &comparison.behaviour_changes {
            for &index in &traffic.causes {
                traffic_by_change[index].push(traffic);
            }
        }
        let planner = Planner::new(context, switch);
        let mut list = Vec::new();
        for (&change, mut affected) in comparison.changes.iter().zip(traffic_by_change) {
            // Traffic that no other change affects shows best what this change does.
            affected.sort_by_key(|traffic| traffic.causes.len());
            let mut tried = affected.iter().take(MAX_TRAFFIC_TRIED);
            let probe =
                tried.find_map(|traffic| probe_for_change(&planner, &comparison.old, traffic));
            let packet = match &probe {
                Some(probe) => Some(probe.header.clone()),
                None => affected.first().map(|traffic| traffic.sample.clone()),
            };
            list.push(Deviation {
                change,
                packet,
                probe,
                confirmation: Confirmation::NotProbed,
            });
        }
        Deviations {
            intended: comparison.old,
            list,
            is_complete: comparison.is_complete,
            no_rule_changed: true,
        }
    }
}

/// A probe from the traffic of a behaviour change, which the planner's switch and its `old` version
/// forward differently.
pub(crate) fn probe_for_change(
    planner: &Planner,
    old: &Switch,
    change: &BehaviourChange,
) -> Option<Probe> {
    let mut outputs = BTreeSet::new();
    for trace in change.before.iter().chain(&change.after) {
        outputs.extend(trace.emissions.iter().map(|copy| copy.port));
    }
    let first_rule = change.after.first()?.lookups.first()?.rule;
    let probe = planner.probe_within(&change.region, first_rule, &outputs)?;
    let before = traces(old, &probe.header);
    let is_unchanged = are_among(&before, &probe.expected) && are_among(&probe.expected, &before);
    (!is_unchanged).then_some(probe)
}

/// Whether each of `traces` has the same outcome as one of `others`.
fn are_among(traces: &[Trace], others: &[Trace]) -> bool {
    traces.iter().all(|trace| {
        others.iter().any(|other| {
            other.unmodelled == trace.unmodelled
                && same_copies(&OutputCopy::all(trace), &OutputCopy::all(other))
        })
    })
}
