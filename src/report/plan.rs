//! What a sweep would send and install.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{FORMAT_VERSION, Rule, Unverified};
use crate::formats::ofctl::Printer;
use crate::model::{Cookie, Dpid};
use crate::plan::tag::Tag;
use crate::plan::{Context, SwitchPlan};

/// The probes and catch rules that a sweep would use.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The version of this format.
    pub version: u32,
    /// The counts.
    pub summary: PlanSummary,
    /// The probes.
    pub probes: Vec<PlannedProbe>,
    /// The catch rules.
    pub catch_rules: Vec<Rule>,
    /// Every rule that no probe tests.
    pub unverified: Vec<Unverified>,
    /// The seed that gives the same probes again.
    pub seed: u64,
}

/// A plan's counts. `verified + unverified = rules`.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct PlanSummary {
    /// Switches planned for.
    pub switches: usize,
    /// Rules on those switches.
    pub rules: usize,
    /// Rules that a sweep would verify if all were well.
    pub verified: usize,
    /// Always zero: a plan sends nothing.
    pub faulty: usize,
    /// Rules that no probe tests.
    pub unverified: usize,
    /// Probes.
    pub probes: usize,
    /// Catch rules, over all switches.
    pub catch_rules: usize,
}

/// One probe.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlannedProbe {
    /// The switch it is injected into.
    pub switch: String,
    /// The port it enters by.
    pub in_port: u32,
    /// The frame, in hex.
    pub frame: String,
    /// Its header, in ovs-ofctl syntax.
    pub packet: String,
    /// The rules it tests. None, if it tests that no rule takes it.
    pub rules: Vec<Rule>,
}

impl Plan {
    pub(crate) fn of(context: Context, plans: &BTreeMap<Dpid, SwitchPlan>) -> Plan {
        let Context { network, markers, .. } = context;
        let (mut probes, mut unverified, mut catching, mut rules) = (Vec::new(), Vec::new(), BTreeSet::new(), 0);
        let mut catch_rules = Vec::new();
        for (&dpid, plan) in plans {
            let switch = &network.switches[&dpid];
            rules += switch.rules().len();
            unverified.extend(plan.untested.iter().map(|(&id, obstacle)| Unverified::of(switch, id, obstacle)));
            for probe in &plan.probes {
                probes.push(PlannedProbe {
                    switch: switch.name.clone(),
                    in_port: probe.in_port().0,
                    frame: hex::encode(Tag { run: markers.run, serial: probes.len() as u32 }.frame(&probe.header, 0)),
                    packet: Printer::of(switch).packet(&probe.header),
                    rules: probe.rules.iter().map(|&id| Rule::of(switch, switch.rule(id))).collect(),
                });
            }
            for (neighbour, mut rule) in
                plan.families().into_iter().flat_map(|family| markers.catch_rules(network, dpid, family))
            {
                rule.cookie = Cookie::own(markers.run, 0);
                if catching.insert((neighbour, rule.key.clone())) {
                    catch_rules.push(Rule::of(&network.switches[&neighbour], &rule));
                }
            }
        }
        let summary = PlanSummary {
            switches: plans.len(),
            rules,
            verified: rules - unverified.len(),
            faulty: 0,
            unverified: unverified.len(),
            probes: probes.len(),
            catch_rules: catch_rules.len(),
        };
        Plan { version: FORMAT_VERSION, summary, probes, catch_rules, unverified, seed: context.options.seed }
    }
}
