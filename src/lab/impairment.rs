//! What an overloaded switch does to its control channel: it loses frames, limits the rate of
//! packet-ins, and updates its counters late.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::multipart::{FLOW_COUNTS, HEAD_BYTES, Part};
use crate::model::RuleKey;
use crate::openflow::{self, Head, kind, multipart};

const PORT_ENTRY_BYTES: usize = 112;
/// Where a port entry holds its packet and byte counts.
const PORT_COUNTS: Range<usize> = 8..40;
/// The token bucket holds this many seconds' worth of packet-ins, as Open vSwitch's own does.
const BURST_SECONDS: f64 = 0.25;

#[derive(Default)]
pub(super) struct Impairment {
    /// The percentage of packet-outs, and of packet-ins, that are lost.
    pub loss_percent: u8,
    pub rate_limit: Option<RateLimit>,
    pub counter_lag: Option<CounterLag>,
}

impl Impairment {
    /// Impairs a message in either direction. Returns `None` if the message is lost.
    pub fn apply(&mut self, head: Head, mut message: Vec<u8>) -> Option<Vec<u8>> {
        let carries_frame = head.kind == kind::PACKET_IN || head.kind == kind::PACKET_OUT;
        if carries_frame && rand::random_ratio(self.loss_percent.into(), 100) {
            return None;
        }
        if head.kind == kind::PACKET_IN
            && let Some(limit) = &mut self.rate_limit
            && !limit.take_token()
        {
            return None;
        }
        if head.version == openflow::VERSION
            && head.kind == kind::MULTIPART_REPLY
            && let Some(lag) = &mut self.counter_lag
        {
            lag.rewrite_reply(&mut message);
        }
        Some(message)
    }
}

/// A token bucket for packet-ins.
pub(super) struct RateLimit {
    per_second: f64,
    tokens: f64,
    last_refill: Instant,
}

impl RateLimit {
    pub fn new(per_second: u32) -> RateLimit {
        RateLimit {
            per_second: per_second.into(),
            tokens: 0.0,
            last_refill: Instant::now(),
        }
    }

    /// Takes one token, and returns whether there was one.
    fn take_token(&mut self) -> bool {
        let now = Instant::now();
        let earned = (now - self.last_refill).as_secs_f64() * self.per_second;
        let capacity = 1.0 + self.per_second * BURST_SECONDS;
        self.last_refill = now;
        self.tokens = (self.tokens + earned).min(capacity);
        if self.tokens < 1.0 {
            return false;
        }
        self.tokens -= 1.0;
        true
    }
}

/// Imitates counters that are read from the hardware only once in each period.
pub(super) struct CounterLag {
    period: Duration,
    started: Instant,
    readings: HashMap<CounterOwner, Reading>,
}

#[derive(PartialEq, Eq, Hash)]
enum CounterOwner {
    Rule(RuleKey),
    /// The port's number, as it is on the wire.
    Port([u8; 4]),
}

struct Reading {
    /// The number of the period in which the counts were read.
    period: u128,
    counts: Vec<u8>,
}

impl CounterLag {
    pub fn new(period: Duration) -> CounterLag {
        CounterLag {
            period: period.max(Duration::from_millis(1)),
            started: Instant::now(),
            readings: HashMap::new(),
        }
    }

    /// Puts old counts in a reply about flows or ports. Stops at anything else.
    fn rewrite_reply(&mut self, message: &mut [u8]) -> Option<()> {
        let kind = Part::of(message)?.kind;
        let mut body = message.get_mut(HEAD_BYTES..)?;
        while !body.is_empty() {
            let entry_bytes = match kind {
                multipart::FLOW => self.rewrite_flow_entry(body)?,
                multipart::PORT_STATS => self.rewrite_port_entry(body)?,
                _ => return None,
            };
            body = body.get_mut(entry_bytes..)?;
        }
        Some(())
    }

    /// Rewrites the flow entry at the start of `body`, and returns its length.
    fn rewrite_flow_entry(&mut self, body: &mut [u8]) -> Option<usize> {
        let (rule, entry) = openflow::flow_entry(&mut &*body).ok()?;
        let length = entry.len();
        self.use_old_counts(CounterOwner::Rule(rule.key), body.get_mut(FLOW_COUNTS)?);
        Some(length)
    }

    /// Rewrites the port entry at the start of `body`, and returns its length.
    fn rewrite_port_entry(&mut self, body: &mut [u8]) -> Option<usize> {
        let port = CounterOwner::Port(*body.first_chunk()?);
        self.use_old_counts(port, body.get_mut(PORT_COUNTS)?);
        Some(PORT_ENTRY_BYTES)
    }

    /// Replaces `counts` with the first counts that were seen in the present period.
    fn use_old_counts(&mut self, owner: CounterOwner, counts: &mut [u8]) {
        let period = self.started.elapsed().as_nanos() / self.period.as_nanos();
        match self.readings.get(&owner) {
            Some(reading) if reading.period == period => counts.copy_from_slice(&reading.counts),
            _ => {
                let counts = counts.to_vec();
                self.readings.insert(owner, Reading { period, counts });
            }
        }
    }
}
