//! What a sweep of the service takes over from earlier sweeps.

use std::collections::{BTreeMap, BTreeSet};

use crate::analysis::{Comparison, affected};
use crate::diagnose::probe_for_change;
use crate::forward::Arrival;
use crate::model::{Dpid, Endpoint, Switch};
use crate::plan::{Context, Planner, SwitchPlan};

#[derive(Debug, Default)]
pub(crate) struct Prior {
    /// The links that were known. A dead link cannot be discovered, so without this list its ports
    /// would be taken for edge ports.
    pub links: Vec<(Endpoint, Endpoint)>,
    /// The ports whose links were faulty. Their loss is always measured, since the first few link
    /// probes could cross a lossy link by luck.
    pub suspect_links: BTreeSet<Endpoint>,
    /// The packets that showed faults. They are sent again, since a new random probe of the same
    /// rule could miss a fault that is still there.
    pub retests: Vec<Arrival>,
    /// Earlier tables of some switches. On those, only what has changed since is probed.
    pub before: BTreeMap<Dpid, Switch>,
}

impl Prior {
    /// Plans all rules of a switch, or only what has changed if its earlier tables are known.
    pub fn plan(&self, context: Context, switch: &Switch) -> SwitchPlan {
        let planner = Planner::new(context, switch);
        let Some(before) = self.before.get(&switch.dpid) else {
            return planner.plan();
        };
        let comparison = Comparison::of(before, switch, &[]);
        // A switch that makes room for a new rule may disturb any rule that overlaps it.
        let rules = affected(switch, &comparison.changes, [&comparison.old, switch]);
        let mut plan = planner.plan_for(&rules);
        // If the switch has failed to remove a rule, only the traffic of that rule shows it.
        for change in &comparison.behaviour_changes {
            if let Some(probe) = probe_for_change(&planner, &comparison.old, change) {
                plan.probes.push(probe.testing_every_rule());
            }
        }
        plan
    }
}
