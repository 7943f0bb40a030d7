//! What a sweep would send and install.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{FORMAT_VERSION, Unverified};
use crate::error::Result;
use crate::finding::Rule;
use crate::formats::ofctl::Printer;
use crate::header::Header;
use crate::model::{self, Cookie, Dpid, Endpoint};
use crate::plan::payload_id::PayloadId;
use crate::plan::{self, Context, MarkerField, Method, PartSummary, Path, Probe};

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
    /// The rules that it tests. Empty if it tests that no rule takes it.
    pub rules: Vec<Rule>,
}

impl PlannedProbe {
    /// `entries` are the ports at which the probe and its copies enter switches, in order.
    fn new(
        context: Context,
        serial: usize,
        header: &Header,
        entries: &[Endpoint],
        rules: Vec<Rule>,
    ) -> PlannedProbe {
        let network = context.network;
        let switch = &network.switches[&entries[0].dpid];
        let tag = PayloadId {
            run: context.markers.run,
            serial: serial as u32,
        };
        PlannedProbe {
            switch: switch.name.clone(),
            in_port: entries[0].port.0,
            frame: const_hex::encode(tag.frame(header, 0)),
            packet: Printer::of(switch).packet(header),
            path: entries.iter().map(|&entry| network.label(entry)).collect(),
            rules,
        }
    }

    /// Converts probes of one switch, and gives them the serial numbers from `first_serial` on.
    fn all_of(
        context: Context,
        dpid: Dpid,
        first_serial: usize,
        probes: &[Probe],
    ) -> Vec<PlannedProbe> {
        let switch = &context.network.switches[&dpid];
        let mut all = Vec::with_capacity(probes.len());
        // Printing a rule is slow, so it is done once for all the rule's probes.
        for group in probes.chunk_by(|a, b| a.rules == b.rules) {
            let ids = group[0].rules.iter();
            let rules = ids.map(|&id| Rule::of(switch, switch.rule(id))).collect();
            for (probe, rules) in group.iter().zip(std::iter::repeat_n(rules, group.len())) {
                let serial = first_serial + all.len();
                let port = probe.in_port();
                let entries = [Endpoint { dpid, port }];
                all.push(PlannedProbe::new(
                    context,
                    serial,
                    &probe.header,
                    &entries,
                    rules,
                ));
            }
        }
        all
    }

    fn of_path(context: Context, serial: usize, path: &Path) -> PlannedProbe {
        let entries: Vec<Endpoint> = path.hops.iter().map(|hop| hop.arrival.entry).collect();
        let mut rules = Vec::new();
        for (dpid, id) in path.rules() {
            let switch = &context.network.switches[&dpid];
            rules.push(Rule::of(switch, switch.rule(id)));
        }
        let header = &path.hops[0].arrival.header;
        PlannedProbe::new(context, serial, header, &entries, rules)
    }
}

/// Receives a plan's probes as they are made. A large plan's probes would not all fit in memory.
pub(crate) trait ProbeSink: Send {
    type Batch: Send;

    /// Converts some probes, for example to text. It runs on several threads at once.
    fn prepare(probes: Vec<PlannedProbe>) -> Self::Batch;

    /// Receives the converted probes, in order.
    fn take(&mut self, batch: Self::Batch) -> Result<()>;
}

impl ProbeSink for Vec<PlannedProbe> {
    type Batch = Vec<PlannedProbe>;

    fn prepare(probes: Vec<PlannedProbe>) -> Self::Batch {
        probes
    }

    fn take(&mut self, batch: Self::Batch) -> Result<()> {
        self.extend(batch);
        Ok(())
    }
}

/// Collects all of a plan but its probes, which go to the sink.
struct PlanBuilder<'a> {
    context: Context<'a>,
    probes: usize,
    unverified: Vec<Unverified>,
    /// The markers of the probes that test single switches.
    switch_markers: BTreeSet<(Dpid, MarkerField)>,
    /// The catch rules of the first round, if there are paths to probe.
    path_catch_rules: Option<Vec<(Dpid, model::Rule)>>,
}

impl PlanBuilder<'_> {
    fn add_part(&mut self, part: PartSummary) {
        let switch = &self.context.network.switches[&part.dpid];
        for (&id, skip_reason) in &part.untested {
            self.unverified
                .push(Unverified::of(switch, id, skip_reason));
        }
        for marker_field in part.marker_fields {
            self.switch_markers.insert((part.dpid, marker_field));
        }
    }

    fn plan_rules<S: ProbeSink>(&mut self, switches: &BTreeSet<Dpid>, sink: &mut S) -> Result<()> {
        let context = self.context;
        let parts = plan::plan_in_parts(context, switches, |dpid, first_serial, probes| {
            S::prepare(PlannedProbe::all_of(context, dpid, first_serial, probes))
        });
        for (batch, part) in parts {
            self.probes += part.probes;
            self.add_part(part);
            sink.take(batch)?;
        }
        Ok(())
    }

    fn plan_paths<S: ProbeSink>(&mut self, switches: &BTreeSet<Dpid>, sink: &mut S) -> Result<()> {
        let context = self.context;
        let plans = plan::plan(context, switches);
        for (&dpid, plan) in &plans {
            self.add_part(PartSummary::of(dpid, plan));
        }
        let cover = plan::cover(context, &plans);
        let mut probes = Vec::new();
        for path in &cover.paths {
            probes.push(PlannedProbe::of_path(context, probes.len(), path));
        }
        for &(dpid, index) in &cover.single_probes {
            let probe = std::slice::from_ref(&plans[&dpid].probes[index]);
            probes.extend(PlannedProbe::all_of(context, dpid, probes.len(), probe));
        }
        if !cover.paths.is_empty() {
            self.path_catch_rules = Some(cover.first_catch_rules(context));
        }
        self.probes = probes.len();
        sink.take(S::prepare(probes))
    }

    /// The catch rules with which a sweep starts, each once.
    fn catch_rules(&mut self) -> Vec<Rule> {
        let network = self.context.network;
        let markers = self.context.markers;
        let rules = self.path_catch_rules.take().unwrap_or_else(|| {
            let in_use = self.switch_markers.iter();
            in_use
                .flat_map(|&(dpid, field)| markers.catch_rules(network, dpid, field))
                .collect()
        });
        let mut seen = BTreeSet::new();
        let mut catch_rules = Vec::new();
        for (dpid, mut rule) in rules {
            if seen.insert((dpid, rule.key.clone())) {
                rule.cookie = Cookie::own(markers.run, 0);
                catch_rules.push(Rule::of(&network.switches[&dpid], &rule));
            }
        }
        catch_rules
    }
}

impl Plan {
    /// Plans for these switches. The probes go to `sink`, so the result has none.
    pub(crate) fn make(
        context: Context,
        switches: &BTreeSet<Dpid>,
        sink: &mut impl ProbeSink,
    ) -> Result<Plan> {
        let mut builder = PlanBuilder {
            context,
            probes: 0,
            unverified: Vec::new(),
            switch_markers: BTreeSet::new(),
            path_catch_rules: None,
        };
        if context.options.method == Method::Rule {
            builder.plan_rules(switches, sink)?;
        } else {
            builder.plan_paths(switches, sink)?;
        }
        let catch_rules = builder.catch_rules();
        let mut rules = 0;
        for dpid in switches {
            rules += context.network.switches[dpid].rules().len();
        }
        let summary = PlanSummary {
            switches: switches.len(),
            rules,
            verified: rules - builder.unverified.len(),
            faulty: 0,
            unverified: builder.unverified.len(),
            probes: builder.probes,
            catch_rules: catch_rules.len(),
        };
        Ok(Plan {
            version: FORMAT_VERSION,
            summary,
            probes: Vec::new(),
            catch_rules,
            unverified: builder.unverified,
            seed: context.options.seed,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::formats::folder;
    use crate::plan::{DEFAULT_DSCP, Markers, Options};

    /// A switch with a pipeline is planned as one part, however many probes it has.
    #[test]
    fn serial_numbers_count_up_through_a_large_plan() {
        let topology = "links = [['a:1', 'b:1']]
            switch = [{name = 'a', dpid = 1, ports = [1, 2]}, {name = 'b', dpid = 2}]";
        let mut flows = String::from("ip actions=goto_table:1\n");
        for port in 1..=2100 {
            flows += &format!("table=1,tcp,tp_dst={port} actions=1\n");
        }
        let files = [
            ("topology.toml", topology),
            ("a.flows", &flows),
            ("b.flows", "ip actions=1"),
        ];
        let network = folder::from_files("net", &files).unwrap();
        let switches = network.select(&[]).unwrap();
        let context = Context {
            network: &network,
            markers: &Markers::new(&network, &switches, &DEFAULT_DSCP, &[], 1),
            options: &Options::default(),
            closed: &BTreeMap::new(),
            reads_two_tags: &BTreeSet::new(),
        };
        let mut probes: Vec<PlannedProbe> = Vec::new();
        Plan::make(context, &switches, &mut probes).unwrap();

        assert!(probes.len() > 4200, "only {} probes", probes.len());
        for (probe, serial) in probes.iter().zip(0..) {
            let frame = const_hex::decode(&probe.frame).unwrap();
            assert_eq!(PayloadId::find(&frame), Some(PayloadId { run: 1, serial }));
        }
    }
}
