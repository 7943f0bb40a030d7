//! What an overloaded switch does to its control channel: it loses frames, limits the rate of
//! packet-ins, and updates its counters late.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::multipart::Part;
use crate::model::RuleKey;
use crate::openflow::{Head, Version, kind, multipart};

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
    pub fn apply(&mut self, head: Head, message: Vec<u8>) -> Option<Vec<u8>> {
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
        Some(message)
    }

    /// Returns a reply with old counts in place of the present ones, if counters lag.
    pub fn delay_counts(&mut self, reply: &Part) -> Option<Vec<u8>> {
        self.counter_lag.as_mut()?.rewrite_reply(reply)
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
    /// If counters are read one after another, this gives each its place in the period.
    stagger: Option<RandomState>,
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
    pub fn new(period: Duration, is_staggered: bool) -> CounterLag {
        CounterLag {
            period: period.max(Duration::from_millis(1)),
            stagger: is_staggered.then(RandomState::new),
            started: Instant::now(),
            readings: HashMap::new(),
        }
    }

    /// Puts old counts in a reply about flows, or in one of OpenFlow 1.3 about ports.
    fn rewrite_reply(&mut self, reply: &Part) -> Option<Vec<u8>> {
        let mut entries = Vec::new();
        if let Some(format) = reply.dump_format() {
            for mut entry in format.entries(reply.body).ok()? {
                self.use_old_counts(
                    CounterOwner::Rule(entry.rule.key),
                    &mut entry.bytes[entry.counts],
                );
                entries.push(entry.bytes);
            }
        } else if reply.kind == multipart::PORT_STATS && reply.version == Version::V13 {
            for entry in reply.body.chunks(PORT_ENTRY_BYTES) {
                let mut entry = entry.to_vec();
                let port = CounterOwner::Port(*entry.first_chunk()?);
                self.use_old_counts(port, entry.get_mut(PORT_COUNTS)?);
                entries.push(entry);
            }
        } else {
            return None;
        }
        Some(reply.with_entries(&entries))
    }

    /// Replaces `counts` with the first counts that were seen in the present period.
    fn use_old_counts(&mut self, owner: CounterOwner, counts: &mut [u8]) {
        let offset = self
            .stagger
            .as_ref()
            .map_or(0, |hasher| hasher.hash_one(&owner));
        let period =
            (self.started.elapsed().as_nanos() + u128::from(offset)) / self.period.as_nanos();
        match self.readings.get(&owner) {
            Some(reading) if reading.period == period && reading.counts.len() == counts.len() => {
                counts.copy_from_slice(&reading.counts)
            }
            _ => {
                let counts = counts.to_vec();
                self.readings.insert(owner, Reading { period, counts });
            }
        }
    }
}
