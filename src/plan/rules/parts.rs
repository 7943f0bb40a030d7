//! Plans a large network a few parts at a time, so that the whole plan is never in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::planner::{Planner, RULES_PER_PART};
use crate::model::{Dpid, RuleId, Switch};
use crate::plan::{Context, MarkerField, Probe, SkipReason, SwitchPlan};

/// How many parts each thread plans before their results are handed on.
const PARTS_PER_THREAD: usize = 32;

/// What remains to be known of a part of a plan once its probes have been handed on.
pub(crate) struct PartSummary {
    pub dpid: Dpid,
    pub probes: usize,
    pub marker_fields: BTreeSet<MarkerField>,
    pub untested: BTreeMap<RuleId, SkipReason>,
}

impl PartSummary {
    pub fn of(dpid: Dpid, plan: &SwitchPlan) -> PartSummary {
        PartSummary {
            dpid,
            probes: plan.probes.len(),
            marker_fields: plan.marker_fields(),
            untested: plan.untested.clone(),
        }
    }
}

/// Some consecutive rules of one switch.
struct Part<'a> {
    switch: &'a Switch,
    planner: Arc<Planner<'a>>,
    rules: Range<usize>,
}

impl<'a> Part<'a> {
    /// Splits a switch into parts. A switch with a pipeline, or with no rules, is one part.
    fn all_of(context: Context<'a>, switch: &'a Switch) -> impl Iterator<Item = Part<'a>> {
        let planner = Arc::new(Planner::new(context, switch));
        let rule_count = switch.rules().len();
        let size = if switch.usage().uses_later_tables_or_groups {
            rule_count.max(1)
        } else {
            RULES_PER_PART
        };
        (0..rule_count.max(1)).step_by(size).map(move |start| Part {
            switch,
            planner: planner.clone(),
            rules: start..rule_count.min(start + size),
        })
    }

    fn plan(&self) -> SwitchPlan {
        let rules: Vec<RuleId> = self.rules.clone().map(RuleId).collect();
        self.planner.plan_for(&rules)
    }

    fn is_last_of_its_switch(&self) -> bool {
        self.rules.end == self.switch.rules().len()
    }
}

/// Plans every rule of these switches, and yields the parts in order.
///
/// `convert` turns the probes of each part into what the caller keeps of them. It runs on several
/// threads at once. It also gets the switch, and the number of probes in all earlier parts.
pub(crate) fn plan_in_parts<T: Send>(
    context: Context,
    switches: &BTreeSet<Dpid>,
    convert: impl Fn(Dpid, usize, &[Probe]) -> T + Sync,
) -> impl Iterator<Item = (T, PartSummary)> {
    let mut parts = switches
        .iter()
        .filter_map(move |dpid| context.network.switches.get(dpid))
        .flat_map(move |switch| Part::all_of(context, switch));
    // The marker fields that the parts of the current switch have used so far.
    let mut marker_fields = BTreeSet::new();
    let mut probe_count = 0;
    let batches = std::iter::from_fn(move || {
        let batch_size = PARTS_PER_THREAD * rayon::current_num_threads();
        let batch: Vec<Part> = parts.by_ref().take(batch_size).collect();
        if batch.is_empty() {
            return None;
        }
        let plans: Vec<SwitchPlan> = batch.par_iter().with_max_len(1).map(Part::plan).collect();

        let mut numbered = Vec::new();
        for (part, mut plan) in batch.iter().zip(plans) {
            marker_fields.extend(plan.marker_fields());
            if part.is_last_of_its_switch() {
                let for_table_miss = part.planner.table_miss_probes(&marker_fields);
                plan.probes.extend(for_table_miss);
                marker_fields.clear();
            }
            let first_number = probe_count;
            probe_count += plan.probes.len();
            numbered.push((part.switch.dpid, first_number, plan));
        }
        let converted =
            numbered
                .into_par_iter()
                .with_max_len(1)
                .map(|(dpid, first_number, plan)| {
                    let kept = convert(dpid, first_number, &plan.probes);
                    (kept, PartSummary::of(dpid, &plan))
                });
        Some(converted.collect::<Vec<_>>())
    });
    batches.flatten()
}
