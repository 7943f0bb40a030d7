//! What a sweep would send and install.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{FORMAT_VERSION, Rule, Unverified};
use crate::formats::ofctl::Printer;
use crate::header::Header;
use crate::model::{self, Cookie, Dpid, Endpoint, RuleId};
use crate::plan::tag::Tag;
use crate::plan::{Context, Cover, SwitchPlan};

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
    /// The catch rules. For a path method, those of its first round.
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
    /// Catch rules, over all switches. For a path method, those of its first round.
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
    /// The ports at which it and its copies enter switches, as `SWITCH:PORT`.
    pub path: Vec<String>,
    /// The rules it tests. None, if it tests that no rule takes it.
    pub rules: Vec<Rule>,
}

impl Plan {
    /// With a `cover`, its paths take the place of the probes of `plans`.
    pub(crate) fn of(context: Context, plans: &BTreeMap<Dpid, SwitchPlan>, cover: Option<&Cover>) -> Plan {
        let Context { network, markers, .. } = context;
        let rule = |(dpid, id): (Dpid, RuleId)| Rule::of(&network.switches[&dpid], network.switches[&dpid].rule(id));
        let mut probes = Vec::new();
        let mut add = |header: &Header, entries: Vec<Endpoint>, rules: Vec<Rule>| {
            probes.push(PlannedProbe {
                switch: network.name(entries[0].dpid),
                in_port: entries[0].port.0,
                frame: hex::encode(Tag { run: markers.run, serial: probes.len() as u32 }.frame(header, 0)),
                packet: Printer::of(&network.switches[&entries[0].dpid]).packet(header),
                path: entries.into_iter().map(|entry| network.label(entry)).collect(),
                rules,
            });
        };
        for path in cover.iter().flat_map(|cover| &cover.paths) {
            add(
                &path.nodes[0].arrival.header,
                path.nodes.iter().map(|node| node.arrival.entry).collect(),
                path.rules().map(rule).collect(),
            );
        }
        let every =
            || plans.iter().flat_map(|(&dpid, plan)| (0..plan.probes.len()).map(move |at| (dpid, at))).collect();
        for (dpid, at) in cover.map_or_else(every, |cover| cover.singles.clone()) {
            let probe = &plans[&dpid].probes[at];
            add(
                &probe.header,
                vec![Endpoint { dpid, port: probe.in_port() }],
                probe.rules.iter().map(|&id| rule((dpid, id))).collect(),
            );
        }
        let by_colour = || {
            plans
                .iter()
                .flat_map(|(&dpid, plan)| {
                    plan.families().into_iter().flat_map(move |family| markers.catch_rules(network, dpid, family))
                })
                .collect()
        };
        let mut catching: Vec<(Dpid, model::Rule)> =
            cover.filter(|cover| !cover.paths.is_empty()).map_or_else(by_colour, |cover| cover.first_round(context));
        let mut seen = BTreeSet::new();
        catching.retain(|(dpid, rule)| seen.insert((*dpid, rule.key.clone())));
        let own = |(dpid, rule)| {
            Rule::of(&network.switches[&dpid], &model::Rule { cookie: Cookie::own(markers.run, 0), ..rule })
        };
        let catch_rules: Vec<Rule> = catching.into_iter().map(own).collect();
        let untested = plans.iter().flat_map(|(dpid, plan)| {
            plan.untested.iter().map(|(&id, obstacle)| Unverified::of(&network.switches[dpid], id, obstacle))
        });
        let unverified: Vec<Unverified> = untested.collect();
        let rules = plans.keys().map(|dpid| network.switches[dpid].rules().len()).sum();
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
