//! Chooses the markers of a run, and makes the rules that catch them.
//!
//! Every MAC address of a run is one fixed byte, the 24-bit run id, and a 16-bit suffix. The fixed
//! byte makes it a locally administered unicast address, which no host has.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use super::MarkerField;
use super::colouring::colour;
use crate::header::{Cube, Field, Header, VLAN_PRESENT, eth, shape};
use crate::model::{Action, Dpid, Instructions, Network, PortNo, Priority, Rule, Switch, TableId};

/// The DSCP values that RFC 2474 leaves to local use.
pub(crate) const DEFAULT_DSCP: [u8; 16] =
    [3, 7, 11, 15, 19, 23, 27, 31, 35, 39, 43, 47, 51, 55, 59, 63];
const VLAN_IDS: RangeInclusive<u16> = 4000..=4094;
/// Each VLAN id gives this many markers, one for each value of the VLAN priority.
const VLAN_PRIORITIES: usize = 8;

const SOURCE_FIRST_BYTE: u8 = 0x0e;
const DESTINATION_FIRST_BYTE: u8 = 0x0a;
pub(super) const SUFFIX_BITS: u32 = 16;
/// The suffixes of the source addresses that mark paths. A switch's own suffix is its colour.
const PATH_SUFFIXES: Range<usize> = 0xff00..0xff10;
const LINK_PROBE_SUFFIX: u16 = 0xffff;
const SENTINEL_SUFFIX: u16 = 0xfffe;
const TIE_TEST_SUFFIX: u16 = 0xfffd;
const CATCH_TEST_SUFFIX: u16 = 0xfffc;

/// The markers of one run.
#[derive(Clone, Debug)]
pub(crate) struct Markers {
    pub run: u32,
    /// For each probed switch, the index of its markers in the lists of values.
    colours: BTreeMap<Dpid, usize>,
    dscp: Vec<u8>,
    /// Whether every switch can have a catch rule for a DSCP value in IPv6.
    marks_ipv6: bool,
    vlans: Vec<u16>,
}

impl Markers {
    /// Chooses the markers for probing `switches`. A DSCP value or a VLAN id is left out if any
    /// rule of the network matches it or sets it, or if one of the cubes in `taken` matches it.
    pub fn new(
        network: &Network,
        switches: &BTreeSet<Dpid>,
        dscp: &[u8],
        taken: &[Cube],
        run: u32,
    ) -> Markers {
        let mut used = UsedValues::default();
        for cube in taken {
            used.add(cube);
        }
        for switch in network.switches.values() {
            used.add_switch(switch);
        }
        let mut markers = Markers::addresses_only(run);
        markers.marks_ipv6 = network
            .switches
            .values()
            .all(|switch| switch.abilities.matches_ipv6);
        markers.colours = colour(network, switches);
        for &value in dscp {
            if !markers.dscp.contains(&value) && is_free(&used.dscp, value.into()) {
                markers.dscp.push(value);
            }
        }
        for id in VLAN_IDS.rev() {
            if is_free(&used.vlans, id.into()) {
                markers.vlans.push(id);
            }
        }
        markers
    }

    /// The markers of a run that has not read any tables yet. They serve only for link probes and
    /// sentinels.
    pub fn addresses_only(run: u32) -> Markers {
        Markers {
            run,
            colours: BTreeMap::new(),
            dscp: Vec::new(),
            marks_ipv6: false,
            vlans: Vec::new(),
        }
    }

    fn address(&self, first_byte: u8, suffix: u16) -> u128 {
        u128::from(first_byte) << 40 | u128::from(self.run) << SUFFIX_BITS | u128::from(suffix)
    }

    fn source(&self, suffix: u16) -> u128 {
        self.address(SOURCE_FIRST_BYTE, suffix)
    }

    fn destination(&self, suffix: u16) -> u128 {
        self.address(DESTINATION_FIRST_BYTE, suffix)
    }

    fn is_own_source(&self, address: u128) -> bool {
        address >> SUFFIX_BITS == self.source(0) >> SUFFIX_BITS
    }

    /// Whether this is one of the run's destination addresses, which no host has.
    pub(super) fn is_own_destination(&self, address: u128) -> bool {
        address >> SUFFIX_BITS == self.destination(0) >> SUFFIX_BITS
    }

    /// A switch's marker in one field. `None` if the field has too few free values.
    pub fn of_switch(&self, dpid: Dpid, marker_field: MarkerField) -> Option<Cube> {
        self.nth(*self.colours.get(&dpid)?, marker_field)
    }

    /// How many different markers path probes can have in this field.
    pub fn path_marker_count(&self, marker_field: MarkerField) -> usize {
        if marker_field.is_dscp() {
            self.dscp.len()
        } else {
            PATH_SUFFIXES.len()
        }
    }

    /// One of the markers for path probes.
    ///
    /// Paths use the same DSCP values as switches do, since they are never probed at the same time.
    pub fn path_marker(&self, number: usize, marker_field: MarkerField) -> Option<Cube> {
        match marker_field {
            MarkerField::Dscp4 | MarkerField::Dscp6 => self.nth(number, marker_field),
            MarkerField::SourceMac => self.nth(PATH_SUFFIXES.clone().nth(number)?, marker_field),
            MarkerField::DestinationMac | MarkerField::Vlan => None,
        }
    }

    /// Whether a marker in this field would overwrite only a default value or another marker, and
    /// so nothing that the user or a rule has chosen.
    pub fn can_mark(&self, header: &Header, marker_field: MarkerField) -> bool {
        let dscp = header.get(Field::IpDscp) as u8;
        let is_dscp_free = dscp == 0 || self.dscp.contains(&dscp);
        match marker_field {
            MarkerField::Dscp4 => header.get(Field::EthType) == eth::IPV4 && is_dscp_free,
            MarkerField::Dscp6 => header.get(Field::EthType) == eth::IPV6 && is_dscp_free,
            MarkerField::SourceMac => {
                let source = header.get(Field::EthSrc);
                self.is_own_source(source) || source == shape::ORDINARY.get(Field::EthSrc)
            }
            MarkerField::DestinationMac => {
                let destination = header.get(Field::EthDst);
                self.is_own_destination(destination)
                    || destination == shape::ORDINARY.get(Field::EthDst)
            }
            MarkerField::Vlan => false,
        }
    }

    /// The marker with this index in one field. `None` if the field has too few free values.
    fn nth(&self, index: usize, marker_field: MarkerField) -> Option<Cube> {
        let any = Cube::default();
        let marker = match marker_field {
            MarkerField::Dscp4 => dscp_marker(eth::IPV4, *self.dscp.get(index)?),
            MarkerField::Dscp6 if !self.marks_ipv6 => return None,
            MarkerField::Dscp6 => dscp_marker(eth::IPV6, *self.dscp.get(index)?),
            MarkerField::SourceMac => any.with(Field::EthSrc, self.source(index as u16)),
            MarkerField::DestinationMac => any.with(Field::EthDst, self.destination(index as u16)),
            MarkerField::Vlan => {
                let id = *self.vlans.get(index / VLAN_PRIORITIES)?;
                any.with(Field::VlanVid, VLAN_PRESENT | u128::from(id))
                    .with(Field::VlanPcp, (index % VLAN_PRIORITIES) as u128)
            }
        };
        Some(marker)
    }

    /// The rules that catch a switch's marker, each with the neighbour on which to install it.
    pub fn catch_rules(
        &self,
        network: &Network,
        dpid: Dpid,
        marker_field: MarkerField,
    ) -> Vec<(Dpid, Rule)> {
        let Some(marker) = self.of_switch(dpid, marker_field) else {
            return Vec::new();
        };
        let mut matches = BTreeSet::new();
        for (_, entry) in network.links_of(dpid) {
            let mut cube = marker.clone();
            // A switch that is cabled to itself must let the probe in, and catch it on its return.
            if entry.dpid == dpid {
                cube = cube.with(Field::InPort, entry.port.into());
            }
            matches.insert((entry.dpid, cube));
        }
        Markers::catch_rules_for(matches)
    }

    /// Makes a catch rule of each match, for the switch that the match is given with.
    pub(super) fn catch_rules_for(matches: BTreeSet<(Dpid, Cube)>) -> Vec<(Dpid, Rule)> {
        matches
            .into_iter()
            .map(|(dpid, cube)| (dpid, Markers::catch_rule(cube)))
            .collect()
    }

    /// The rule that sends the packets of this cube to ofprobe, before any other rule sees them.
    pub fn catch_rule(cube: Cube) -> Rule {
        let instructions = Instructions::applying(vec![Action::TO_CONTROLLER]);
        Rule::new(TableId::FIRST, Priority::HIGHEST, cube, instructions)
    }

    /// The header of a link probe that arrives at this port.
    pub fn link_probe(&self, in_port: PortNo) -> Header {
        Header::default()
            .with(Field::EthDst, self.destination(LINK_PROBE_SUFFIX))
            .with(Field::EthSrc, self.source(LINK_PROBE_SUFFIX))
            .with(Field::EthType, eth::EXPERIMENTAL)
            .with(Field::InPort, in_port.into())
    }

    /// The rule that catches link probes. It also tells other runs that the switch is being probed.
    pub fn link_probe_rule(&self) -> Rule {
        catch_by_destination(&self.link_probe(PortNo::ANY))
    }

    /// The header of a sentinel, which follows the probes through a switch's tables.
    pub fn sentinel(&self) -> Header {
        self.link_probe(PortNo::CONTROLLER)
            .with(Field::EthDst, self.destination(SENTINEL_SUFFIX))
    }

    pub fn sentinel_rule(&self) -> Rule {
        catch_by_destination(&self.sentinel())
    }

    /// The header of the frame that shows how a switch chooses between rules of equal priority.
    pub fn tie_test(&self) -> Header {
        self.sentinel()
            .with(Field::EthDst, self.destination(TIE_TEST_SUFFIX))
    }

    /// The values that a catch test has in the fields that its marker leaves free.
    pub(super) fn catch_test_header(&self) -> Header {
        shape::ORDINARY
            .clone()
            .with(Field::EthSrc, self.source(CATCH_TEST_SUFFIX))
            .with(Field::EthDst, self.destination(CATCH_TEST_SUFFIX))
    }

    /// A source address for a rule that must match nothing. It is one of the run's destination
    /// addresses, so no frame has it as its source.
    pub fn unused_source(&self) -> u128 {
        self.destination(SENTINEL_SUFFIX)
    }

    /// A match for a temporary rule that takes this probe, and no real traffic.
    ///
    /// Returns `None` if the tables have rewritten every marker that the probe had.
    pub fn narrow_match(
        &self,
        dpid: Dpid,
        marker_field: MarkerField,
        header: &Header,
    ) -> Option<Cube> {
        let marker_fields = [
            MarkerField::SourceMac,
            MarkerField::DestinationMac,
            marker_field,
        ];
        let marker = marker_fields
            .into_iter()
            .filter_map(|marker_field| self.of_switch(dpid, marker_field))
            .find(|marker| marker.contains(header))?;
        let fields = [
            Field::EthSrc,
            Field::EthDst,
            Field::EthType,
            Field::Ipv4Src,
            Field::Ipv4Dst,
        ];
        let present = fields.into_iter().filter(|field| header.has(field.layer()));
        Some(Cube::from_fields(header, present).overwritten_by(&marker))
    }

    /// The values that a switch's probes have in every field that their rules leave free. No host
    /// acts on a frame with these values.
    pub(super) fn default_header(&self, dpid: Dpid) -> Header {
        let mut header = shape::ORDINARY.clone();
        for marker_field in [MarkerField::SourceMac, MarkerField::DestinationMac] {
            if let Some(marker) = self.of_switch(dpid, marker_field) {
                marker.impose(&mut header);
            }
        }
        let source = header.get(Field::EthSrc);
        for field in [Field::ArpSha, Field::NdSll, Field::NdTll] {
            header.set(field, source);
        }
        header
    }
}

fn dscp_marker(ethertype: u128, dscp: u8) -> Cube {
    Cube::default()
        .with(Field::EthType, ethertype)
        .with(Field::IpDscp, dscp.into())
}

fn catch_by_destination(header: &Header) -> Rule {
    Markers::catch_rule(Cube::from_fields(header, [Field::EthDst, Field::EthType]))
}

/// The DSCP values and VLAN ids that the network uses, each as a value and a mask.
#[derive(Default)]
struct UsedValues {
    dscp: BTreeSet<(u128, u128)>,
    vlans: BTreeSet<(u128, u128)>,
}

impl UsedValues {
    fn add(&mut self, cube: &Cube) {
        self.dscp.insert(cube.get(Field::IpDscp));
        let (id, mask) = cube.get(Field::VlanVid);
        self.vlans.insert((id, mask & !VLAN_PRESENT));
    }

    /// Adds every value that a switch matches or sets.
    fn add_switch(&mut self, switch: &Switch) {
        let usage = switch.usage();
        let uses_either = [Field::IpDscp, Field::VlanVid]
            .into_iter()
            .any(|field| switch.matched().constrains(field) || usage.written.constrains(field));
        if !uses_either {
            return;
        }
        for rule in switch.rules() {
            self.add(rule.cube());
        }
        for (field, value, mask) in switch.actions().filter_map(Action::write) {
            let mut written = Cube::default();
            written.set(field, value, mask);
            self.add(&written);
        }
    }
}

/// Whether none of the values and masks in `used` singles out this value.
fn is_free(used: &BTreeSet<(u128, u128)>, candidate: u128) -> bool {
    used.iter()
        .all(|&(value, mask)| mask == 0 || (candidate ^ value) & mask != 0)
}
