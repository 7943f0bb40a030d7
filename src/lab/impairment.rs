//! What a switch under strain does to its control channel: it loses probes, rations packet-ins, and counts late.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::fake_stats::Part;
use crate::openflow::{self, Head, kind, multipart};

/// Where a flow entry, and a port's, keep their counts.
const FLOW_COUNTS: Range<usize> = 32..48;
const PORT_COUNTS: Range<usize> = 8..40;
const PORT_ENTRY: usize = 112;

#[derive(Default)]
pub(super) struct Strain {
    /// The percentage of packet-outs, and of packet-ins, that are lost.
    pub loss: u8,
    pub ration: Option<Ration>,
    pub lag: Option<Lag>,
}

/// A token bucket that holds a quarter of a second's worth, as Open vSwitch's own does.
pub(super) struct Ration {
    rate: f64,
    tokens: f64,
    filled: Instant,
}

impl Ration {
    pub fn of(rate: u32) -> Ration {
        Ration {
            rate: rate.into(),
            tokens: 0.0,
            filled: Instant::now(),
        }
    }

    fn allows(&mut self) -> bool {
        let earned = std::mem::replace(&mut self.filled, Instant::now())
            .elapsed()
            .as_secs_f64()
            * self.rate;
        self.tokens = (self.tokens + earned).min(1.0 + self.rate / 4.0);
        let is_allowed = self.tokens >= 1.0;
        self.tokens -= f64::from(is_allowed);
        is_allowed
    }
}

/// Counters that are read from the hardware once a period.
pub(super) struct Lag {
    period: Duration,
    since: Instant,
    /// For each rule or port: the period in which it was read, and its counts then.
    shown: HashMap<String, (u128, Vec<u8>)>,
}

impl Lag {
    pub fn of(period: Duration) -> Lag {
        Lag {
            period: period.max(Duration::from_millis(1)),
            since: Instant::now(),
            shown: HashMap::new(),
        }
    }

    fn delay(&mut self, name: String, counts: &mut [u8]) {
        let now = self.since.elapsed().as_nanos() / self.period.as_nanos();
        let (period, shown) = self
            .shown
            .entry(name)
            .or_insert_with(|| (now, counts.to_vec()));
        if std::mem::replace(period, now) != now {
            shown.copy_from_slice(counts);
        }
        counts.copy_from_slice(shown);
    }

    fn delay_all(&mut self, message: &mut [u8]) -> Option<()> {
        let (kind, length) = Part::of(message).map(|part| (part.kind, part.body.len()))?;
        let mut body = message
            .rchunks_mut(length.max(1))
            .next()
            .filter(|_| length > 0)?;
        while !body.is_empty() {
            let (name, size, counts) = match kind {
                multipart::FLOW => {
                    let (rule, entry) = openflow::flow_entry(&mut &*body).ok()?;
                    (format!("{:?}", rule.key), entry.len(), FLOW_COUNTS)
                }
                multipart::PORT_STATS => (format!("{:?}", body.get(..4)?), PORT_ENTRY, PORT_COUNTS),
                _ => return None,
            };
            let entry;
            (entry, body) = body.split_at_mut_checked(size)?;
            self.delay(name, entry.get_mut(counts)?);
        }
        Some(())
    }
}

impl Strain {
    /// What is left of a message on its way, in either direction.
    pub fn pass(&mut self, head: Head, mut message: Vec<u8>) -> Vec<u8> {
        let is_frame = head.kind == kind::PACKET_IN || head.kind == kind::PACKET_OUT;
        let is_lost = is_frame && rand::random_ratio(self.loss.into(), 100)
            || head.kind == kind::PACKET_IN
                && self.ration.as_mut().is_some_and(|ration| !ration.allows());
        if let Some(lag) = self
            .lag
            .as_mut()
            .filter(|_| (head.version, head.kind) == (openflow::VERSION, kind::MULTIPART_REPLY))
        {
            lag.delay_all(&mut message);
        }
        if is_lost { Vec::new() } else { message }
    }
}
