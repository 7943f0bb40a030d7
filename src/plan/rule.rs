//! The probes of one rule at one lookup.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeSet;

use rand::prelude::*;
use smallvec::SmallVec;

use super::builder::{Builder, ProbeSpec};
use super::randomize::{mirror, randomize};
use super::{Probe, Reason, SkipReason};
use crate::formats::ofctl::Printer;
use crate::forward::{LookupPoint, Region};
use crate::header::shape;
use crate::header::{Cube, Field, Header, Layer};
use crate::model::{Action, Endpoint, PortNo, Rule, RuleId, Switch};

/// How many rules beneath it a rule is probed against, without and with `--thorough`.
const MAX_OVERLAPS: [usize; 2] = [8, 64];
/// Probes for each bucket of a select group. Eight miss a given one about once in 3,000 sweeps.
const PROBES_PER_BUCKET: usize = 8;
const MAX_SPREAD: usize = 256;

type Ports = SmallVec<[PortNo; 4]>;

/// Builds probes for one rule, or for the table miss, with choices that depend on the seed alone.
pub(super) struct RuleProbes<'b, 'a> {
    builder: &'b Builder<'a>,
    site: &'b LookupPoint<'a>,
    rule: Option<RuleId>,
    /// The arriving packets that match the rule.
    inside: Cube,
    outputs: Ports,
    random: SmallRng,
    /// The ports that a probe may enter by, best first.
    pub ports: Vec<PortNo>,
}

impl<'b, 'a> RuleProbes<'b, 'a> {
    /// `None` if no packet that arrives at the site matches the rule.
    pub fn new(
        builder: &'b Builder<'a>,
        site: &'b LookupPoint<'a>,
        rule: Option<RuleId>,
        salt: u64,
    ) -> Option<RuleProbes<'b, 'a>> {
        let (inside, outputs) = (
            site.entering(rule)?,
            rule.map(|id| outputs(builder.switch, id))
                .unwrap_or_default(),
        );
        let parts = [
            builder.switch.dpid.0,
            rule.map_or(u64::MAX, |id| id.index() as u64),
            salt,
        ];
        let seed = parts
            .iter()
            .fold(builder.context.options.seed, |seed, part| {
                SmallRng::seed_from_u64(seed).next_u64() ^ part
            });
        let mut random = SmallRng::seed_from_u64(seed);
        let mut ports = [&builder.ports[..], &[PortNo::CONTROLLER]].concat();
        ports[..builder.ports.len()].shuffle(&mut random);
        let mut probes = RuleProbes {
            builder,
            site,
            rule,
            inside,
            outputs,
            random,
            ports: Vec::new(),
        };
        ports.sort_by_key(|&port| probes.rank(port, false));
        probes.ports = ports;
        Some(probes)
    }

    /// The packets that the rule takes.
    pub fn region(&self) -> Region<'a> {
        self.part(&self.inside, &[])
    }

    /// Those of them in a box that match none of `avoided`.
    fn part(&self, inside: &Cube, avoided: &[RuleId]) -> Region<'a> {
        let nothing = || Region {
            inside: inside.clone(),
            outside: vec![Cow::Owned(inside.clone())],
        };
        let mut part = self
            .site
            .meeting_within(self.rule, inside)
            .unwrap_or_else(nothing);
        part.outside.extend(
            avoided
                .iter()
                .filter_map(|&other| self.site.matching(other)),
        );
        part
    }

    fn randomize(&mut self) -> Header {
        let mut header = randomize(&self.builder.plain, &self.inside, &mut self.random);
        // A write of the value that the probe has anyway would not show.
        for action in self
            .rule
            .into_iter()
            .flat_map(|id| self.builder.switch.rule(id).instructions.actions())
        {
            if let Some((field, value, mask)) = action.write()
                && header.get(field) & mask == value
            {
                let bit = if field == Field::IpDscp {
                    8
                } else {
                    mask & mask.wrapping_neg()
                };
                header.set_masked(field, !value, bit);
            }
        }
        header
    }

    /// Orders ports for injection, best first. A switch suppresses output to the port that a
    /// packet came in on, so that is the last that a `muted` probe avoids and the first it seeks.
    fn rank(&self, port: PortNo, muted: bool) -> u8 {
        let (context, end) = (
            self.builder.context,
            Endpoint {
                dpid: self.builder.switch.dpid,
                port,
            },
        );
        let is_remote = context.options.by_neighbour && !context.network.has_link(end);
        let (is_output, is_virtual) = (self.outputs.contains(&port), !port.is_physical());
        let drawbacks = if muted {
            [is_virtual, is_remote, !is_output]
        } else {
            [is_output, is_virtual, is_remote]
        };
        drawbacks
            .into_iter()
            .fold(u8::from(port == PortNo::CONTROLLER), |rank, drawback| {
                rank << 1 | u8::from(drawback)
            })
    }

    fn spec<'o>(&'o self, region: &'o Region<'a>, preferred: &'o Header) -> ProbeSpec<'o, 'a> {
        ProbeSpec {
            site: self.site,
            rule: self.rule,
            region,
            preferred,
            ports: &self.ports,
        }
    }

    /// A probe in a box that matches none of `avoided`, or why there is none.
    fn build(
        &self,
        inside: Cube,
        avoided: &[RuleId],
        preferred: &Header,
    ) -> Result<Probe, Option<SkipReason>> {
        let mut bare = Region {
            inside,
            outside: Vec::new(),
        };
        // The lowest are the widest, and the likeliest to leave nothing.
        for cube in avoided
            .iter()
            .rev()
            .filter_map(|&other| self.site.matching(other))
        {
            if cube.covers(&bare.inside) {
                return Err(None);
            } else if cube.overlaps(&bare.inside) {
                bare.outside.push(cube);
            }
        }
        match self.builder.guess(&self.spec(&bare, preferred)) {
            Some(probe) => Ok(probe),
            None => self
                .builder
                .build(&self.spec(&self.part(&bare.inside, avoided), preferred)),
        }
    }

    /// A packet that meets the rule, whether or not it could be sent.
    pub fn any_frame(&self, region: &Region<'a>) -> Option<Header> {
        self.builder
            .any_frame(&self.spec(region, &self.builder.plain))
    }

    /// One probe that also matches `inside`, if given, and matches none of `outside`.
    pub fn follow_up(&mut self, inside: Option<RuleId>, outside: &[RuleId]) -> Option<Probe> {
        let inside = match inside {
            Some(other) => self.inside.intersection(&*self.site.matching(other)?)?,
            None => self.inside.clone(),
        };
        let preferred = self.randomize();
        self.build(inside, outside, &preferred).ok()
    }

    /// Every probe that the rule gets.
    pub fn all(&mut self) -> Result<Vec<Probe>, SkipReason> {
        let (alike, unlike) = self.beneath();
        // What a rule beneath would do with the probe should not be suppressed either.
        let mut ports = std::mem::take(&mut self.ports);
        let hidden: SmallVec<[Ports; 8]> = unlike
            .iter()
            .take(MAX_OVERLAPS[0])
            .map(|&id| outputs(self.builder.switch, id))
            .collect();
        let hides = |port| hidden.iter().position(|outputs| outputs.contains(&port));
        ports.sort_by_cached_key(|&port| (self.rank(port, false), hides(port).map(Reverse)));
        self.ports = ports;
        // Where a rule beneath does the same, this one's absence would not show.
        let telling = if alike.is_empty() {
            None
        } else {
            self.follow_up(None, &alike)
        };
        let first = match telling {
            Some(probe) => probe,
            None => {
                let preferred = self.randomize();
                self.build(self.inside.clone(), &[], &preferred)
                    .map_err(|why| why.unwrap_or_else(|| self.why_empty()))?
            }
        };
        let mut probes = Vec::with_capacity(2 + unlike.len().min(MAX_OVERLAPS[0]));
        let second = self.opposite(&first);
        probes.extend([first].into_iter().chain(second));
        self.add_overlaps(&mut probes, &alike, &unlike);
        let buckets = probes[0].expected.len();
        if buckets > 1 {
            probes.extend(
                (0..MAX_SPREAD.min(buckets * PROBES_PER_BUCKET))
                    .filter_map(|_| self.follow_up(None, &[])),
            );
        }
        if self.builder.context.options.thorough {
            let corners = self.corners(&probes[0].header);
            probes.extend(corners);
        }
        for at in (1..probes.len()).rev() {
            if probes[..at]
                .iter()
                .any(|earlier| earlier.header == probes[at].header)
            {
                probes.remove(at);
            }
        }
        Ok(probes)
    }

    /// The overlapping rules of lower priority: those with the same instructions, and the others.
    fn beneath(&self) -> (Vec<RuleId>, Vec<RuleId>) {
        let (switch, Some(id)) = (self.builder.switch, self.rule) else {
            return Default::default();
        };
        let lower = self.site.overlapping_among(
            &self.inside,
            switch.first_beneath(id)..switch.end_of_rules(),
        );
        lower
            .into_iter()
            .partition(|&other| switch.rule(other).instructions == switch.rule(id).instructions)
    }

    /// A second probe, by another port, since a stray copy to the first one's port is suppressed.
    /// The rule's own output port serves best: the probe then costs no catch.
    fn opposite(&mut self, first: &Probe) -> Option<Probe> {
        let mut ports = self.ports.clone();
        ports.sort_by_key(|&port| (port == first.in_port(), self.rank(port, true)));
        let usual = std::mem::replace(&mut self.ports, ports);
        let probe = self.build(
            self.inside.clone(),
            &[],
            &mirror(&first.header, &self.inside),
        );
        self.ports = usual;
        probe.ok()
    }

    /// Swapped priorities show only inside the overlap of the two rules.
    fn add_overlaps(&mut self, probes: &mut Vec<Probe>, alike: &[RuleId], unlike: &[RuleId]) {
        let mut allowed = MAX_OVERLAPS[usize::from(self.builder.context.options.thorough)];
        for &lower in unlike {
            let Some(overlap) = self.site.matching(lower) else {
                continue;
            };
            if probes.iter().any(|probe| {
                overlap.contains(&probe.header) && !self.outputs.contains(&probe.in_port())
            }) {
                continue;
            }
            let between = &alike[..alike.partition_point(|&id| id < lower)];
            let telling = if between.is_empty() {
                None
            } else {
                self.follow_up(Some(lower), between)
            };
            probes.extend(telling.or_else(|| self.follow_up(Some(lower), &[])));
            allowed -= 1;
            if allowed == 0 {
                return;
            }
        }
    }

    /// The lowest and highest value of each masked field, and of the destination: a wrong mask
    /// shows there first.
    fn corners(&mut self, sample: &Header) -> Vec<Probe> {
        let region = self.region();
        let masked = self
            .inside
            .fields()
            .filter(|&(field, _, mask)| mask != field.full_mask())
            .map(|(field, ..)| field);
        let fields: BTreeSet<Field> = masked
            .chain(sample.has(Layer::Ipv4).then_some(Field::Ipv4Dst))
            .collect();
        let ends = fields
            .into_iter()
            .flat_map(|field| [(field, false), (field, true)]);
        let corners: Vec<_> = ends
            .filter_map(|(field, highest)| {
                self.builder
                    .allowance
                    .spend(|budget| region.corner(field, highest, budget))
            })
            .collect();
        let probe = |corner: Region| {
            let preferred = self.randomize();
            self.build(corner.inside, &[], &preferred).ok()
        };
        corners.into_iter().filter_map(probe).collect()
    }

    /// Why no frame lies in the region.
    fn why_empty(&self) -> SkipReason {
        let switch = self.builder.switch;
        let Some(rule) = self.rule.map(|id| switch.rule(id)) else {
            return Reason::Shadowed.because("every packet matches a rule");
        };
        let is_empty = |rival: &dyn Fn(&Rule) -> bool| {
            let region = self.site.meeting_despite(self.rule, rival);
            region.is_none_or(|region| {
                self.builder
                    .allowance
                    .spend(|budget| region.point(&self.builder.plain, budget))
                    == Ok(None)
            })
        };
        let priority = rule.key.priority;
        let unbuilt = rule.cube().fields().find(|&(field, value, _)| {
            self.site.path.is_empty() && value != 0 && shape::INJECTED.constrains(field)
                || field == Field::PbbIsid
        });
        let absent = rule
            .cube()
            .exact(Field::InPort)
            .map(|port| PortNo(port as u32))
            .filter(|port| !self.ports.contains(port));
        if is_empty(&|other| other.key.priority > priority && other.takes_all_it_matches()) {
            Reason::Unreachable
                .because("rules of higher priority take every packet that gets to it")
        } else if is_empty(&|other| other.key.priority > priority) {
            Reason::UnsupportedMatch
                .because("rules above it depend on fields that are not modelled")
        } else if is_empty(&|other| other.key.priority >= priority) {
            Reason::EqualPriority.because("rules of the same priority match all its packets")
        } else if let Some((field, ..)) = unbuilt {
            Reason::UnsupportedMatch
                .because(format!("a probe cannot be given this {}", field.name()))
        } else if let Some(port) = absent {
            Reason::PortDown.because(format!(
                "it matches port {}, which is down or does not exist",
                Printer::of(switch).port(port)
            ))
        } else {
            Reason::Unreachable.because("no frame that a probe can be reaches it")
        }
    }
}

/// The ports that the rule, or a group that it names, outputs to.
fn outputs(switch: &Switch, id: RuleId) -> Ports {
    let own = switch.rule(id).instructions.actions();
    let groups = own.clone().filter_map(|action| {
        if let Action::Group(id) = action {
            switch.groups.get(id)
        } else {
            None
        }
    });
    let of_groups = groups
        .flat_map(|group| &group.buckets)
        .flat_map(|bucket| &bucket.actions);
    own.chain(of_groups)
        .filter_map(|action| {
            if let Action::Output(port) = action {
                Some(*port)
            } else {
                None
            }
        })
        .collect()
}
