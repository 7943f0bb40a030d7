//! Adds given packets to the switches' plans, and looks up afterwards how they fared. These are the
//! packets that go round loops in the tables, and those that showed faults in earlier sweeps.

use std::collections::BTreeMap;

use crate::analysis::Loop;
use crate::diagnose::ProbeStatus;
use crate::forward::Arrival;
use crate::model::Dpid;
use crate::plan::{Context, Planner, Probe, SwitchPlan};

/// Probes that answer one question together. Each is a switch and an index into that switch's
/// plan, or `None` for a packet that could not be made a probe.
pub(super) struct ExtraProbes(Vec<Option<(Dpid, usize)>>);

impl ExtraProbes {
    /// Adds a probe for each hop of a loop. Each is caught at the next hop, so none goes round.
    pub fn for_loop(
        context: Context,
        found: &Loop,
        plans: &mut BTreeMap<Dpid, SwitchPlan>,
    ) -> ExtraProbes {
        let hops = found.arrivals.iter();
        ExtraProbes(
            hops.map(|arrival| add(context, arrival, plans, |probe| probe))
                .collect(),
        )
    }

    /// Adds a packet that once showed a fault, as a probe for every rule that it meets.
    pub fn for_retest(
        context: Context,
        arrival: &Arrival,
        plans: &mut BTreeMap<Dpid, SwitchPlan>,
    ) -> ExtraProbes {
        ExtraProbes(vec![add(
            context,
            arrival,
            plans,
            Probe::testing_every_rule,
        )])
    }

    /// Whether all the probes passed, given the statuses of each switch's probes. `None` if that is
    /// not known.
    pub fn all_passed(&self, statuses: &BTreeMap<Dpid, Vec<ProbeStatus>>) -> Option<bool> {
        ProbeStatus::all_passed(self.0.iter().map(|&planned| {
            let (dpid, index) = planned?;
            statuses.get(&dpid)?.get(index)
        }))
    }
}

/// Adds a packet to the plan of its switch, if that switch is probed and the packet is safe to
/// send.
fn add(
    context: Context,
    arrival: &Arrival,
    plans: &mut BTreeMap<Dpid, SwitchPlan>,
    adjust: fn(Probe) -> Probe,
) -> Option<(Dpid, usize)> {
    let dpid = arrival.entry.dpid;
    let plan = plans.get_mut(&dpid)?;
    let planner = Planner::new(context, &context.network.switches[&dpid]);
    let probe = planner.probe_from_packet(&arrival.header).ok()?;
    plan.probes.push(adjust(probe));
    Some((dpid, plan.probes.len() - 1))
}
