//! Probes for every rule of one switch, found by following the rain from table to table.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use rayon::prelude::*;

use super::builder::Builder;
use super::rule::RuleProbes;
use super::{Context, MarkerField, Probe, Reason, SkipReason, SwitchPlan};
use crate::forward::{LookupPoint, Region};
use crate::forward::{Trace, traces};
use crate::header::shape;
use crate::header::{Field, Header, witness};
use crate::model::{Action, Destination, Endpoint, Instructions, PortNo, RuleId, Switch, TableId};

/// How often a rule is planned again, through other chains, for a probe that shows more.
const MAX_TRIES: u8 = 6;
/// Chains multiply from table to table, so the pairs of chain and rule looked at are bounded.
const BASE_VISITS: usize = 20_000;
const VISITS_PER_RULE: usize = 16;
/// Beyond this many lookups, a chain counts for more.
const LOOKUPS_PER_VISIT: usize = 24;
/// The rules that one thread plans at a time, where none depends on another.
pub(super) const RULES_PER_PART: usize = 64;

/// How much of a rule's work a probe shows: whether a copy is caught, and how many leave.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Sight {
    caught: bool,
    copies: usize,
}

/// How far planning has come with one rule.
#[derive(Clone, Default)]
struct Progress {
    /// Its probes in the pool, and what the first of them shows.
    probes: Vec<usize>,
    sight: Option<Sight>,
    tries: u8,
    /// Chains that have been followed on from it.
    followed: usize,
    skip_reason: Option<SkipReason>,
}

/// What came of looking at one rule at one site.
#[derive(Default)]
struct Visit<'a> {
    probes: Option<Result<Vec<Probe>, SkipReason>>,
    next: Option<LookupPoint<'a>>,
}

pub(crate) struct Planner<'a> {
    builder: Builder<'a>,
}

impl<'a> Planner<'a> {
    pub fn new(context: Context<'a>, switch: &'a Switch) -> Planner<'a> {
        Planner {
            builder: Builder::new(context, switch),
        }
    }

    /// Keeps every probe away from these rules.
    pub fn avoiding(mut self, rules: BTreeSet<RuleId>) -> Planner<'a> {
        self.builder.avoided = rules;
        self
    }

    /// A follow-up probe for `rule` that also matches `inside`, if given, and none of `outside`.
    pub fn follow_up(
        &self,
        site: &LookupPoint<'a>,
        rule: RuleId,
        inside: Option<RuleId>,
        outside: &[RuleId],
    ) -> Option<Probe> {
        RuleProbes::new(&self.builder, site, Some(rule), u64::MAX)?.follow_up(inside, outside)
    }

    /// A probe within a region whose first lookup meets `rule`, at best by a port it does not leave by.
    pub fn within(
        &self,
        region: &Region<'a>,
        rule: Option<RuleId>,
        leaves_by: impl Fn(PortNo) -> bool,
    ) -> Option<Probe> {
        let site = LookupPoint::entered_by(self.builder.switch, region.clone());
        let mut probes = RuleProbes::new(&self.builder, &site, rule, u64::MAX)?;
        probes
            .ports
            .sort_by_key(|&port| (port == PortNo::CONTROLLER, leaves_by(port)));
        probes.follow_up(None, &[])
    }

    /// The same probe by another port, at best one that it does not leave by.
    pub fn by_another_port(
        &self,
        probe: &Probe,
        leaves_by: impl Fn(PortNo) -> bool,
    ) -> Option<Probe> {
        let others = self
            .builder
            .switch
            .ports
            .iter()
            .filter(|&(&number, port)| port.up && number != probe.in_port());
        let mut ports: Vec<PortNo> = others.map(|(&number, _)| number).collect();
        ports.sort_by_key(|&port| leaves_by(port));
        ports
            .into_iter()
            .find_map(|port| self.builder.reentering(probe, port))
    }

    /// A probe like this one with another header, if that is safe and gets to the same lookup.
    pub fn with_header(&self, probe: &Probe, header: Header, step: usize) -> Option<Probe> {
        let way = |trace: &Trace| {
            trace
                .lookups
                .get(..=step)
                .map(|steps| steps.iter().map(|lookup| lookup.table).collect::<Vec<_>>())
        };
        let is_marked = self
            .builder
            .context
            .markers
            .cube(self.builder.switch.dpid, probe.marker_field)?
            .contains(&header);
        let is_frame = shape::INJECTED.contains(&header)
            && !shape::UNBUILDABLE.iter().any(|cube| cube.contains(&header));
        let is_port = self
            .builder
            .switch
            .is_up(PortNo(header.get(Field::InPort) as u32));
        self.builder
            .accept(header, probe.marker_field, None, |trace| {
                way(trace) == way(probe.trace())
            })
            .ok()
            .filter(|_| is_marked && is_frame && is_port)
    }

    /// A given packet as a probe of this switch: marked so that it meets the same rules.
    pub fn probe_from_packet(&self, packet: &Header) -> Result<Probe, SkipReason> {
        self.builder.probe_from_packet(packet)
    }

    /// A frame that proves the catch rule of this family at the far end of a link.
    pub fn catch_test(&self, marker_field: MarkerField, far: Endpoint) -> Option<Header> {
        super::catch_test(
            self.builder.context.network,
            self.builder.marker(marker_field)?,
            far,
        )
    }

    /// Whether a probe may be sent that goes this way.
    pub fn is_safe(&self, marker_field: MarkerField, trace: &Trace) -> bool {
        self.builder.check_safety(marker_field, trace).is_ok()
    }

    pub fn plan(&self) -> SwitchPlan {
        let mut plan = self.plan_for(&Vec::from_iter(self.builder.switch.rule_ids()));
        plan.probes.extend(self.misses(plan.marker_fields()));
        plan
    }

    /// The plan for some of the rules, given in order.
    pub fn plan_for(&self, rules: &[RuleId]) -> SwitchPlan {
        if !self.builder.switch.usage().goes_on {
            let parts: Vec<SwitchPlan> = rules
                .par_chunks(RULES_PER_PART)
                .map(|rules| self.one_by_one(rules))
                .collect();
            return parts
                .into_iter()
                .reduce(SwitchPlan::and)
                .unwrap_or_default();
        }
        let (mut plan, is_wanted) = (self.along_chains(), |id: &RuleId| {
            rules.binary_search(id).is_ok()
        });
        plan.untested.retain(|id, _| is_wanted(id));
        plan.probes.retain_mut(|probe| {
            probe.rules.retain(is_wanted);
            !probe.rules.is_empty()
        });
        plan
    }

    /// A rule that nobody reported may hide where no rule is. That is worth no catch rule beyond these.
    pub(super) fn misses(&self, marker_fields: BTreeSet<MarkerField>) -> Vec<Probe> {
        let entrance = LookupPoint::entrance(self.builder.switch);
        let mut probes = RuleProbes::new(&self.builder, &entrance, None, 0)
            .and_then(|mut probes| probes.all().ok())
            .unwrap_or_default();
        probes.retain(|probe| {
            probe.marker_field == MarkerField::Dscp4 || marker_fields.contains(&probe.marker_field)
        });
        probes
    }

    /// Where no rule leads to another, each is planned by itself.
    fn one_by_one(&self, rules: &[RuleId]) -> SwitchPlan {
        let (entrance, mut plan) = (
            LookupPoint::entrance(self.builder.switch),
            SwitchPlan::default(),
        );
        plan.probes.reserve(3 * rules.len());
        for &id in rules {
            let is_looked_up = self.builder.switch.rule(id).key.table == TableId::FIRST;
            match RuleProbes::new(&self.builder, &entrance, Some(id), 0)
                .filter(|_| is_looked_up)
                .map(|mut probes| probes.all())
            {
                Some(Ok(probes)) => plan.probes.extend(probes),
                outcome => drop(
                    plan.untested
                        .insert(id, self.explain(id, outcome.and_then(Result::err), true)),
                ),
            }
        }
        plan
    }

    fn along_chains(&self) -> SwitchPlan {
        let switch = self.builder.switch;
        let mut progress = vec![Progress::default(); switch.rules().len()];
        let mut pool: Vec<Probe> = Vec::new();
        let mut sites = vec![Some(LookupPoint::entrance(switch))];
        // Chains through rules that were seldom followed go first, so that depth is not starved.
        let mut queue = BinaryHeap::from([Reverse((0, 0))]);
        let mut visits_left = BASE_VISITS + VISITS_PER_RULE * progress.len();
        while let Some(Reverse((_, number))) = queue.pop().filter(|_| visits_left > 0) {
            let Some(site) = sites[number].take() else {
                continue;
            };
            let chain_wants_more = site
                .path
                .iter()
                .flatten()
                .any(|&id| self.wants_more(id, &progress[id.index()]));
            let rules = site.candidates();
            visits_left = visits_left
                .saturating_sub(rules.len() * (1 + site.path.len() / LOOKUPS_PER_VISIT).pow(2));
            let visit = |&rule: &Option<RuleId>| {
                let wanted = rule.is_some_and(|id| self.wants_more(id, &progress[id.index()]));
                self.visit(&site, rule, number as u64, wanted, chain_wants_more)
            };
            let visits: Vec<Visit> = rules.par_iter().map(visit).collect();
            site.path.iter().flatten().for_each(|&id| {
                progress[id.index()].tries += u8::from(
                    progress[id.index()].sight.is_some()
                        && chain_wants_more
                        && progress[id.index()].tries < MAX_TRIES,
                )
            });
            for (rule, visit) in rules.into_iter().zip(visits) {
                if let Some(outcome) = visit.probes {
                    self.record(rule, outcome, &mut progress, &mut pool);
                }
                if let Some(next) = visit.next {
                    let followed = rule.map_or(0, |id| {
                        progress[id.index()].followed += 1;
                        progress[id.index()].followed
                    });
                    queue.push(Reverse((followed, sites.len())));
                    sites.push(Some(next));
                }
            }
        }
        let is_complete = sites.iter().all(Option::is_none);
        self.assemble(progress, pool, is_complete)
    }

    fn wants_more(&self, id: RuleId, progress: &Progress) -> bool {
        let drops = self.builder.switch.rule(id).instructions == Instructions::default();
        progress
            .sight
            .is_none_or(|sight| !sight.caught && !drops && progress.tries < MAX_TRIES)
    }

    fn visit(
        &self,
        site: &LookupPoint<'a>,
        rule: Option<RuleId>,
        salt: u64,
        wanted: bool,
        chain_wants_more: bool,
    ) -> Visit<'a> {
        let switch = self.builder.switch;
        let may_go_on = site.may_go_on(rule);
        let Some(mut builder) = (wanted || chain_wants_more || may_go_on)
            .then(|| RuleProbes::new(&self.builder, site, rule, salt))
            .flatten()
        else {
            return Visit::default();
        };
        let probes = if wanted {
            Some(builder.all())
        } else {
            chain_wants_more
                .then(|| builder.follow_up(None, &[]))
                .flatten()
                .map(|probe| Ok(vec![probe]))
        };
        let next = || {
            let region = builder.region();
            let onward = traces(switch, &builder.any_frame(&region)?);
            site.after(region, onward.iter().find(|trace| site.is_on(trace, rule))?)
        };
        Visit {
            probes,
            next: may_go_on.then(next).flatten(),
        }
    }

    fn record(
        &self,
        rule: Option<RuleId>,
        outcome: Result<Vec<Probe>, SkipReason>,
        progress: &mut [Progress],
        pool: &mut Vec<Probe>,
    ) {
        let probes = match (outcome, rule) {
            (Ok(probes), _) => probes,
            (Err(skip_reason), Some(id)) => {
                // Any other reason says more than that one chain does not lead here.
                let known = &mut progress[id.index()].skip_reason;
                *known = known
                    .take()
                    .filter(|earlier| earlier.reason != Reason::Unreachable)
                    .or(Some(skip_reason));
                return;
            }
            (Err(_), None) => return,
        };
        let Some(first) = probes.first() else { return };
        let (sight, start) = (Some(self.sight(first)), pool.len());
        // Every rule before a select group is sure to see the probe, and may adopt it.
        for id in first.trace().rules().filter(|&id| {
            first
                .expected
                .iter()
                .all(|trace| trace.rules().any(|met| met == id))
                || Some(id) == rule
        }) {
            let own = Some(id) == rule;
            let progress = &mut progress[id.index()];
            progress.tries = progress.tries.saturating_add(own.into());
            if own
                && (sight > progress.sight
                    || sight == progress.sight && probes.len() > progress.probes.len())
            {
                progress.probes = (start..start + probes.len()).collect();
                progress.sight = sight;
            } else if !own
                && sight > progress.sight
                && first
                    .trace()
                    .rules()
                    .take_while(|&met| Some(met) != rule)
                    .any(|met| met == id)
            {
                progress.probes.push(start);
                progress.sight = sight;
            }
        }
        pool.extend(probes);
    }

    fn sight(&self, probe: &Probe) -> Sight {
        let (copies, dpid) = (&probe.trace().emissions, self.builder.switch.dpid);
        let is_caught = |port| {
            self.builder
                .context
                .network
                .destination(Endpoint { dpid, port })
                != Destination::Edge
        };
        Sight {
            caught: copies.iter().any(|copy| is_caught(copy.port)),
            copies: copies.len(),
        }
    }

    fn assemble(
        &self,
        progress: Vec<Progress>,
        mut pool: Vec<Probe>,
        is_complete: bool,
    ) -> SwitchPlan {
        pool.iter_mut().for_each(|probe| probe.rules.clear());
        let mut untested = BTreeMap::new();
        for (id, progress) in (0..).map(RuleId).zip(progress) {
            progress
                .probes
                .iter()
                .for_each(|&probe| pool[probe].rules.push(id));
            if progress.probes.is_empty() {
                untested.insert(id, self.explain(id, progress.skip_reason, is_complete));
            }
        }
        pool.retain(|probe| !probe.rules.is_empty());
        SwitchPlan {
            probes: pool,
            untested,
        }
    }

    fn explain(&self, id: RuleId, found: Option<SkipReason>, is_complete: bool) -> SkipReason {
        let (switch, rule) = (self.builder.switch, self.builder.switch.rule(id));
        let overlapping = switch
            .overlapping_among(rule.key.table, rule.cube(), RuleId::FIRST..id)
            .into_iter()
            .map(|other| switch.rule(other));
        let above = overlapping
            .filter(|other| other.key.priority > rule.key.priority && other.takes_all_it_matches());
        let above = above.map(|other| other.cube());
        if self
            .builder
            .allowance
            .spend(|budget| witness(rule.cube(), above, &self.builder.plain, budget))
            == Ok(None)
        {
            return Reason::Shadowed
                .because("rules of higher priority take every packet that it matches");
        }
        if let Some(skip_reason) = found.clone().filter(|skip_reason| {
            skip_reason.reason != Reason::Unreachable || rule.key.table == TableId::FIRST
        }) {
            return skip_reason;
        }
        // Registers and metadata can be set by earlier tables. The rest no action here can set.
        let out_of_reach = rule.cube().fields().find(|&(field, value, _)| {
            value != 0 && shape::INJECTED.constrains(field) && !field.is_register()
        });
        let opaque = switch.actions().find_map(|action| {
            if let Action::Opaque(opaque) = action {
                opaque.can_steer().then(|| opaque.name())
            } else {
                None
            }
        });
        match (out_of_reach, opaque) {
            (Some((field, ..)), _) => Reason::UnsupportedMatch
                .because(format!("a probe cannot be given this {}", field.name())),
            _ if !is_complete => Reason::TooComplex
                .because("the tables before it have too many chains of rules to try them all"),
            (_, Some(action)) => Reason::UnsupportedAction.because(format!(
                "no probe reaches it, but packets may by way of {action}"
            )),
            _ => found.unwrap_or_else(|| {
                Reason::Unreachable.because("no injected packet that matches it gets to its table")
            }),
        }
    }
}
