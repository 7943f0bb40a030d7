//! Decides whether a probe may be sent. Each of its copies must either be caught, or be harmless
//! where it goes.

use super::{Context, MarkerField, Markers, Reason, SkipReason};
use crate::forward::{Emission, Trace, Unmodelled};
use crate::header::shape::{TEST_NET, TEST_NET_BITS};
use crate::header::{Cube, Field, Header, Layer, eth};
use crate::model::{Endpoint, PortNo, Priority, RuleId, Switch, TableId};

/// Hosts answer the operations of ARP (1 and 2) and of RARP (3 and 4), and ignore higher ones.
const LAST_ANSWERED_ARP_OPERATION: u128 = 4;
/// Probes of these protocols are built with a wrong checksum, so a host discards them.
const WITH_WRONG_CHECKSUM: [Layer; 5] = [
    Layer::Tcp,
    Layer::Udp,
    Layer::Sctp,
    Layer::Icmp,
    Layer::Icmp6,
];

/// Why a packet cannot serve as a probe.
pub(super) struct Rejection {
    pub skip_reason: SkipReason,
    /// The edge port to which the switch would send an unsafe copy, if that is the reason. A probe
    /// that enters by this port has no such copy, since a switch never outputs to the ingress port.
    pub unsafe_edge_port: Option<PortNo>,
}

impl From<SkipReason> for Rejection {
    fn from(skip_reason: SkipReason) -> Rejection {
        Rejection {
            skip_reason,
            unsafe_edge_port: None,
        }
    }
}

/// Whether one of the operator's rules takes this packet at the priority of ofprobe's catch rules.
/// OpenFlow does not say which of the two would win.
pub(crate) fn ties_with_catch_rule(switch: &Switch, header: &Header) -> bool {
    if switch.top_priority() != Some(Priority::HIGHEST) {
        return false;
    }
    let first_lower = switch.first_beneath(RuleId::FIRST);
    // Usually the only such rule is the controller's LLDP rule, and no search is needed.
    if first_lower == RuleId::FIRST.next() {
        return switch.rule(RuleId::FIRST).cube().contains(header);
    }
    let matching = switch.matching(TableId::FIRST, header);
    matching.first().is_some_and(|&id| id < first_lower)
}

/// Checks the traces of one switch's probes that have one marker.
pub(super) struct SafetyCheck<'a> {
    pub context: Context<'a>,
    pub switch: &'a Switch,
    pub marker_field: MarkerField,
    pub marker: &'a Cube,
}

impl SafetyCheck<'_> {
    /// Succeeds if a probe that takes this trace does no harm, and can be judged.
    pub fn check(&self, trace: &Trace) -> Result<(), Rejection> {
        if let Some(unmodelled) = &trace.unmodelled {
            return Err(SkipReason::from(unmodelled).into());
        }
        if trace.tied {
            return Err(SkipReason::from(&Unmodelled::Tie).into());
        }
        if trace.may_crash {
            let detail = "its packets meet a select group or pop_mpls with actions in their \
                          action set, which can crash Open vSwitch";
            return Err(Reason::UnsupportedAction.because(detail).into());
        }
        for copy in &trace.emissions {
            self.check_copy(copy)?;
        }
        Ok(())
    }

    fn check_copy(&self, copy: &Emission) -> Result<(), Rejection> {
        if copy.port == PortNo::CONTROLLER {
            return Ok(self.check_copy_to_controller(copy)?);
        }
        let exit = Endpoint {
            dpid: self.switch.dpid,
            port: copy.port,
        };
        self.check_port(exit)?;
        match self.context.network.destination(exit).next_switch() {
            Some(entry) => Ok(self.check_copy_is_caught(copy, entry)?),
            None => self.check_copy_to_edge(copy),
        }
    }

    fn check_copy_to_controller(&self, copy: &Emission) -> Result<(), SkipReason> {
        let options = self.context.options;
        let is_filtered_out = options.filters_packet_ins && copy.is_recognisable_to(0);
        if options.to_controller || is_filtered_out {
            return Ok(());
        }
        Err(Reason::ToController.because("another controller application would see the probe"))
    }

    fn check_port(&self, exit: Endpoint) -> Result<(), SkipReason> {
        if let Some(skip_reason) = self.context.closed.get(&exit) {
            return Err(skip_reason.clone());
        }
        let state = match self.switch.ports.get(&exit.port) {
            Some(port) if port.up => return Ok(()),
            Some(_) => "is down or blocked",
            None => "does not exist",
        };
        let detail = format!("it outputs to port {}, which {state}", exit.port);
        Err(Reason::PortDown.because(detail))
    }

    fn check_copy_to_edge(&self, copy: &Emission) -> Result<(), Rejection> {
        let detail = if self.context.options.no_edge {
            "a probe would leave by an edge port"
        } else if is_ignored_by_hosts(self.context.markers, &copy.header) {
            return Ok(());
        } else {
            "a host might act on the probe"
        };
        Err(Rejection {
            skip_reason: Reason::EdgePort.because(detail),
            unsafe_edge_port: Some(copy.port),
        })
    }

    /// Succeeds if the neighbour's catch rule is sure to take the copy when it arrives at `entry`.
    fn check_copy_is_caught(&self, copy: &Emission, entry: Endpoint) -> Result<(), SkipReason> {
        let arriving = copy.header.clone().with(Field::InPort, entry.port.into());
        // By default Open vSwitch parses one VLAN tag, and so sees no DSCP value behind a second.
        let is_marker_hidden = self.marker_field.is_dscp() && arriving.get(Field::InnerTci) != 0;
        if is_marker_hidden || !self.marker.contains(&arriving) {
            let detail = "it matches or rewrites every field that can carry a marker";
            return Err(Reason::NoMarker.because(detail));
        }
        if let Some(neighbour) = self.context.network.switches.get(&entry.dpid)
            && ties_with_catch_rule(neighbour, &arriving)
        {
            return Err(Reason::NoMarker.because(format!(
                "a rule of priority {} on {} would tie with the catch rule",
                Priority::HIGHEST,
                neighbour.name
            )));
        }
        Ok(())
    }
}

/// Whether a host discards a probe with this header, without answering it or learning from it.
fn is_ignored_by_hosts(markers: &Markers, header: &Header) -> bool {
    markers.is_own_destination(header.get(Field::EthDst))
        || WITH_WRONG_CHECKSUM.iter().any(|&layer| header.has(layer))
        || (header.has(Layer::Arp) && is_arp_for_nobody(header))
        || header.get(Field::EthType) == eth::EXPERIMENTAL
}

fn is_arp_for_nobody(header: &Header) -> bool {
    header.get(Field::ArpOp) > LAST_ANSWERED_ARP_OPERATION
        || (is_test_address(header.get(Field::ArpSpa))
            && is_test_address(header.get(Field::ArpTpa)))
}

/// Whether an IPv4 address is in the range that is reserved for tests of network devices.
fn is_test_address(address: u128) -> bool {
    address >> TEST_NET_BITS == TEST_NET >> TEST_NET_BITS
}
