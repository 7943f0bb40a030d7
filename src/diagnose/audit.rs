//! Sifts a batch of probes, each sent once, into sound, suspect and undecided.

use std::collections::BTreeSet;

use super::{ExpectedCounts, Observation, Observer, ProbeSend, same_exits};
use crate::forward::Trace;
use crate::model::PortNo;
use crate::openflow::Counter;

/// Probes are at least this long, so that in a byte counter one stands out from LLDP and ARP.
pub(crate) const MIN_PAYLOAD: usize = 200;

/// How a port's transmit counter compares with what was expected of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CounterCheck {
    /// Equal, but for frames too small to be probes.
    Fits,
    Short,
    Surplus,
}

impl CounterCheck {
    pub fn of(counted: Counter, expected: Counter) -> CounterCheck {
        const SMALL_FRAME: std::ops::RangeInclusive<i128> = 42..=60;
        const FRAME_CHECK_BYTES: i128 = 4;
        let packets = i128::from(counted.packets) - i128::from(expected.packets);
        let bytes = i128::from(counted.bytes) - i128::from(expected.bytes);
        let slack = if packets > 0 {
            MIN_PAYLOAD as i128 - SMALL_FRAME.end()
        } else {
            0
        };
        let background = packets * SMALL_FRAME.start()..=packets * SMALL_FRAME.end() + slack;
        if packets < 0 || bytes < *background.start() {
            CounterCheck::Short
        } else if background.contains(&bytes)
            || bytes
                == packets * SMALL_FRAME.end() + FRAME_CHECK_BYTES * i128::from(counted.packets)
        {
            CounterCheck::Fits
        } else {
            CounterCheck::Surplus
        }
    }
}

/// Shots by their place in the batch.
#[derive(Debug, Default)]
pub(crate) struct Audit {
    pub sound: Vec<usize>,
    pub suspect: Vec<usize>,
    /// They share a counter that is off, so they must be sent again in smaller batches.
    pub undecided: Vec<usize>,
    /// Some port sent more than it should have: a leak, or else real traffic.
    pub has_surplus: bool,
}

/// A surplus on a `busy` port is taken for real traffic.
pub(crate) fn audit(
    observer: Observer,
    sends: &[ProbeSend],
    outcome: &Observation,
    busy: &BTreeSet<PortNo>,
) -> Audit {
    let moved = |trace: &Trace| {
        let mut edges = trace
            .emissions
            .iter()
            .filter_map(|copy| outcome.ports.get(&copy.port));
        trace.rules().all(|id| outcome.rules[id.index()] != Some(0))
            && edges.all(|counter| counter.packets > 0)
    };
    let taken: Vec<Option<&Trace>> = sends
        .iter()
        .zip(&outcome.catches)
        .map(|(send, caught)| {
            send.probe
                .expected
                .iter()
                .find(|trace| same_exits(&observer.catches(trace), caught) && moved(trace))
        })
        .collect();
    let of_plausible = ExpectedCounts::of(
        observer,
        sends
            .iter()
            .zip(&taken)
            .filter_map(|(send, trace)| Some(((*trace)?, send.payload))),
    );
    // A suspect whose catch was merely lost has still moved the counters.
    let of_all = taken.iter().any(Option::is_none).then(|| {
        ExpectedCounts::of(
            observer,
            sends
                .iter()
                .zip(&taken)
                .map(|(send, trace)| (trace.unwrap_or(send.probe.trace()), send.payload)),
        )
    });
    let residual = |port: PortNo| {
        let against = |tally: &ExpectedCounts| {
            CounterCheck::of(
                outcome.ports[&port],
                tally.ports.get(&port).copied().unwrap_or_default(),
            )
        };
        of_all
            .as_ref()
            .map(against)
            .filter(|&residual| residual == CounterCheck::Fits)
            .unwrap_or_else(|| against(&of_plausible))
    };
    let ports = |wanted| {
        outcome
            .ports
            .keys()
            .copied()
            .filter(move |&port| residual(port) == wanted)
    };
    let short_ports: BTreeSet<PortNo> = ports(CounterCheck::Short).collect();
    let mut audit = Audit {
        has_surplus: ports(CounterCheck::Surplus).any(|port| !busy.contains(&port)),
        ..Audit::default()
    };
    for (at, trace) in taken.into_iter().enumerate() {
        let is_short = |trace: &Trace| {
            trace.rules().any(|id| {
                outcome.rules[id.index()].is_some_and(|rise| rise < of_plausible.rules[&id])
            }) || trace
                .emissions
                .iter()
                .any(|copy| short_ports.contains(&copy.port))
        };
        match trace {
            None => audit.suspect.push(at),
            Some(trace) if audit.has_surplus || is_short(trace) => audit.undecided.push(at),
            Some(_) => audit.sound.push(at),
        }
    }
    audit
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_frames_neither_hide_a_probe_nor_pass_for_one() {
        let expected = Counter {
            packets: 2,
            bytes: 1000,
        };
        let cases = [
            ("exact", 2, 1000, CounterCheck::Fits),
            ("with frame check sequences", 2, 1008, CounterCheck::Fits),
            ("with 30 LLDP frames", 32, 2800, CounterCheck::Fits),
            (
                "an LLDP frame in place of a probe",
                2,
                560,
                CounterCheck::Short,
            ),
            (
                "a shorter probe in place of another",
                2,
                990,
                CounterCheck::Short,
            ),
            (
                "a longer probe in place of another",
                2,
                1010,
                CounterCheck::Surplus,
            ),
            (
                "a leak among 30 LLDP frames",
                33,
                3042,
                CounterCheck::Surplus,
            ),
        ];
        for (case, packets, bytes, residual) in cases {
            assert_eq!(
                CounterCheck::of(Counter { packets, bytes }, expected),
                residual,
                "{case}"
            );
        }
    }
}
