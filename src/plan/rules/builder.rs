//! Finds one probe in a region of header space: a frame that can be built, is marked, and is safe.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use crate::forward::{LookupPoint, Region, Trace, traces};
use crate::header::shape::{INJECTABLE, SHAPES, UNBUILDABLE, entering_by};
use crate::header::{Allowance, Budget, Cube, Exhausted, Field, Header, Layer, eth, witness_in};
use crate::model::{PortNo, RuleId, Switch, TableId};
use crate::plan::safety::{Rejection, SafetyCheck};
use crate::plan::{Context, MarkerField, Probe, Reason, SkipReason};

/// The most headers that are tried with one marker before the next marker is tried.
const MAX_TRIES_PER_MARKER: usize = 24;

/// A cube that fixes just the bits of the ingress port.
static INGRESS_PORT_BITS: LazyLock<Cube> = LazyLock::new(|| entering_by(0));

/// The requirements for one probe.
pub(super) struct ProbeSpec<'s, 'a> {
    /// The probe must reach this lookup.
    pub lookup: &'s LookupPoint<'a>,
    /// There it must meet this rule. `None` stands for the table miss.
    pub rule: Option<RuleId>,
    /// Its header must lie in this region.
    pub region: &'s Region<'a>,
    /// It should differ from this header in as few bits as possible.
    pub preferred: &'s Header,
    /// The ports by which it may enter, best first.
    pub ports: &'s [PortNo],
}

impl ProbeSpec<'_, '_> {
    fn is_met_by(&self, trace: &Trace) -> bool {
        self.lookup.is_on(trace, self.rule)
    }
}

/// Why a region has no probe.
pub(super) enum NoProbe {
    /// No frame that can be injected lies in the region.
    EmptyRegion,
    Because(SkipReason),
}

impl From<Exhausted> for NoProbe {
    fn from(exhausted: Exhausted) -> NoProbe {
        NoProbe::Because(exhausted.into())
    }
}

/// Builds probes for one switch.
pub(super) struct ProbeBuilder<'a> {
    pub context: Context<'a>,
    pub switch: &'a Switch,
    /// Rules that no probe may meet, because they are known to be faulty.
    pub faulty_rules: BTreeSet<RuleId>,
    pub default_header: Header,
    /// Limits the work of all searches for this switch together.
    pub allowance: Allowance,
    /// The switch's ports that are up.
    pub ports: Vec<PortNo>,
    /// The switch's markers, best first.
    markers: Vec<(MarkerField, Cube)>,
    /// The matches of the catch rules that this switch gets for its neighbours' probes. Its own
    /// probes must avoid them.
    catch_matches: Vec<Cube>,
}

impl<'a> ProbeBuilder<'a> {
    pub fn new(context: Context<'a>, switch: &'a Switch) -> ProbeBuilder<'a> {
        let mut markers = Vec::new();
        let mut catch_matches = BTreeSet::new();
        for marker_field in MarkerField::BY_PREFERENCE {
            if let Some(marker) = context.markers.of_switch(switch.dpid, marker_field) {
                markers.push((marker_field, marker));
            }
            for (port, neighbour) in context.network.links_of(switch.dpid) {
                let Some(mut marker) = context.markers.of_switch(neighbour.dpid, marker_field)
                else {
                    continue;
                };
                // A switch that is cabled to itself catches its own marker only on that cable.
                if neighbour.dpid == switch.dpid {
                    marker = marker.with(Field::InPort, port.into());
                }
                catch_matches.insert(marker);
            }
        }
        let all_ports = switch.ports.keys().copied();
        ProbeBuilder {
            context,
            switch,
            faulty_rules: BTreeSet::new(),
            default_header: context.markers.default_header(switch.dpid),
            allowance: Allowance::for_rules(switch.rules().len()),
            ports: all_ports.filter(|&port| switch.admits(port)).collect(),
            markers,
            catch_matches: catch_matches.into_iter().collect(),
        }
    }

    /// Tries only the first header that [`ProbeBuilder::build`] would try.
    ///
    /// That usually succeeds, and is much cheaper: the region need not exclude the rules of higher
    /// priority, because running the header through the tables shows whether one of them takes it.
    pub fn try_first_header(&self, spec: &ProbeSpec) -> Option<Probe> {
        let (marker_field, marker) = self.markers_within(&spec.region.inside).next()?;
        let header = self.first_header(spec, marker)?;
        if !spec.lookup.arriving.contains(&header) {
            return None;
        }
        self.probe_for(spec, header, *marker_field).ok()
    }

    /// Searches the whole region for a probe.
    pub fn build(&self, spec: &ProbeSpec) -> Result<Probe, NoProbe> {
        self.allowance.spend(|budget| self.search(spec, budget))
    }

    fn search(&self, spec: &ProbeSpec, budget: &mut Budget) -> Result<Probe, NoProbe> {
        let inside = &spec.region.inside;
        let excluded = spec.region.excluded();
        if witness_in(&[inside, &INJECTABLE], excluded, spec.preferred, budget)?.is_none() {
            return Err(NoProbe::EmptyRegion);
        }
        let mut best_reason: Option<SkipReason> = None;
        // A probe that enters by the edge port to which its rule outputs is safe, but does not
        // test that output. So it is used only if no other probe is found.
        let mut last_resort = None;
        for &(marker_field, ref marker) in self.markers_within(inside) {
            for header in self
                .headers(spec, marker, budget)
                .take(MAX_TRIES_PER_MARKER)
            {
                let header = header?;
                let rejection = match self.probe_for(spec, header.clone(), marker_field) {
                    Ok(probe) => return Ok(probe),
                    Err(rejection) => rejection,
                };
                // Every further try would take as long to fail.
                if rejection.skip_reason.reason == Reason::TooComplex {
                    return Err(NoProbe::Because(rejection.skip_reason));
                }
                if last_resort.is_none()
                    && let Some(port) = rejection.unsafe_edge_port
                {
                    let header = with_in_port(header, port);
                    last_resort = self.probe_for(spec, header, marker_field).ok();
                }
                // Any reason is preferred to `NoMarker`, which tells the user least.
                if best_reason
                    .as_ref()
                    .is_none_or(|earlier| earlier.reason == Reason::NoMarker)
                {
                    best_reason = Some(rejection.skip_reason);
                }
            }
        }
        if let Some(probe) = last_resort {
            return Ok(probe);
        }
        if let Some(skip_reason) = best_reason {
            return Err(NoProbe::Because(skip_reason));
        }
        let no_marker = Cube::default();
        if self.headers(spec, &no_marker, budget).next().is_none() {
            return Err(NoProbe::EmptyRegion);
        }
        let detail = "it matches every field that can carry a marker";
        Err(NoProbe::Because(Reason::NoMarker.because(detail)))
    }

    /// The markers that a header in this cube can carry.
    fn markers_within(&self, cube: &Cube) -> impl Iterator<Item = &(MarkerField, Cube)> {
        let markers = self.markers.iter();
        markers.filter(|(_, marker)| marker.overlaps(cube))
    }

    /// The header of any frame in the region, whether or not it is marked or safe.
    pub fn any_header(&self, spec: &ProbeSpec) -> Option<Header> {
        if !spec.region.inside.overlaps(&INJECTABLE) {
            return None;
        }
        self.first_header(spec, &Cube::default())
    }

    fn first_header(&self, spec: &ProbeSpec, marker: &Cube) -> Option<Header> {
        let first = self
            .allowance
            .spend(|budget| self.headers(spec, marker, budget).next());
        first?.ok()
    }

    /// Yields a marked header from the region for each shape of frame (UDP, TCP, ARP and so on).
    /// If the ingress port matters, it yields one for each port too.
    fn headers(
        &self,
        spec: &ProbeSpec,
        marker: &Cube,
        budget: &mut Budget,
    ) -> impl Iterator<Item = Result<Header, Exhausted>> {
        let inside = spec.region.inside.overwritten_by(marker);
        let port_matters = depends_on_port(&inside)
            || spec.region.excluded().any(depends_on_port)
            || self.catch_matches.iter().any(depends_on_port);
        let port_count = if port_matters { spec.ports.len() } else { 1 };
        let prefers_tcp = spec.preferred.has(Layer::Tcp);
        let allows_two_tags = self.allows_two_tags(&inside);
        let mut choices = SHAPES.iter().flat_map(move |shape| {
            let ports = spec.ports.iter().take(port_count);
            ports.map(move |&port| (shape, port))
        });
        std::iter::from_fn(move || {
            for (shape, port) in choices.by_ref() {
                let is_wanted = shape.overlaps(&inside)
                    && !(prefers_tcp && shape.has(Layer::Udp))
                    && (allows_two_tags || shape.exact(Field::InnerTci) == Some(0));
                if !is_wanted {
                    continue;
                }
                let required = [&inside, &entering_by(port.into()), shape, &INJECTABLE];
                let excluded = spec.region.excluded();
                let excluded = excluded
                    .chain(UNBUILDABLE.iter())
                    .chain(&self.catch_matches);
                let found = witness_in(&required, excluded, spec.preferred, budget).transpose();
                if found.is_some() {
                    return found;
                }
            }
            None
        })
    }

    /// Whether the probes in this marked cube may have two VLAN tags.
    ///
    /// Those with a DSCP marker may not: a neighbour that parses only one tag would not see the
    /// marker of a misrouted copy, and so would not catch it.
    fn allows_two_tags(&self, marked: &Cube) -> bool {
        self.context.reads_two_tags.contains(&self.switch.dpid)
            && !self
                .markers
                .iter()
                .any(|(marker_field, marker)| marker_field.is_dscp() && marker.covers(marked))
    }

    fn probe_for(
        &self,
        spec: &ProbeSpec,
        header: Header,
        marker_field: MarkerField,
    ) -> Result<Probe, Rejection> {
        let mut probe = self.make_probe(header, marker_field, |trace| spec.is_met_by(trace))?;
        probe.rules = spec.rule.into_iter().collect();
        Ok(probe)
    }

    /// Runs a marked header through the tables, and makes it a probe if it is safe and one of its
    /// traces satisfies `is_wanted`. The probe has no rules yet.
    pub fn make_probe(
        &self,
        header: Header,
        marker_field: MarkerField,
        is_wanted: impl Fn(&Trace) -> bool,
    ) -> Result<Probe, Rejection> {
        let mut expected = traces(self.switch, &header);
        match expected.iter().position(is_wanted) {
            Some(index) if !self.is_caught_on_entry(&header) => expected.swap(0, index),
            _ => {
                let detail = "no packet was found that reaches it";
                return Err(Reason::Unreachable.because(detail).into());
            }
        }
        if self.meets_faulty_rule(&expected) {
            let detail = "all its packets meet a faulty rule";
            return Err(Reason::BehindFault.because(detail).into());
        }
        for trace in &expected {
            self.check_safety(marker_field, trace)?;
        }
        Ok(Probe {
            needs_catching: !self.is_caught_as_lldp(&header),
            header,
            marker_field,
            rules: Vec::new(),
            expected,
        })
    }

    fn is_caught_on_entry(&self, header: &Header) -> bool {
        self.catch_matches.iter().any(|cube| cube.contains(header))
    }

    fn meets_faulty_rule(&self, traces: &[Trace]) -> bool {
        let mut met = traces.iter().flat_map(Trace::rules);
        !self.faulty_rules.is_empty() && met.any(|id| self.faulty_rules.contains(&id))
    }

    /// Whether the controller's LLDP rule takes this packet, on this switch and on all neighbours.
    fn is_caught_as_lldp(&self, header: &Header) -> bool {
        let network = self.context.network;
        header.get(Field::EthType) == eth::LLDP
            && meets_lldp_rule(self.switch, header)
            && network.links_of(self.switch.dpid).all(|(_, entry)| {
                let arriving = with_in_port(header.clone(), entry.port);
                meets_lldp_rule(&network.switches[&entry.dpid], &arriving)
            })
    }

    /// The switch's marker in this field.
    pub fn marker(&self, marker_field: MarkerField) -> Option<&Cube> {
        let mut markers = self.markers.iter();
        let (_, marker) = markers.find(|(field, _)| *field == marker_field)?;
        Some(marker)
    }

    pub fn check_safety(&self, marker_field: MarkerField, trace: &Trace) -> Result<(), Rejection> {
        let Some(marker) = self.marker(marker_field) else {
            let detail = "no marker is left for its switch";
            return Err(Reason::NoMarker.because(detail).into());
        };
        let safety = SafetyCheck {
            context: self.context,
            switch: self.switch,
            marker_field,
            marker,
        };
        safety.check(trace)
    }

    /// Marks a given packet so that it still meets the same rules, and makes it a probe.
    pub fn probe_from_packet(&self, packet: &Header) -> Result<Probe, SkipReason> {
        let original = traces(self.switch, packet).swap_remove(0);
        let unmarked = self.without_markers(packet);
        let mut best_reason =
            Reason::NoMarker.because("every marker would change the rules that the packet meets");
        for (marker_field, marker) in self.markers_for_packet(packet) {
            let mut header = unmarked.clone();
            marker.impose(&mut header);
            let made = self.make_probe(header, *marker_field, |trace| {
                trace.rules().eq(original.rules())
            });
            let skip_reason = match made {
                Ok(probe) => return Ok(probe),
                Err(rejection) => rejection.skip_reason,
            };
            // `Unreachable` only means that this marker changed the packet's rules.
            if best_reason.reason == Reason::NoMarker && skip_reason.reason != Reason::Unreachable {
                best_reason = skip_reason;
            }
        }
        Err(best_reason)
    }

    /// Removes the markers that a packet got for an earlier switch, since this one catches those.
    fn without_markers(&self, packet: &Header) -> Header {
        let mut header = packet.clone();
        for (field, marker_field) in [
            (Field::IpDscp, MarkerField::Dscp4),
            (Field::IpDscp, MarkerField::Dscp6),
            (Field::EthSrc, MarkerField::SourceMac),
            (Field::EthDst, MarkerField::DestinationMac),
        ] {
            if self.context.markers.can_mark(packet, marker_field) {
                header.set(field, self.default_header.get(field));
            }
        }
        header
    }

    /// The markers that keep a packet's EtherType and tags. Those that overwrite no value of the
    /// user's come first.
    fn markers_for_packet(&self, packet: &Header) -> Vec<&(MarkerField, Cube)> {
        let mut markers = Vec::from_iter(&self.markers);
        markers.retain(|(marker_field, marker)| {
            let ethertype = marker.exact(Field::EthType);
            *marker_field != MarkerField::Vlan
                && ethertype.is_none_or(|ethertype| ethertype == packet.get(Field::EthType))
        });
        markers.sort_by_key(|(field, _)| !self.context.markers.can_mark(packet, *field));
        markers
    }
}

fn depends_on_port(cube: &Cube) -> bool {
    !cube.is_apart_from(&INGRESS_PORT_BITS)
}

fn meets_lldp_rule(switch: &Switch, header: &Header) -> bool {
    let matching = switch.matching(TableId::FIRST, header);
    let winner = matching.first().map(|&id| switch.rule(id));
    winner.is_some_and(|rule| rule.is_link_discovery())
}

pub(super) fn with_in_port(header: Header, port: PortNo) -> Header {
    header
        .with(Field::InPort, port.into())
        .with(Field::InPhyPort, port.into())
}
