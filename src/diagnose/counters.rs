//! Compares how far a switch's counters rose with what the probes should have added to them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Observer;
use crate::forward::Trace;
use crate::header::frame;
use crate::model::{PortNo, RuleId};
use crate::openflow::Counter;

/// Every probe has at least this payload, so that a byte counter can tell it from LLDP or ARP.
pub(super) const MIN_PAYLOAD: usize = 200;
/// The lengths of the small frames, such as LLDP and ARP, that even an idle port sends.
const SMALL_FRAME: RangeInclusive<i128> = 42..=60;
/// Some switches count the frame check sequence of each frame too.
const FRAME_CHECK_BYTES: i128 = 4;

/// The shortest and the longest time for which ports are watched, with no probe in flight, to see
/// whether they carry real traffic.
pub(crate) const IDLE_WATCH: RangeInclusive<Duration> =
    Duration::from_millis(30)..=Duration::from_secs(1);

/// The payload length of the probe with this index in a plan.
///
/// The lengths differ, so that the byte counters show it if two probes swap their output ports.
pub(crate) fn payload_length(index: usize) -> usize {
    // Both are prime, so any 509 consecutive probes have different lengths.
    const LENGTHS: usize = 509;
    const STEP: usize = 131;
    MIN_PAYLOAD + index * STEP % LENGTHS
}

/// How far a switch's counters rose between two readings.
#[derive(Clone, Debug, Default)]
pub(crate) struct CounterRises {
    /// The packets that each rule took, by the rule's id. `None` if it has no working counter.
    pub rules: Vec<Option<u64>>,
    /// What each edge port transmitted. A port with no working counter is left out.
    pub ports: BTreeMap<PortNo, Counter>,
}

impl CounterRises {
    pub fn of_rule(&self, id: RuleId) -> Option<u64> {
        self.rules[id.index()]
    }

    /// The ports that sent more than small frames. If no probe was sent between the two readings,
    /// these are the ports that carry real traffic.
    pub fn busy_ports(&self) -> BTreeSet<PortNo> {
        let mut busy = BTreeSet::new();
        for (&port, &rise) in &self.ports {
            if PortCount::compare(rise, Counter::default()) != PortCount::AsExpected {
                busy.insert(port);
            }
        }
        busy
    }
}

/// What some probes should add to a switch's counters.
#[derive(Default)]
pub(crate) struct ExpectedCounts {
    rules: BTreeMap<RuleId, u64>,
    ports: BTreeMap<PortNo, Counter>,
}

impl ExpectedCounts {
    /// Adds one probe that takes this trace and has a payload of this length.
    pub fn add(&mut self, observer: Observer, trace: &Trace, payload: usize) {
        for id in trace.rules() {
            *self.rules.entry(id).or_default() += 1;
        }
        for copy in &trace.emissions {
            if observer.is_edge(copy.port) {
                let counter = self.ports.entry(copy.port).or_default();
                counter.packets += 1;
                counter.bytes += frame::length(&copy.header, payload) as u64;
            }
        }
    }

    /// Whether any rule's counter should rise.
    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }
}

/// The counters that did not rise as expected.
///
/// A rule that counted too much is not listed, since real traffic may meet any rule.
#[derive(Debug, Default)]
pub(crate) struct CounterAudit {
    /// The rules that counted too few packets.
    pub short_rules: BTreeSet<RuleId>,
    /// The ports that transmitted too little.
    pub short_ports: BTreeSet<PortNo>,
    /// The ports that transmitted too much, either because a probe leaked or from real traffic.
    pub surplus_ports: BTreeSet<PortNo>,
    /// Whether some rule or port that should have counted a probe has no working counter.
    lacks_counters: bool,
}

impl CounterAudit {
    pub fn of(rises: &CounterRises, expected: &ExpectedCounts) -> CounterAudit {
        let mut audit = CounterAudit::default();
        for (&id, &packets) in &expected.rules {
            match rises.of_rule(id) {
                Some(rise) if rise < packets => {
                    audit.short_rules.insert(id);
                }
                Some(_) => {}
                None => audit.lacks_counters = true,
            }
        }
        for (&port, &rise) in &rises.ports {
            let probes = expected.ports.get(&port).copied();
            match PortCount::compare(rise, probes.unwrap_or_default()) {
                PortCount::Short if probes.is_some() => {
                    audit.short_ports.insert(port);
                }
                PortCount::Surplus => {
                    audit.surplus_ports.insert(port);
                }
                PortCount::Short | PortCount::AsExpected => {}
            }
        }
        audit.lacks_counters |= expected
            .ports
            .keys()
            .any(|port| !rises.ports.contains_key(port));
        audit
    }

    /// Whether every rule and port is known to have counted at least its probes.
    pub fn shows_every_probe(&self) -> bool {
        self.short_rules.is_empty() && self.short_ports.is_empty() && !self.lacks_counters
    }

    /// Whether a rule or a port on this trace counted too little.
    pub(super) fn is_short_on(&self, trace: &Trace) -> bool {
        let mut ports = trace.emissions.iter().map(|copy| copy.port);
        trace.rules().any(|id| self.short_rules.contains(&id))
            || ports.any(|port| self.short_ports.contains(&port))
    }

    /// Accepts the surplus of these ports as real traffic.
    pub fn allow_surplus_on(&mut self, busy_ports: &BTreeSet<PortNo>) {
        self.surplus_ports.retain(|port| !busy_ports.contains(port));
    }

    /// Accepts the ports whose counts are right under `other`, which expected something else of
    /// the same probes.
    pub(super) fn allow_ports_that_pass(&mut self, other: &CounterAudit) {
        let failing = &other.short_ports | &other.surplus_ports;
        self.short_ports.retain(|port| failing.contains(port));
        self.surplus_ports.retain(|port| failing.contains(port));
    }
}

/// How a port's transmit counter compares with what the probes should have added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PortCount {
    /// Any difference is explained by frames that are too small to be probes.
    AsExpected,
    Short,
    Surplus,
}

impl PortCount {
    fn compare(counted: Counter, expected: Counter) -> PortCount {
        let extra_packets = i128::from(counted.packets) - i128::from(expected.packets);
        let extra_bytes = i128::from(counted.bytes) - i128::from(expected.bytes);
        if extra_packets < 0 || extra_bytes < extra_packets * SMALL_FRAME.start() {
            return PortCount::Short;
        }
        let bytes_if_small = extra_packets * SMALL_FRAME.end();
        // One of the extra frames may be larger, as long as it is too small to be a probe.
        let tolerance = if extra_packets > 0 {
            MIN_PAYLOAD as i128 - SMALL_FRAME.end()
        } else {
            0
        };
        let frame_check_bytes = FRAME_CHECK_BYTES * i128::from(counted.packets);
        if extra_bytes <= bytes_if_small + tolerance
            || extra_bytes == bytes_if_small + frame_check_bytes
        {
            PortCount::AsExpected
        } else {
            PortCount::Surplus
        }
    }
}

#[cfg(test)]
mod tests {
    use super::PortCount::{AsExpected, Short, Surplus};
    use super::*;

    #[test]
    fn small_frames_neither_hide_a_probe_nor_pass_for_one() {
        let expected = Counter {
            packets: 2,
            bytes: 1000,
        };
        let cases = [
            ("exact", 2, 1000, AsExpected),
            ("with frame check sequences", 2, 1008, AsExpected),
            ("with 30 LLDP frames", 32, 2800, AsExpected),
            ("an LLDP frame in place of a probe", 2, 560, Short),
            ("a shorter probe in place of another", 2, 990, Short),
            ("a longer probe in place of another", 2, 1010, Surplus),
            ("a leak among 30 LLDP frames", 33, 3042, Surplus),
        ];
        for (case, packets, bytes, result) in cases {
            let counted = Counter { packets, bytes };
            assert_eq!(PortCount::compare(counted, expected), result, "{case}");
        }
    }
}
