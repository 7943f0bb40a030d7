//! Turns a region of header space into one probe that is real, marked and safe.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::safety::{Mark, Unsafe};
use super::{Context, MarkerField, Probe, Reason, SkipReason};
use crate::forward::{LookupPoint, Region};
use crate::forward::{Trace, traces};
use crate::header::shape::{INJECTED, ORDINARY, SHAPES, UNBUILDABLE, entering_by};
use crate::header::{
    Allowance, Budget, Cube, Exhausted, Field, Header, Layer, eth, witness, witness_in,
};
use crate::model::{Endpoint, Network, PortNo, Priority, RuleId, Switch, TableId};

/// Boxes examined for a frame that proves a catch rule.
const PROOF_BUDGET: u64 = 1_000_000;
/// Packets refused for one marker before the next marker is tried.
const MAX_REFUSALS: usize = 24;

/// Fixes the bits that say where a packet enters.
static ENTRY: LazyLock<Cube> = LazyLock::new(|| entering_by(0));

/// What a probe is asked to be.
pub(super) struct ProbeSpec<'o, 'a> {
    pub site: &'o LookupPoint<'a>,
    pub rule: Option<RuleId>,
    pub region: &'o Region<'a>,
    pub preferred: &'o Header,
    /// The ports it may enter by, best first.
    pub ports: &'o [PortNo],
}

pub(super) struct Builder<'a> {
    pub context: Context<'a>,
    pub switch: &'a Switch,
    /// Rules that no probe may pass through.
    pub avoided: BTreeSet<RuleId>,
    pub plain: Header,
    pub allowance: Allowance,
    /// Those that are up.
    pub ports: Vec<PortNo>,
    markers: Vec<(MarkerField, Cube)>,
    /// What this switch catches for its neighbours, and so may not be given as a probe.
    caught_here: Vec<Cube>,
}

impl From<Exhausted> for SkipReason {
    fn from(_: Exhausted) -> SkipReason {
        Reason::TooComplex.because("the search for a packet that reaches it ran out of its budget")
    }
}

impl<'a> Builder<'a> {
    pub fn new(context: Context<'a>, switch: &'a Switch) -> Builder<'a> {
        let Context {
            network, markers, ..
        } = context;
        let of = |dpid| {
            MarkerField::ALL
                .into_iter()
                .filter_map(move |marker_field| {
                    Some((marker_field, markers.cube(dpid, marker_field)?))
                })
        };
        let caught_here: BTreeSet<Cube> = network
            .links_of(switch.dpid)
            .flat_map(|(port, far)| {
                of(far.dpid).map(move |(_, cube)| {
                    if far.dpid == switch.dpid {
                        cube.with(Field::InPort, port.into())
                    } else {
                        cube
                    }
                })
            })
            .collect();
        Builder {
            context,
            switch,
            avoided: BTreeSet::new(),
            allowance: Allowance::for_rules(switch.rules().len()),
            plain: markers.plain_header(switch.dpid),
            ports: switch
                .ports
                .iter()
                .filter(|(_, port)| port.up)
                .map(|(&number, _)| number)
                .collect(),
            markers: of(switch.dpid).collect(),
            caught_here: caught_here.into_iter().collect(),
        }
    }

    /// The first packet that `build` would try, if it serves. It mostly does, so the region's
    /// obstacles need not be known: running the packet shows whether a higher rule takes it.
    pub fn guess(&self, spec: &ProbeSpec) -> Option<Probe> {
        let (marker_field, marker) = self
            .markers
            .iter()
            .find(|(_, marker)| marker.overlaps(&spec.region.inside))?;
        let header = self
            .allowance
            .spend(|budget| self.points(spec, marker, budget).next())?
            .ok()?;
        let is_arriving = spec.site.arriving.contains(&header);
        self.accept(header, *marker_field, spec.rule, |trace| {
            is_arriving && spec.site.is_on(trace, spec.rule)
        })
        .ok()
    }

    /// A probe, or why there is none. The error is `None` if no frame lies in the region at all.
    pub fn build(&self, spec: &ProbeSpec) -> Result<Probe, Option<SkipReason>> {
        self.allowance.spend(|budget| self.search(spec, budget))
    }

    fn search(&self, spec: &ProbeSpec, budget: &mut Budget) -> Result<Probe, Option<SkipReason>> {
        let inside = &spec.region.inside;
        let exhausted = |exhausted| Some(SkipReason::from(exhausted));
        witness_in(
            &[inside, &INJECTED],
            spec.region.excluded(),
            spec.preferred,
            budget,
        )
        .map_err(exhausted)?
        .ok_or(None)?;
        let mut unsafe_probe: Option<SkipReason> = None;
        // A probe that shows the rule's outputs is better than one that suppresses them.
        let mut muted = None;
        let on_course = |trace: &Trace| spec.site.is_on(trace, spec.rule);
        for (marker_field, marker) in self
            .markers
            .iter()
            .filter(|(_, marker)| marker.overlaps(inside))
        {
            let mut points = self.points(spec, marker, budget).take(MAX_REFUSALS);
            while let Some(header) = points.next().transpose().map_err(exhausted)? {
                let refusal = match self.accept(header.clone(), *marker_field, spec.rule, on_course)
                {
                    Ok(probe) => return Ok(probe),
                    Err(refusal) => refusal,
                };
                // Each further try would be as long.
                if refusal.skip_reason.reason == Reason::TooComplex {
                    return Err(Some(refusal.skip_reason));
                }
                if let Some(port) = refusal.avoided_by_entering_at.filter(|_| muted.is_none()) {
                    muted = self
                        .accept(
                            entering_at(header, port),
                            *marker_field,
                            spec.rule,
                            on_course,
                        )
                        .ok();
                }
                if unsafe_probe
                    .as_ref()
                    .is_none_or(|earlier| earlier.reason == Reason::NoMarker)
                {
                    unsafe_probe = Some(refusal.skip_reason);
                }
            }
        }
        if let Some(probe) = muted {
            return Ok(probe);
        }
        let is_unmarkable =
            unsafe_probe.is_none() && self.points(spec, &Cube::default(), budget).next().is_some();
        Err(unsafe_probe.or_else(|| {
            is_unmarkable
                .then(|| Reason::NoMarker.because("it matches every field that can carry a marker"))
        }))
    }

    /// Any frame in the order's region, marked or not.
    pub fn any_frame(&self, spec: &ProbeSpec) -> Option<Header> {
        spec.region.inside.overlaps(&INJECTED).then_some(())?;
        self.allowance
            .spend(|budget| self.points(spec, &Cube::default(), budget).next())?
            .ok()
    }

    /// One marked point of the order's region for each shape of frame, and each port where the port matters.
    fn points(
        &self,
        spec: &ProbeSpec,
        marker: &Cube,
        budget: &mut Budget,
    ) -> impl Iterator<Item = Result<Header, Exhausted>> {
        let inside = spec.region.inside.overwritten_by(marker);
        let cares = |cube: &Cube| !cube.is_apart_from(&ENTRY);
        let port_matters =
            cares(&inside) || spec.region.excluded().chain(&self.caught_here).any(cares);
        let ports = &spec.ports[..if port_matters {
            spec.ports.len()
        } else {
            spec.ports.len().min(1)
        }];
        let wants_tcp = spec.preferred.has(Layer::Tcp);
        // A DSCP catch rule on a switch that reads one tag would miss a stray copy with two.
        let two_tags = self.context.reads_two_tags.contains(&self.switch.dpid)
            && !self.markers.iter().any(|(marker_field, marker)| {
                *marker_field <= MarkerField::Dscp6 && marker.covers(&inside)
            });
        let mut tries = SHAPES
            .iter()
            .flat_map(move |shape| ports.iter().map(move |&port| (shape, port)));
        std::iter::from_fn(move || {
            tries.find_map(|(shape, port)| {
                let is_wanted = shape.overlaps(&inside)
                    && !(wants_tcp && shape.has(Layer::Udp))
                    && (two_tags || shape.exact(Field::InnerTci) == Some(0));
                let obstacles = spec
                    .region
                    .excluded()
                    .chain(UNBUILDABLE.iter())
                    .chain(&self.caught_here);
                let entry = is_wanted.then(|| entering_by(port.into()))?;
                witness_in(
                    &[&inside, &entry, shape, &INJECTED],
                    obstacles,
                    spec.preferred,
                    budget,
                )
                .transpose()
            })
        })
    }

    /// The same probe by another port, if it meets the same rules that way.
    pub fn reentering(&self, probe: &Probe, port: PortNo) -> Option<Probe> {
        let on_course = |trace: &Trace| trace.rules().eq(probe.trace().rules());
        self.accept(
            entering_at(probe.header.clone(), port),
            probe.marker_field,
            None,
            on_course,
        )
        .ok()
    }

    pub fn accept(
        &self,
        header: Header,
        marker_field: MarkerField,
        rule: Option<RuleId>,
        on_course: impl Fn(&Trace) -> bool,
    ) -> Result<Probe, Unsafe> {
        let mut expected = traces(self.switch, &header);
        let on_course = expected.iter().position(on_course);
        let on_course =
            on_course.filter(|_| !self.caught_here.iter().any(|cube| cube.contains(&header)));
        expected.swap(
            0,
            on_course.ok_or_else(|| {
                Reason::Unreachable.because("no packet was found that reaches it")
            })?,
        );
        if !self.avoided.is_empty()
            && expected
                .iter()
                .flat_map(Trace::rules)
                .any(|id| self.avoided.contains(&id))
        {
            return Err(Reason::BehindFault
                .because("all its packets meet a faulty rule")
                .into());
        }
        expected
            .iter()
            .try_for_each(|trace| self.check_safety(marker_field, trace))?;
        let needs_catching = !self.is_link_discovery_everywhere(&header);
        Ok(Probe {
            header,
            marker_field,
            needs_catching,
            rules: rule.into_iter().collect(),
            expected,
        })
    }

    /// Whether this switch and all its neighbours take the packet for the controller's own LLDP.
    fn is_link_discovery_everywhere(&self, header: &Header) -> bool {
        let is_discovery = |switch: &Switch, header: &Header| {
            switch
                .matching(TableId::FIRST, header)
                .first()
                .is_some_and(|&id| switch.rule(id).is_link_discovery())
        };
        let network = self.context.network;
        header.get(Field::EthType) == eth::LLDP
            && is_discovery(self.switch, header)
            && network.links_of(self.switch.dpid).all(|(_, far)| {
                is_discovery(
                    &network.switches[&far.dpid],
                    &entering_at(header.clone(), far.port),
                )
            })
    }

    pub fn marker(&self, marker_field: MarkerField) -> Option<&Cube> {
        self.markers
            .iter()
            .find(|(known, _)| *known == marker_field)
            .map(|(_, marker)| marker)
    }

    pub fn check_safety(&self, marker_field: MarkerField, trace: &Trace) -> Result<(), Unsafe> {
        let cube = self
            .marker(marker_field)
            .ok_or_else(|| Reason::NoMarker.because("no marker is left for its switch"))?;
        self.context
            .check_safety(self.switch, &Mark { marker_field, cube }, trace)
    }

    /// A given packet as a probe of this switch: marked so that it meets the same rules.
    pub fn probe_from_packet(&self, packet: &Header) -> Result<Probe, SkipReason> {
        let (markers, unmarked) = (
            self.context.markers,
            traces(self.switch, packet).swap_remove(0),
        );
        let on_course = |trace: &Trace| trace.rules().eq(unmarked.rules());
        let is_spare = |marker_field| markers.can_mark(packet, marker_field);
        // Whatever an earlier switch's marker left in the packet must go, or this one would catch it.
        let mut header = packet.clone();
        for (field, marker_field) in [
            (Field::IpDscp, MarkerField::Dscp4),
            (Field::IpDscp, MarkerField::Dscp6),
            (Field::EthSrc, MarkerField::SourceMac),
            (Field::EthDst, MarkerField::DestinationMac),
        ] {
            if is_spare(marker_field) {
                header.set(field, self.plain.get(field));
            }
        }
        let mut choices: Vec<&(MarkerField, Cube)> = self
            .markers
            .iter()
            .filter(|(marker_field, marker)| {
                *marker_field != MarkerField::Vlan
                    && marker
                        .exact(Field::EthType)
                        .is_none_or(|ethertype| ethertype == packet.get(Field::EthType))
            })
            .collect();
        choices.sort_by_key(|(marker_field, _)| !is_spare(*marker_field));
        let mut unsafe_probe =
            Reason::NoMarker.because("no marker leaves it meeting the same rules");
        for (marker_field, marker) in choices {
            let mut marked = header.clone();
            marker.impose(&mut marked);
            match self.accept(marked, *marker_field, None, on_course) {
                Ok(probe) => return Ok(probe),
                Err(refusal)
                    if unsafe_probe.reason == Reason::NoMarker
                        && refusal.skip_reason.reason != Reason::Unreachable =>
                {
                    unsafe_probe = refusal.skip_reason
                }
                Err(_) => {}
            }
        }
        Err(unsafe_probe)
    }
}

/// A frame with this marker that a catch rule for it at `far` is sure to take.
pub(crate) fn catch_test(network: &Network, marker: &Cube, far: Endpoint) -> Option<Header> {
    let rivals = network
        .switches
        .get(&far.dpid)?
        .rules()
        .iter()
        .take_while(|rule| {
            (rule.key.table, rule.key.priority) == (TableId::FIRST, Priority::HIGHEST)
        });
    let obstacles = || {
        rivals
            .clone()
            .map(|rule| rule.cube())
            .chain(UNBUILDABLE.iter())
    };
    let inside = marker
        .intersection(&INJECTED)?
        .with(Field::InPort, far.port.into());
    let mut boxes = SHAPES.iter().filter_map(|shape| inside.intersection(shape));
    boxes.find_map(|cube| witness(&cube, obstacles(), &ORDINARY, &mut Budget(PROOF_BUDGET)).ok()?)
}

fn entering_at(header: Header, port: PortNo) -> Header {
    header
        .with(Field::InPort, port.into())
        .with(Field::InPhyPort, port.into())
}
