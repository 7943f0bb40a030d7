//! Whether a packet may be sent: every copy must be caught, or be harmless where it goes.

use super::{Context, MarkerField, Reason, SkipReason};
use crate::forward::{Emission, Trace, Unmodelled};
use crate::header::shape::{TEST_NET, TEST_NET_BITS};
use crate::header::{Cube, Field, Header, Layer, eth};
use crate::model::{Endpoint, PortNo, Priority, RuleId, Switch, TableId};

/// Why a packet may not be sent.
pub(super) struct Unsafe {
    pub skip_reason: SkipReason,
    /// Injecting the packet on this port would suppress the copy that is in the way.
    pub avoided_by_entering_at: Option<PortNo>,
}

impl From<SkipReason> for Unsafe {
    fn from(skip_reason: SkipReason) -> Unsafe {
        Unsafe {
            skip_reason,
            avoided_by_entering_at: None,
        }
    }
}

/// The marker by which a probe's copies are to be caught.
pub(super) struct Mark<'m> {
    pub marker_field: MarkerField,
    pub cube: &'m Cube,
}

/// Whether a rule of the switch ties with ofprobe's own rules for this packet.
pub(crate) fn ties_with_own_rules(switch: &Switch, header: &Header) -> bool {
    let at_the_top = (switch.top_priority() == Some(Priority::HIGHEST))
        .then(|| switch.first_beneath(RuleId::FIRST));
    match at_the_top {
        None => false,
        // Mostly that is only the controller's LLDP rule.
        Some(RuleId(1)) => switch.rule(RuleId::FIRST).cube().contains(header),
        Some(end) => switch
            .matching(TableId::FIRST, header)
            .first()
            .is_some_and(|&id| id < end),
    }
}

impl From<&Unmodelled> for SkipReason {
    fn from(doubt: &Unmodelled) -> SkipReason {
        let (reason, remark) = match doubt {
            Unmodelled::Tie => (Reason::EqualPriority, ""),
            Unmodelled::OpaqueMatch(_) => (Reason::UnsupportedMatch, ""),
            Unmodelled::OpaqueAction(_) => (Reason::UnsupportedAction, ""),
            Unmodelled::Stateful(_) => (Reason::Stateful, ", which would remember a probe"),
            Unmodelled::TooDeep => (Reason::TooComplex, ""),
            Unmodelled::Unprobed(_) => (Reason::Inconclusive, ""),
        };
        reason.because(format!("its packets meet {doubt}{remark}"))
    }
}

impl Context<'_> {
    pub(super) fn check_safety(
        &self,
        switch: &Switch,
        mark: &Mark,
        trace: &Trace,
    ) -> Result<(), Unsafe> {
        if let Some(doubt) = trace
            .unmodelled
            .as_ref()
            .or(trace.tied.then_some(&Unmodelled::Tie))
        {
            return Err(SkipReason::from(doubt).into());
        }
        if trace.may_crash {
            let detail = "its packets meet a select group or pop_mpls with actions in their action set, which can crash Open vSwitch";
            return Err(Reason::UnsupportedAction.because(detail).into());
        }
        trace
            .emissions
            .iter()
            .try_for_each(|copy| self.vet_copy(switch, mark, copy))
    }

    fn vet_copy(&self, switch: &Switch, mark: &Mark, copy: &Emission) -> Result<(), Unsafe> {
        let exit = Endpoint {
            dpid: switch.dpid,
            port: copy.port,
        };
        let object = |reason: Reason, detail: String| Err(reason.because(detail).into());
        if copy.port == PortNo::CONTROLLER {
            let is_ours = self.options.to_controller
                || self.options.filters_packet_ins && copy.is_recognisable_to(0);
            return if is_ours {
                Ok(())
            } else {
                object(
                    Reason::ToController,
                    "another controller application would see the probe".into(),
                )
            };
        }
        if let Some(skip_reason) = self.closed.get(&exit) {
            return Err(skip_reason.clone().into());
        }
        if !switch.is_up(copy.port) {
            let state = if switch.ports.contains_key(&copy.port) {
                "is down or blocked"
            } else {
                "does not exist"
            };
            return object(
                Reason::PortDown,
                format!("it outputs to port {}, which {state}", copy.port),
            );
        }
        let Some(far) = self.network.destination(exit).next_switch() else {
            let detail = match (self.options.no_edge, self.is_inert(&copy.header)) {
                (false, true) => return Ok(()),
                (true, _) => "a probe would leave by an edge port",
                (_, false) => "a host might act on the probe",
            };
            return Err(Unsafe {
                skip_reason: Reason::EdgePort.because(detail),
                avoided_by_entering_at: Some(copy.port),
            });
        };
        let arriving = copy.header.clone().with(Field::InPort, far.port.into());
        // By default Open vSwitch reads one VLAN tag, and takes a second for the payload.
        let is_readable =
            arriving.get(Field::InnerTci) == 0 || mark.marker_field > MarkerField::Dscp6;
        if !is_readable || !mark.cube.contains(&arriving) {
            return object(
                Reason::NoMarker,
                "it matches or rewrites every field that can carry a marker".into(),
            );
        }
        if self
            .network
            .switches
            .get(&far.dpid)
            .is_some_and(|neighbour| ties_with_own_rules(neighbour, &arriving))
        {
            let name = self.network.name(far.dpid);
            return object(
                Reason::NoMarker,
                format!("a rule of priority 65535 on {name} would tie with the catch rule"),
            );
        }
        Ok(())
    }

    /// Whether a host discards this frame, answers nothing and learns nothing.
    fn is_inert(&self, header: &Header) -> bool {
        let in_test_net = |field| header.get(field) >> TEST_NET_BITS == TEST_NET >> TEST_NET_BITS;
        let has_spoilt_checksum = [
            Layer::Tcp,
            Layer::Udp,
            Layer::Sctp,
            Layer::Icmp,
            Layer::Icmp6,
        ]
        .iter()
        .any(|&layer| header.has(layer));
        let is_idle_arp = header.has(Layer::Arp)
            && (header.get(Field::ArpOp) > 4
                || in_test_net(Field::ArpSpa) && in_test_net(Field::ArpTpa));
        self.markers.owns(header.get(Field::EthDst))
            || has_spoilt_checksum
            || is_idle_arp
            || header.get(Field::EthType) == eth::EXPERIMENTAL
    }
}
