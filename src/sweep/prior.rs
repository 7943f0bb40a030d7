//! What a sweep takes over from earlier ones: links, faults to look at again, and tables that have changed since.

use std::collections::{BTreeMap, BTreeSet};

use crate::analysis::{Comparison, affected};
use crate::forward::Arrival;
use crate::model::{Dpid, Endpoint, Switch};
use crate::plan::{Context, Planner, Probe, SwitchPlan};
use crate::sweep::PlanInput;
use crate::sweep::intent;

#[derive(Debug, Default)]
pub(crate) struct Prior {
    /// A link that has died is not found again, and its ports would pass for edge ports.
    pub links: Vec<(Endpoint, Endpoint)>,
    /// Ports whose links were faulty. A few beacons could get over a lossy link by luck.
    pub suspect_links: BTreeSet<Endpoint>,
    /// Packets that showed faults. A new probe of the same rule could miss a fault that is still there.
    pub retests: Vec<Arrival>,
    /// Earlier tables. On these switches only what has changed since is probed.
    pub before: BTreeMap<Dpid, Switch>,
}

/// A probe's switch, and its place in that switch's plan.
pub(crate) type Planned = Option<(Dpid, usize)>;

impl Prior {
    /// The plan for one switch: of all its rules, or of what has changed.
    pub fn plan(&self, context: Context, switch: &Switch) -> SwitchPlan {
        let planner = Planner::new(context, switch);
        let Some(before) = self.before.get(&switch.dpid) else {
            return planner.plan();
        };
        let Comparison {
            old,
            changes,
            behaviour_changes,
            ..
        } = Comparison::of(before, switch, &[]);
        // A switch that makes room for a rule may disturb any that overlaps it.
        let mut plan = planner.plan_for(&affected(switch, &changes, [&old, switch]));
        // Only traffic whose fate has changed shows a rule that the switch has failed to remove.
        let telling = behaviour_changes
            .iter()
            .filter_map(|shift| intent::telling_probe(&planner, &old, shift));
        plan.probes.extend(telling.map(Probe::testing_every_rule));
        plan
    }

    pub(crate) fn add_witnesses(
        &self,
        input: &PlanInput,
        plans: &mut BTreeMap<Dpid, SwitchPlan>,
    ) -> Vec<Planned> {
        self.retests
            .iter()
            .map(|witness| add(input, witness, plans, Probe::testing_every_rule))
            .collect()
    }
}

/// Adds a given packet to its switch's plan, if that switch is probed and the packet can be sent.
pub(crate) fn add(
    input: &PlanInput,
    arrival: &Arrival,
    plans: &mut BTreeMap<Dpid, SwitchPlan>,
    finish: fn(Probe) -> Probe,
) -> Planned {
    let (dpid, plan) = (arrival.entry.dpid, plans.get_mut(&arrival.entry.dpid)?);
    let switch = &input.network.switches[&dpid];
    plan.probes.push(finish(
        Planner::new(input.context(), switch)
            .probe_from_packet(&arrival.header)
            .ok()?,
    ));
    Some((dpid, plan.probes.len() - 1))
}
