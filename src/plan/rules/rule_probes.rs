//! Chooses the probes of one rule, each of which looks for another kind of fault.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeSet;

use rand::prelude::*;
use smallvec::SmallVec;

use super::builder::{NoProbe, ProbeBuilder, ProbeSpec};
use super::randomize::{invert, randomize};
use super::untested::why_region_is_empty;
use crate::forward::{LookupPoint, Region};
use crate::header::{Cube, Field, Header, Layer};
use crate::model::{Action, Endpoint, PortNo, RuleId, Switch};
use crate::plan::{Probe, SkipReason};

/// A rule gets a probe in its overlap with each lower rule, up to this many.
const MAX_OVERLAPS: usize = 8;
const MAX_OVERLAPS_IF_THOROUGH: usize = 64;
/// With eight probes for each bucket of a select group, a given bucket is left untested about once
/// in 3,000 sweeps.
const PROBES_PER_BUCKET: usize = 8;
const MAX_BUCKET_PROBES: usize = 256;
/// The bit by which a probe's DSCP value differs from the value that its rule sets. Any bit would
/// do, since it only makes the rewrite visible.
const DIFFERING_DSCP_BIT: u128 = 8;

type Ports = SmallVec<[PortNo; 4]>;

/// The rules of lower priority that overlap a rule, highest first.
#[derive(Default)]
struct LowerRules {
    /// Those with the same instructions as the rule.
    same: Vec<RuleId>,
    /// Those with other instructions.
    different: Vec<RuleId>,
}

/// Builds the probes for one rule at one lookup, or for the table miss there.
pub(super) struct RuleProbes<'b, 'a> {
    builder: &'b ProbeBuilder<'a>,
    lookup: &'b LookupPoint<'a>,
    /// `None` stands for the table miss.
    rule: Option<RuleId>,
    /// The packets that reach the lookup and match the rule, as they enter the switch. Rules of
    /// higher priority may take some of them.
    matching: Cube,
    /// The ports to which the rule outputs.
    outputs: Ports,
    random: SmallRng,
    /// The ports by which a probe may enter, best first.
    pub ports: Vec<PortNo>,
}

impl<'b, 'a> RuleProbes<'b, 'a> {
    /// Returns `None` if no packet that reaches the lookup matches the rule.
    ///
    /// The random choices depend only on the sweep's seed, the rule and `seed_variant`, and so not on the
    /// order in which threads do their work. Another `seed_variant` gives other probes for the same rule.
    pub fn new(
        builder: &'b ProbeBuilder<'a>,
        lookup: &'b LookupPoint<'a>,
        rule: Option<RuleId>,
        seed_variant: u64,
    ) -> Option<RuleProbes<'b, 'a>> {
        let matching = lookup.bounding_cube_of(rule)?;
        let mut seed = builder.context.options.seed;
        let rule_number = rule.map_or(u64::MAX, |id| id.index() as u64);
        for part in [builder.switch.dpid.0, rule_number, seed_variant] {
            seed = SmallRng::seed_from_u64(seed).next_u64() ^ part;
        }
        let mut random = SmallRng::seed_from_u64(seed);
        let mut ports = [&builder.ports[..], &[PortNo::CONTROLLER]].concat();
        ports[..builder.ports.len()].shuffle(&mut random);
        let mut probes = RuleProbes {
            builder,
            lookup,
            rule,
            matching,
            outputs: rule.map_or_else(Ports::new, |id| output_ports(builder.switch, id)),
            random,
            ports: Vec::new(),
        };
        ports.sort_by_key(|&port| probes.drawbacks(port));
        probes.ports = ports;
        Some(probes)
    }

    /// What speaks against a port as a probe's ingress port, gravest first. Lower is better.
    ///
    /// A switch never outputs to the ingress port, so one of the rule's outputs is a poor choice.
    fn drawbacks(&self, port: PortNo) -> [bool; 4] {
        [
            port == PortNo::CONTROLLER,
            self.outputs.contains(&port),
            !port.is_physical(),
            self.lacks_neighbour(port),
        ]
    }

    /// The same for a rule's second probe, for which one of the rule's outputs is the best choice.
    fn drawbacks_for_second_probe(&self, port: PortNo) -> [bool; 4] {
        [
            port == PortNo::CONTROLLER,
            !port.is_physical(),
            self.lacks_neighbour(port),
            !self.outputs.contains(&port),
        ]
    }

    /// Whether probes should be sent in by a neighbour, and this port has none.
    fn lacks_neighbour(&self, port: PortNo) -> bool {
        let context = self.builder.context;
        let dpid = self.builder.switch.dpid;
        context.options.by_neighbour && !context.network.has_link(Endpoint { dpid, port })
    }

    /// The packets that the rule takes.
    pub fn region(&self) -> Region<'a> {
        self.region_within(&self.matching, &[])
    }

    /// The packets in `cube` that the rule takes, and that match none of the `must_not_match`
    /// rules.
    fn region_within(&self, cube: &Cube, must_not_match: &[RuleId]) -> Region<'a> {
        let taken = self.lookup.taken_by_within(self.rule, cube);
        let mut region = taken.unwrap_or_else(|| empty_region(cube));
        for &id in must_not_match {
            region.outside.extend(self.lookup.matching(id));
        }
        region
    }

    /// A random header from which to start the search for a probe.
    fn random_header(&mut self) -> Header {
        let default = &self.builder.default_header;
        let mut header = randomize(default, &self.matching, &mut self.random);
        let Some(id) = self.rule else {
            return header;
        };
        // If the rule sets a field to the value that the probe already has, the probe cannot show
        // that the action works. So one bit of that field is changed.
        let actions = self.builder.switch.rule(id).instructions.actions();
        for (field, value, mask) in actions.filter_map(Action::write) {
            if header.get(field) & mask == value {
                let bit = if field == Field::IpDscp {
                    DIFFERING_DSCP_BIT
                } else {
                    lowest_bit(mask)
                };
                header.set_masked(field, !value, bit);
            }
        }
        header
    }

    fn spec<'s>(&'s self, region: &'s Region<'a>, preferred: &'s Header) -> ProbeSpec<'s, 'a> {
        ProbeSpec {
            lookup: self.lookup,
            rule: self.rule,
            region,
            preferred,
            ports: &self.ports,
        }
    }

    /// Builds a probe for the rule that lies in `inside` and matches none of the `must_not_match`
    /// rules.
    fn build(
        &self,
        inside: Cube,
        must_not_match: &[RuleId],
        preferred: &Header,
    ) -> Result<Probe, NoProbe> {
        // This region leaves out the must_not_match rules, but not yet the rules of higher
        // priority.
        let mut rough = Region {
            inside,
            outside: Vec::new(),
        };
        // The lowest rules are usually the widest, and so the likeliest to leave nothing.
        for &id in must_not_match.iter().rev() {
            match self.lookup.matching(id) {
                Some(cube) if cube.covers(&rough.inside) => return Err(NoProbe::EmptyRegion),
                Some(cube) if cube.overlaps(&rough.inside) => rough.outside.push(cube),
                _ => {}
            }
        }
        if let Some(probe) = self.builder.try_first_header(&self.spec(&rough, preferred)) {
            return Ok(probe);
        }
        let exact = self.region_within(&rough.inside, must_not_match);
        self.builder.build(&self.spec(&exact, preferred))
    }

    /// The header of any frame in the region, whether or not it could be sent as a probe.
    pub fn any_header(&self, region: &Region<'a>) -> Option<Header> {
        let spec = self.spec(region, &self.builder.default_header);
        self.builder.any_header(&spec)
    }

    /// One random probe for the rule. It also matches the rule `also`, if that is given, and it
    /// matches none of the `must_not_match` rules.
    pub fn random_probe(
        &mut self,
        also: Option<RuleId>,
        must_not_match: &[RuleId],
    ) -> Option<Probe> {
        let inside = match also {
            Some(id) => self.matching.intersection(&*self.lookup.matching(id)?)?,
            None => self.matching.clone(),
        };
        let preferred = self.random_header();
        self.build(inside, must_not_match, &preferred).ok()
    }

    /// Every probe that the rule gets in a sweep.
    pub fn sweep_probes(&mut self) -> Result<Vec<Probe>, SkipReason> {
        let lower = self.lower_rules();
        self.avoid_outputs_of(&lower.different);
        let first = self.first_probe(&lower)?;
        let second = self.second_probe(&first);
        let alternatives = first.expected.len();

        let mut probes = Vec::with_capacity(2 + lower.different.len().min(MAX_OVERLAPS));
        probes.push(first);
        probes.extend(second);
        self.add_overlap_probes(&mut probes, &lower);
        // A select group chooses its bucket by a hash that cannot be predicted.
        if alternatives > 1 {
            for _ in 0..MAX_BUCKET_PROBES.min(alternatives * PROBES_PER_BUCKET) {
                probes.extend(self.random_probe(None, &[]));
            }
        }
        if self.builder.context.options.thorough {
            self.add_boundary_probes(&mut probes);
        }
        remove_repeats(&mut probes);
        Ok(probes)
    }

    fn lower_rules(&self) -> LowerRules {
        let Some(id) = self.rule else {
            return LowerRules::default();
        };
        let switch = self.builder.switch;
        let below = switch.first_beneath(id)..switch.end_of_rules();
        let instructions = &switch.rule(id).instructions;
        let overlapping = self.lookup.overlapping_among(&self.matching, below);
        let (same, different) = overlapping
            .into_iter()
            .partition(|&other| switch.rule(other).instructions == *instructions);
        LowerRules { same, different }
    }

    /// Among equally good ingress ports, prefers those to which these lower rules do not output.
    /// If the rule is missing, a lower rule takes the probe, and its copy should then be seen.
    fn avoid_outputs_of(&mut self, lower: &[RuleId]) {
        let mut outputs: SmallVec<[Ports; MAX_OVERLAPS]> = SmallVec::new();
        for &id in lower.iter().take(MAX_OVERLAPS) {
            outputs.push(output_ports(self.builder.switch, id));
        }
        let mut ports = std::mem::take(&mut self.ports);
        ports.sort_by_cached_key(|&port| {
            let first_to_use_it = outputs.iter().position(|ports| ports.contains(&port));
            (self.drawbacks(port), first_to_use_it.map(Reverse))
        });
        self.ports = ports;
    }

    /// The probe that shows whether the rule is there. If possible it avoids the lower rules with
    /// the same instructions, since those would hide the rule's absence.
    fn first_probe(&mut self, lower: &LowerRules) -> Result<Probe, SkipReason> {
        if !lower.same.is_empty()
            && let Some(probe) = self.random_probe(None, &lower.same)
        {
            return Ok(probe);
        }
        let preferred = self.random_header();
        match self.build(self.matching.clone(), &[], &preferred) {
            Ok(probe) => Ok(probe),
            Err(NoProbe::Because(skip_reason)) => Err(skip_reason),
            Err(NoProbe::EmptyRegion) => {
                Err(why_region_is_empty(self.builder, self.lookup, self.rule))
            }
        }
    }

    /// A probe that enters by another port than the first, and so shows a wrong output to the
    /// first probe's ingress port.
    ///
    /// The rule's own output port serves best: a healthy rule then sends no copy, so the probe
    /// costs no packet-in.
    fn second_probe(&mut self, first: &Probe) -> Option<Probe> {
        let mut ports = self.ports.clone();
        ports.sort_by_key(|&port| {
            (
                port == first.in_port(),
                self.drawbacks_for_second_probe(port),
            )
        });
        let usual_ports = std::mem::replace(&mut self.ports, ports);
        let preferred = invert(&first.header, &self.matching);
        let probe = self.build(self.matching.clone(), &[], &preferred);
        self.ports = usual_ports;
        probe.ok()
    }

    /// Adds probes that also match lower rules with other instructions. If two rules have swapped
    /// priorities, only a packet that matches both shows it.
    fn add_overlap_probes(&mut self, probes: &mut Vec<Probe>, lower: &LowerRules) {
        let mut tries_left = if self.builder.context.options.thorough {
            MAX_OVERLAPS_IF_THOROUGH
        } else {
            MAX_OVERLAPS
        };
        for &other in &lower.different {
            let Some(overlap) = self.lookup.matching(other) else {
                continue;
            };
            let is_probed_already = probes.iter().any(|probe| {
                overlap.contains(&probe.header) && !self.outputs.contains(&probe.in_port())
            });
            if is_probed_already {
                continue;
            }
            // A rule between the two that does the same as this rule could hide the swap.
            let between = &lower.same[..lower.same.partition_point(|&id| id < other)];
            let mut probe = self.random_probe(Some(other), between);
            if probe.is_none() && !between.is_empty() {
                probe = self.random_probe(Some(other), &[]);
            }
            probes.extend(probe);
            tries_left -= 1;
            if tries_left == 0 {
                return;
            }
        }
    }

    /// Adds probes with the lowest and the highest value of each masked field, and of the IPv4
    /// destination. A wrong mask is most likely to show there.
    fn add_boundary_probes(&mut self, probes: &mut Vec<Probe>) {
        let mut fields = BTreeSet::new();
        for (field, _, mask) in self.matching.fields() {
            if mask != field.full_mask() {
                fields.insert(field);
            }
        }
        if probes[0].header.has(Layer::Ipv4) {
            fields.insert(Field::Ipv4Dst);
        }
        let region = self.region();
        let allowance = &self.builder.allowance;
        let mut boundaries = Vec::new();
        for field in fields {
            for highest in [false, true] {
                boundaries.extend(allowance.spend(|budget| region.corner(field, highest, budget)));
            }
        }
        for boundary in boundaries {
            let preferred = self.random_header();
            probes.extend(self.build(boundary.inside, &[], &preferred).ok());
        }
    }
}

/// A region that leaves out all of its own cube.
fn empty_region<'a>(cube: &Cube) -> Region<'a> {
    Region {
        inside: cube.clone(),
        outside: vec![Cow::Owned(cube.clone())],
    }
}

fn lowest_bit(mask: u128) -> u128 {
    mask & mask.wrapping_neg()
}

/// Removes each probe whose header an earlier probe has.
fn remove_repeats(probes: &mut Vec<Probe>) {
    for index in (1..probes.len()).rev() {
        let header = &probes[index].header;
        if probes[..index]
            .iter()
            .any(|earlier| earlier.header == *header)
        {
            probes.remove(index);
        }
    }
}

/// The ports that a rule names in its output actions, or in those of its own groups. This only
/// guides the choice of ingress ports, so it need not be complete.
fn output_ports(switch: &Switch, id: RuleId) -> Ports {
    let mut ports = Ports::new();
    for action in switch.rule(id).instructions.actions() {
        ports.extend(action.output_port());
        if let Action::Group(group) = action
            && let Some(group) = switch.groups.get(group)
        {
            ports.extend(group.actions().filter_map(Action::output_port));
        }
    }
    ports
}
