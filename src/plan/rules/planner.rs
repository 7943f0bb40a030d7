//! Plans the probes of one switch: those of a sweep, and those that a diagnosis asks for later.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::builder::{ProbeBuilder, with_in_port};
use super::pipeline;
use super::rule_probes::RuleProbes;
use super::untested::why_untested;
use crate::forward::{LookupPoint, Region, Trace};
use crate::header::{Field, Header, shape};
use crate::model::{Dpid, Endpoint, PortNo, RuleId, Switch, TableId};
use crate::plan::{Context, MarkerField, Probe, SkipReason, SwitchPlan, catch_test};

/// The number of rules that one thread plans at a time, on a switch with a single table.
pub(super) const RULES_PER_PART: usize = 64;
/// These vary the seed, so that a sweep's own probes differ from those that are asked for later.
const SWEEP_SEED_VARIANT: u64 = 0;
const FOLLOW_UP_SEED_VARIANT: u64 = u64::MAX;

/// Plans every rule of these switches.
pub(crate) fn plan(context: Context, switches: &BTreeSet<Dpid>) -> BTreeMap<Dpid, SwitchPlan> {
    switches
        .par_iter()
        .filter_map(|dpid| context.network.switches.get(dpid))
        .map(|switch| (switch.dpid, Planner::new(context, switch).plan()))
        .collect()
}

/// Makes probes for one switch. Every probe that it returns is safe to send.
pub(crate) struct Planner<'a> {
    builder: ProbeBuilder<'a>,
}

impl<'a> Planner<'a> {
    pub fn new(context: Context<'a>, switch: &'a Switch) -> Planner<'a> {
        Planner {
            builder: ProbeBuilder::new(context, switch),
        }
    }

    /// Makes the planner keep every probe away from these rules.
    pub fn avoiding(mut self, rules: BTreeSet<RuleId>) -> Planner<'a> {
        self.builder.faulty_rules = rules;
        self
    }

    /// Plans every rule, and the table miss.
    pub fn plan(&self) -> SwitchPlan {
        let mut plan = self.plan_for(&Vec::from_iter(self.builder.switch.rule_ids()));
        let for_table_miss = self.table_miss_probes(&plan.marker_fields());
        plan.probes.extend(for_table_miss);
        plan
    }

    /// Plans some of the rules. Their ids must be sorted.
    pub fn plan_for(&self, rules: &[RuleId]) -> SwitchPlan {
        if !self.builder.switch.usage().uses_later_tables_or_groups {
            let parts: Vec<SwitchPlan> = rules
                .par_chunks(RULES_PER_PART)
                .map(|part| self.plan_single_table(part))
                .collect();
            let whole = parts.into_iter().reduce(SwitchPlan::joined_with);
            return whole.unwrap_or_default();
        }
        let mut plan = pipeline::plan(&self.builder);
        plan.untested
            .retain(|id, _| rules.binary_search(id).is_ok());
        for probe in &mut plan.probes {
            probe.rules.retain(|id| rules.binary_search(id).is_ok());
        }
        plan.probes.retain(|probe| !probe.rules.is_empty());
        plan
    }

    /// Plans rules of a switch on which no rule leads to a table or a group. Each rule can then be
    /// planned by itself, and no packet reaches any table but the first.
    fn plan_single_table(&self, rules: &[RuleId]) -> SwitchPlan {
        const USUAL_PROBES_PER_RULE: usize = 3;
        let switch = self.builder.switch;
        let first_lookup = LookupPoint::entrance(switch);
        let mut plan = SwitchPlan::of(Vec::with_capacity(USUAL_PROBES_PER_RULE * rules.len()));
        for &id in rules {
            let mut rejected = None;
            if switch.rule(id).key.table == TableId::FIRST
                && let Some(mut rule_probes) =
                    RuleProbes::new(&self.builder, &first_lookup, Some(id), SWEEP_SEED_VARIANT)
            {
                match rule_probes.sweep_probes() {
                    Ok(probes) => {
                        plan.probes.extend(probes);
                        continue;
                    }
                    Err(skip_reason) => rejected = Some(skip_reason),
                }
            }
            let skip_reason = why_untested(&self.builder, id, rejected, true);
            plan.untested.insert(id, skip_reason);
        }
        plan
    }

    /// Probes that match no rule of table 0. If the switch forwards one, it has a hidden rule.
    ///
    /// They are not worth more catch rules, so they use only the IPv4 DSCP marker and the marker
    /// fields that are `in_use` anyway.
    pub(super) fn table_miss_probes(&self, in_use: &BTreeSet<MarkerField>) -> Vec<Probe> {
        let first_lookup = LookupPoint::entrance(self.builder.switch);
        let rule_probes = RuleProbes::new(&self.builder, &first_lookup, None, SWEEP_SEED_VARIANT);
        let Some(Ok(mut probes)) = rule_probes.map(|mut rule_probes| rule_probes.sweep_probes())
        else {
            return Vec::new();
        };
        probes.retain(|probe| {
            probe.marker_field == MarkerField::Dscp4 || in_use.contains(&probe.marker_field)
        });
        let context = self.builder.context;
        if context.options.needs_miss_guard() {
            let guard = context.miss_guard(self.builder.switch.dpid, TableId::FIRST);
            probes.retain(|probe| {
                guard
                    .as_ref()
                    .is_some_and(|guard| guard.cube().contains(&probe.header))
            });
        }
        probes
    }

    /// A new probe for `rule` at a lookup. It also matches the rule `also`, if that is given, and
    /// it matches none of the `must_not_match` rules.
    pub fn follow_up(
        &self,
        lookup: &LookupPoint<'a>,
        rule: RuleId,
        also: Option<RuleId>,
        must_not_match: &[RuleId],
    ) -> Option<Probe> {
        RuleProbes::new(&self.builder, lookup, Some(rule), FOLLOW_UP_SEED_VARIANT)?
            .random_probe(also, must_not_match)
    }

    /// A probe within a region that meets `rule` in table 0. If possible it enters by a port that
    /// is not among `outputs`.
    pub fn probe_within(
        &self,
        region: &Region<'a>,
        rule: Option<RuleId>,
        outputs: &BTreeSet<PortNo>,
    ) -> Option<Probe> {
        let lookup = LookupPoint::entered_by(self.builder.switch, region.clone());
        let mut rule_probes =
            RuleProbes::new(&self.builder, &lookup, rule, FOLLOW_UP_SEED_VARIANT)?;
        rule_probes
            .ports
            .sort_by_key(|port| (*port == PortNo::CONTROLLER, outputs.contains(port)));
        rule_probes.random_probe(None, &[])
    }

    /// The same probe with another ingress port, such that it meets the same rules. If possible
    /// that port is not among `outputs`.
    pub fn by_another_port(&self, probe: &Probe, outputs: &BTreeSet<PortNo>) -> Option<Probe> {
        let mut ports = self.builder.ports.clone();
        ports.retain(|&port| port != probe.in_port());
        ports.sort_by_key(|port| outputs.contains(port));
        ports.into_iter().find_map(|port| {
            let header = with_in_port(probe.header.clone(), port);
            let made = self
                .builder
                .make_probe(header, probe.marker_field, |trace| {
                    trace.rules().eq(probe.trace().rules())
                });
            made.ok()
        })
    }

    /// A probe with this header and the marker of `probe`. It must pass the same tables as `probe`
    /// does, up to the lookup with this index.
    pub fn with_header(&self, probe: &Probe, header: Header, lookup: usize) -> Option<Probe> {
        let is_marked = self.builder.marker(probe.marker_field)?.contains(&header);
        let can_be_built = shape::INJECTABLE.contains(&header)
            && !shape::UNBUILDABLE.iter().any(|cube| cube.contains(&header));
        let in_port = PortNo(header.get(Field::InPort) as u32);
        if !is_marked || !can_be_built || !self.builder.switch.admits(in_port) {
            return None;
        }
        let tables = tables_up_to(probe.trace(), lookup);
        let made = self
            .builder
            .make_probe(header, probe.marker_field, |trace| {
                tables_up_to(trace, lookup) == tables
            });
        made.ok()
    }

    /// Marks a given packet so that it still meets the same rules, and makes it a probe.
    pub fn probe_from_packet(&self, packet: &Header) -> Result<Probe, SkipReason> {
        self.builder.probe_from_packet(packet)
    }

    /// The header of a catch test for this switch's marker, to arrive at a neighbour's `entry`.
    pub fn catch_test(&self, marker_field: MarkerField, entry: Endpoint) -> Option<Header> {
        let marker = self.builder.marker(marker_field)?;
        catch_test(self.builder.context, marker, entry)
    }

    /// Whether it is safe to send a probe that takes this trace.
    pub fn is_safe(&self, marker_field: MarkerField, trace: &Trace) -> bool {
        self.builder.check_safety(marker_field, trace).is_ok()
    }
}

/// The tables of a trace's lookups, up to the one with this index. `None` if it ends before that.
fn tables_up_to(trace: &Trace, last: usize) -> Option<Vec<TableId>> {
    let lookups = trace.lookups.get(..=last)?;
    Some(lookups.iter().map(|lookup| lookup.table).collect())
}
