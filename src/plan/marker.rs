//! Markers: the header values by which a switch's neighbours catch its probes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::header::{Cube, Field, Header, VLAN_PRESENT, eth, shape};
use crate::model::{Action, Dpid, Instructions, Network, PortNo, Priority, Rule, Switch, TableId};

/// The values that RFC 2474 leaves to local use.
pub(crate) const DEFAULT_DSCP: [u8; 16] =
    [3, 7, 11, 15, 19, 23, 27, 31, 35, 39, 43, 47, 51, 55, 59, 63];

/// The field that carries a marker, in order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MarkerField {
    Dscp4,
    Dscp6,
    SourceMac,
    DestinationMac,
    Vlan,
}

impl MarkerField {
    pub const ALL: [MarkerField; 5] = [
        MarkerField::Dscp4,
        MarkerField::Dscp6,
        MarkerField::SourceMac,
        MarkerField::DestinationMac,
        MarkerField::Vlan,
    ];
}

/// The last bytes of the source addresses that mark paths, clear of every colour's.
const PATH_ADDRESSES: std::ops::Range<usize> = 0xff00..0xff10;

/// Each probed switch's colour, and each colour's marker in every family.
#[derive(Clone, Debug)]
pub(crate) struct Markers {
    pub run: u32,
    colours: BTreeMap<Dpid, usize>,
    dscp: Vec<u8>,
    vlans: Vec<u16>,
}

impl Markers {
    /// Markers for probing `switches`. A value is passed over if a rule of the network matches or
    /// sets it, or if one of `taken` has it.
    pub fn new(
        network: &Network,
        switches: &BTreeSet<Dpid>,
        dscp: &[u8],
        taken: &[Cube],
        run: u32,
    ) -> Markers {
        let mut used: BTreeSet<(Field, u128, u128)> = BTreeSet::new();
        let mut note = |cube: &Cube| {
            let (dscp, id) = (cube.get(Field::IpDscp), cube.get(Field::VlanVid));
            used.extend([
                (Field::IpDscp, dscp.0, dscp.1),
                (Field::VlanVid, id.0, id.1 & !VLAN_PRESENT),
            ]);
        };
        taken.iter().for_each(&mut note);
        let uses_markers = |switch: &&Switch| {
            let usage = switch.usage();
            [Field::IpDscp, Field::VlanVid]
                .iter()
                .any(|&field| switch.matched().constrains(field) || usage.written.constrains(field))
        };
        for switch in network.switches.values().filter(uses_markers) {
            switch.rules().iter().for_each(|rule| note(rule.cube()));
            for action in switch.actions() {
                if let Some((field, value, mask)) = action.write() {
                    let mut written = Cube::default();
                    written.set(field, value, mask);
                    note(&written);
                }
            }
        }
        let is_free = |field, marker: u128| {
            !used
                .iter()
                .any(|&(of, value, mask)| of == field && mask != 0 && (marker ^ value) & mask == 0)
        };
        let mut seen = BTreeSet::new();
        Markers {
            run,
            colours: colour(network, switches),
            dscp: dscp
                .iter()
                .copied()
                .filter(|&value| seen.insert(value) && is_free(Field::IpDscp, value.into()))
                .collect(),
            vlans: (4000..=4094)
                .rev()
                .filter(|&id| is_free(Field::VlanVid, id.into()))
                .collect(),
        }
    }

    /// Markers for a run that has only its beacon so far.
    pub fn none(run: u32) -> Markers {
        Markers {
            run,
            colours: BTreeMap::new(),
            dscp: Vec::new(),
            vlans: Vec::new(),
        }
    }

    /// A locally administered unicast address that no other run has.
    fn address(&self, first_byte: u8, last_bytes: u16) -> u128 {
        u128::from(first_byte) << 40 | u128::from(self.run) << 16 | u128::from(last_bytes)
    }

    /// Whether a destination address is one of this run's, which no host has.
    pub(super) fn owns(&self, address: u128) -> bool {
        address >> 16 == self.address(0x0a, 0) >> 16
    }

    /// The packets that carry a switch's marker. `None` if the family has too few values.
    pub fn cube(&self, dpid: Dpid, marker_field: MarkerField) -> Option<Cube> {
        self.value(*self.colours.get(&dpid)?, marker_field)
    }

    /// How many markers a family has for paths.
    pub fn path_markers(&self, marker_field: MarkerField) -> usize {
        if marker_field <= MarkerField::Dscp6 {
            self.dscp.len()
        } else {
            PATH_ADDRESSES.len()
        }
    }

    /// A marker for paths. The DSCP values are the colours' own, since the two are never in use together.
    pub fn path_marker(&self, number: usize, marker_field: MarkerField) -> Option<Cube> {
        match marker_field {
            MarkerField::Dscp4 | MarkerField::Dscp6 => self.value(number, marker_field),
            MarkerField::SourceMac => self.value(PATH_ADDRESSES.clone().nth(number)?, marker_field),
            _ => None,
        }
    }

    /// Whether a marker of this family would overwrite nothing that anyone chose.
    pub fn can_mark(&self, header: &Header, marker_field: MarkerField) -> bool {
        let is_spare = |field, first_byte| {
            header.get(field) >> 16 == self.address(first_byte, 0) >> 16
                || header.get(field) == shape::ORDINARY.get(field)
        };
        let dscp = header.get(Field::IpDscp) as u8;
        match marker_field {
            MarkerField::Dscp4 | MarkerField::Dscp6 => {
                header.get(Field::EthType)
                    == if marker_field == MarkerField::Dscp4 {
                        eth::IPV4
                    } else {
                        eth::IPV6
                    }
                    && (dscp == 0 || self.dscp.contains(&dscp))
            }
            MarkerField::SourceMac => is_spare(Field::EthSrc, 0x0e),
            MarkerField::DestinationMac => is_spare(Field::EthDst, 0x0a),
            MarkerField::Vlan => false,
        }
    }

    fn value(&self, colour: usize, marker_field: MarkerField) -> Option<Cube> {
        let any = Cube::default();
        let dscp = |ethertype| {
            Some(
                any.clone()
                    .with(Field::EthType, ethertype)
                    .with(Field::IpDscp, (*self.dscp.get(colour)?).into()),
            )
        };
        match marker_field {
            MarkerField::Dscp4 => dscp(eth::IPV4),
            MarkerField::Dscp6 => dscp(eth::IPV6),
            MarkerField::SourceMac => {
                Some(any.with(Field::EthSrc, self.address(0x0e, colour as u16)))
            }
            MarkerField::DestinationMac => {
                Some(any.with(Field::EthDst, self.address(0x0a, colour as u16)))
            }
            MarkerField::Vlan => {
                let id = u128::from(*self.vlans.get(colour / 8)?);
                Some(
                    any.with(Field::VlanVid, VLAN_PRESENT | id)
                        .with(Field::VlanPcp, colour as u128 % 8),
                )
            }
        }
    }

    /// The rules that catch a switch's probes of one family, each with the switch it goes on.
    pub fn catch_rules(
        &self,
        network: &Network,
        dpid: Dpid,
        marker_field: MarkerField,
    ) -> Vec<(Dpid, Rule)> {
        let Some(marker) = self.cube(dpid, marker_field) else {
            return Vec::new();
        };
        let places: BTreeSet<(Dpid, Cube)> = network
            .links_of(dpid)
            // A switch cabled to itself must let the probe in once, and catch it on its return.
            .map(|(_, far)| {
                (
                    far.dpid,
                    if far.dpid == dpid {
                        marker.clone().with(Field::InPort, far.port.into())
                    } else {
                        marker.clone()
                    },
                )
            })
            .collect();
        places
            .into_iter()
            .map(|(dpid, cube)| (dpid, Markers::catch_rule(cube)))
            .collect()
    }

    pub fn catch_rule(cube: Cube) -> Rule {
        Rule::new(
            TableId::FIRST,
            Priority::HIGHEST,
            cube,
            Instructions::applying(vec![Action::TO_CONTROLLER]),
        )
    }

    /// The frame that tests a link, whatever the tables on either side say.
    pub fn link_probe(&self, in_port: PortNo) -> Header {
        let addresses = Header::default()
            .with(Field::EthDst, self.address(0x0a, u16::MAX))
            .with(Field::EthSrc, self.address(0x0e, u16::MAX));
        addresses
            .with(Field::EthType, eth::EXPERIMENTAL)
            .with(Field::InPort, in_port.into())
    }

    /// The rule that catches beacons. Other runs take it as a sign that the switch is being probed.
    pub fn link_probe_rule(&self) -> Rule {
        Markers::catch_rule(Cube::from_fields(
            &self.link_probe(PortNo::ANY),
            [Field::EthDst, Field::EthType],
        ))
    }

    /// The frame that is sent through a switch's tables after its probes, to show they are through.
    pub fn sentinel(&self) -> Header {
        self.link_probe(PortNo::CONTROLLER)
            .with(Field::EthDst, self.address(0x0a, u16::MAX - 1))
    }

    pub fn sentinel_rule(&self) -> Rule {
        Markers::catch_rule(Cube::from_fields(
            &self.sentinel(),
            [Field::EthDst, Field::EthType],
        ))
    }

    /// A box around a probe that holds no real traffic, for a temporary rule. `None` if the
    /// tables have rewritten everything that marks the probe.
    pub fn narrow_match(
        &self,
        dpid: Dpid,
        marker_field: MarkerField,
        header: &Header,
    ) -> Option<Cube> {
        let addresses = [
            Field::EthSrc,
            Field::EthDst,
            Field::EthType,
            Field::Ipv4Src,
            Field::Ipv4Dst,
        ];
        let cube = Cube::from_fields(
            header,
            addresses
                .into_iter()
                .filter(|field| header.has(field.layer())),
        );
        let mut marks = [
            MarkerField::SourceMac,
            MarkerField::DestinationMac,
            marker_field,
        ]
        .into_iter()
        .filter_map(|marker_field| self.cube(dpid, marker_field));
        marks
            .find(|marker| marker.contains(header))
            .map(|marker| cube.overwritten_by(&marker))
    }

    /// The most harmless probe for a switch: what each field holds unless a rule needs otherwise.
    pub(super) fn plain_header(&self, dpid: Dpid) -> Header {
        let mut header = shape::ORDINARY.clone();
        for marker_field in [MarkerField::SourceMac, MarkerField::DestinationMac] {
            self.cube(dpid, marker_field)
                .inspect(|marker| marker.impose(&mut header));
        }
        let source = header.get(Field::EthSrc);
        [Field::ArpSha, Field::NdSll, Field::NdTll]
            .into_iter()
            .fold(header, |header, field| header.with(field, source))
    }
}

/// Gives neighbours different colours. Going breadth first takes two on any bipartite fabric.
fn colour(network: &Network, switches: &BTreeSet<Dpid>) -> BTreeMap<Dpid, usize> {
    let mut colours = BTreeMap::new();
    for &root in switches {
        let mut queue = VecDeque::from([root]);
        while let Some(dpid) = queue.pop_front() {
            if colours.contains_key(&dpid) {
                continue;
            }
            let neighbours: Vec<Dpid> = network
                .links_of(dpid)
                .map(|(_, far)| far.dpid)
                .filter(|far| switches.contains(far))
                .collect();
            let taken: BTreeSet<usize> = neighbours
                .iter()
                .filter_map(|far| colours.get(far).copied())
                .collect();
            colours.insert(
                dpid,
                (0..)
                    .find(|colour| !taken.contains(colour))
                    .unwrap_or_default(),
            );
            queue.extend(neighbours);
        }
    }
    colours
}
