//! Plans a few parts at a time, so that the whole plan is never in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::switch::RULES_PER_PART;
use super::{Context, MarkerField, Planner, Probe, SkipReason, SwitchPlan};
use crate::model::{Dpid, RuleId, Switch};

/// A plan without its probes.
pub(crate) struct PartSummary {
    pub probes: usize,
    pub marker_fields: BTreeSet<MarkerField>,
    pub untested: BTreeMap<RuleId, SkipReason>,
}

impl PartSummary {
    pub fn of(plan: &SwitchPlan) -> PartSummary {
        PartSummary {
            probes: plan.probes.len(),
            marker_fields: plan.marker_fields(),
            untested: plan.untested.clone(),
        }
    }
}

/// Plans every rule of these switches, in order. `digest` gets each part's number and probes on the thread
/// that made them, while they are still in its cache.
pub(crate) fn plan_in_parts<T: Send>(
    context: Context,
    switches: &BTreeSet<Dpid>,
    digest: impl Fn(Dpid, usize, &[Probe]) -> T + Sync,
) -> impl Iterator<Item = (Dpid, T, PartSummary)> {
    const PARTS_PER_THREAD: usize = 32;
    let parts = switches
        .iter()
        .filter_map(move |dpid| context.network.switches.get(dpid))
        .flat_map(move |switch| {
            let (rules, planner) = (
                switch.rules().len(),
                Arc::new(Planner::new(context, switch)),
            );
            let size = if switch.usage().goes_on {
                rules.max(1)
            } else {
                RULES_PER_PART
            };
            (0..rules.max(1))
                .step_by(size)
                .map(move |start| (switch, planner.clone(), start..rules.min(start + size)))
        });
    // The odd numbers are for the table misses that may follow a part.
    let (mut parts, mut marker_fields) = (parts.zip((0..).step_by(2)), BTreeSet::new());
    let batches = std::iter::from_fn(move || {
        let batch: Vec<_> = parts
            .by_ref()
            .take(PARTS_PER_THREAD * rayon::current_num_threads())
            .collect();
        let finish = |dpid, number, plan: SwitchPlan| {
            (
                dpid,
                digest(dpid, number, &plan.probes),
                PartSummary::of(&plan),
            )
        };
        let plan = |((switch, planner, rules), number): &(
            (&Switch, Arc<Planner>, Range<usize>),
            usize,
        )| {
            finish(
                switch.dpid,
                *number,
                planner.plan_for(&Vec::from_iter(rules.clone().map(RuleId))),
            )
        };
        let planned: Vec<_> = batch.par_iter().with_max_len(1).map(plan).collect();
        let mut all = Vec::new();
        for (((switch, planner, rules), number), part) in batch.iter().zip(planned) {
            marker_fields.extend(&part.2.marker_fields);
            all.push(part);
            if rules.end == switch.rules().len() {
                let probes = planner.misses(std::mem::take(&mut marker_fields));
                all.push(finish(
                    switch.dpid,
                    number + 1,
                    SwitchPlan {
                        probes,
                        ..SwitchPlan::default()
                    },
                ));
            }
        }
        (!all.is_empty()).then_some(all)
    });
    batches.flatten()
}
