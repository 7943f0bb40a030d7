//! What a sweep would send and install.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{FORMAT_VERSION, Unverified};
use crate::error::Result;
use crate::finding::Rule;
use crate::formats::ofctl::Printer;
use crate::header::Header;
use crate::model::{self, Cookie, Dpid, Endpoint, RuleRef};
use crate::plan::tag::Tag;
use crate::plan::{self, Context, MarkerField, Method, PartSummary, Probe};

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

impl PlannedProbe {
    fn new(
        context: Context,
        serial: usize,
        header: &Header,
        entries: &[Endpoint],
        rules: Vec<Rule>,
    ) -> PlannedProbe {
        let (network, switch) = (context.network, &context.network.switches[&entries[0].dpid]);
        PlannedProbe {
            switch: switch.name.clone(),
            in_port: entries[0].port.0,
            frame: const_hex::encode(
                Tag {
                    run: context.markers.run,
                    serial: serial as u32,
                }
                .frame(header, 0),
            ),
            packet: Printer::of(switch).packet(header),
            path: entries.iter().map(|&entry| network.label(entry)).collect(),
            rules,
        }
    }

    /// Probes of one switch, numbered from `first`.
    fn all_of(context: Context, dpid: Dpid, first: usize, probes: &[Probe]) -> Vec<PlannedProbe> {
        let (switch, mut all) = (
            &context.network.switches[&dpid],
            Vec::with_capacity(probes.len()),
        );
        for alike in probes.chunk_by(|a, b| a.rules == b.rules) {
            let rules = alike[0]
                .rules
                .iter()
                .map(|&id| Rule::of(switch, switch.rule(id)))
                .collect();
            for (probe, rules) in alike.iter().zip(std::iter::repeat_n(rules, alike.len())) {
                let entry = Endpoint {
                    dpid,
                    port: probe.in_port(),
                };
                all.push(PlannedProbe::new(
                    context,
                    first + all.len(),
                    &probe.header,
                    &[entry],
                    rules,
                ));
            }
        }
        all
    }
}

/// Takes a plan's probes as they are made, since all together they can fill the memory.
pub(crate) trait ProbeSink: Send {
    type Batch: Send;

    /// Runs on several threads at once.
    fn prepare(probes: Vec<PlannedProbe>) -> Self::Batch;

    /// Gets the batches in order.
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

/// What is kept of a plan once its probes have gone to the sink.
#[derive(Default)]
struct Rest {
    probes: usize,
    unverified: Vec<Unverified>,
    marker_fields: BTreeSet<(Dpid, MarkerField)>,
    /// For a path method, the catch rules of its first round.
    hedges: Vec<(Dpid, model::Rule)>,
}

impl Rest {
    fn note(&mut self, context: Context, dpid: Dpid, plan: PartSummary) {
        let switch = &context.network.switches[&dpid];
        self.unverified.extend(
            plan.untested
                .iter()
                .map(|(&id, skip_reason)| Unverified::of(switch, id, skip_reason)),
        );
        self.marker_fields.extend(
            plan.marker_fields
                .into_iter()
                .map(|marker_field| (dpid, marker_field)),
        );
    }

    fn by_rule<S: ProbeSink>(
        &mut self,
        context: Context,
        switches: &BTreeSet<Dpid>,
        sink: &mut S,
    ) -> Result<()> {
        // Parts are made side by side, so each numbers its probes from a start of its own.
        let batch = |dpid, part: usize, probes: &[Probe]| {
            S::prepare(PlannedProbe::all_of(context, dpid, part << 12, probes))
        };
        plan::plan_in_parts(context, switches, batch).try_for_each(|(dpid, batch, outline)| {
            self.probes += outline.probes;
            self.note(context, dpid, outline);
            sink.take(batch)
        })
    }

    fn by_path<S: ProbeSink>(
        &mut self,
        context: Context,
        switches: &BTreeSet<Dpid>,
        sink: &mut S,
    ) -> Result<()> {
        let (network, plans) = (context.network, plan::plan(context, switches));
        plans
            .iter()
            .for_each(|(&dpid, plan)| self.note(context, dpid, PartSummary::of(plan)));
        let cover = plan::cover(context, &plans);
        let rule = |(dpid, id): RuleRef| {
            Rule::of(&network.switches[&dpid], network.switches[&dpid].rule(id))
        };
        let mut probes = Vec::new();
        for path in &cover.paths {
            let entries: Vec<Endpoint> = path.hops.iter().map(|node| node.arrival.entry).collect();
            let (header, rules) = (
                &path.hops[0].arrival.header,
                path.rules().map(rule).collect(),
            );
            probes.push(PlannedProbe::new(
                context,
                probes.len(),
                header,
                &entries,
                rules,
            ));
        }
        for &(dpid, at) in &cover.singles {
            probes.extend(PlannedProbe::all_of(
                context,
                dpid,
                probes.len(),
                &plans[&dpid].probes[at..=at],
            ));
        }
        if !cover.paths.is_empty() {
            (self.marker_fields, self.hedges) = (BTreeSet::new(), cover.first_round(context));
        }
        self.probes = probes.len();
        sink.take(S::prepare(probes))
    }
}

impl Plan {
    /// Plans for these switches. The probes go to `sink`, and the result has none.
    pub(crate) fn make(
        context: Context,
        switches: &BTreeSet<Dpid>,
        sink: &mut impl ProbeSink,
    ) -> Result<Plan> {
        let (
            Context {
                network,
                markers,
                options,
                ..
            },
            mut rest,
        ) = (context, Rest::default());
        match options.method {
            Method::Rule => rest.by_rule(context, switches, sink)?,
            _ => rest.by_path(context, switches, sink)?,
        }
        let Rest {
            probes,
            unverified,
            marker_fields,
            hedges,
        } = rest;
        let by_colour = marker_fields
            .into_iter()
            .flat_map(|(dpid, marker_field)| markers.catch_rules(network, dpid, marker_field));
        let mut seen = BTreeSet::new();
        let catching = by_colour
            .chain(hedges)
            .filter(|(dpid, rule)| seen.insert((*dpid, rule.key.clone())));
        let own = |(dpid, rule)| {
            Rule::of(
                &network.switches[&dpid],
                &model::Rule {
                    cookie: Cookie::own(markers.run, 0),
                    ..rule
                },
            )
        };
        let catch_rules: Vec<Rule> = catching.map(own).collect();
        let rules = switches
            .iter()
            .map(|dpid| network.switches[dpid].rules().len())
            .sum();
        let summary = PlanSummary {
            switches: switches.len(),
            rules,
            verified: rules - unverified.len(),
            faulty: 0,
            unverified: unverified.len(),
            probes,
            catch_rules: catch_rules.len(),
        };
        Ok(Plan {
            version: FORMAT_VERSION,
            summary,
            probes: Vec::new(),
            catch_rules,
            unverified,
            seed: options.seed,
        })
    }
}
