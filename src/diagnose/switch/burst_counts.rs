//! How one counter rose in each burst of a burst test.
//!
//! Real traffic can raise a counter, but it cannot raise it by exactly the size of each burst, and
//! it cannot hold it back. So only two observations are evidence: a rise that exactly follows the
//! bursts, and a rise that is too small.

/// A counter that lacks up to this many probes, and is otherwise exact, points to lost packet-outs.
const MAX_LOST_PROBES: u64 = 2;
/// A counter confirms a trace if it rose far enough in this many bursts.
const BURSTS_TO_CONFIRM: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct BurstCount {
    /// The number of probes in the burst.
    pub sent: u64,
    /// How far the counter rose.
    pub rise: u64,
}

pub(super) struct BurstCounts(pub Vec<BurstCount>);

impl BurstCounts {
    fn with_probes(&self) -> impl Iterator<Item = &BurstCount> {
        self.0.iter().filter(|burst| burst.sent > 0)
    }

    /// How many times each probe was counted, if that number explains every burst exactly.
    pub fn exact_count_per_probe(&self) -> Option<u64> {
        let first = self.with_probes().next()?;
        let per_probe = first.rise / first.sent;
        let is_exact = self
            .0
            .iter()
            .all(|burst| burst.rise == per_probe * burst.sent);
        is_exact.then_some(per_probe)
    }

    /// Whether the counter would follow the bursts exactly if one or two probes had not been lost.
    pub fn suggests_lost_probes(&self) -> bool {
        let mut sent = 0;
        let mut rise = 0u64;
        for burst in &self.0 {
            sent += burst.sent;
            rise = rise.saturating_add(burst.rise);
        }
        let per_probe = rise.div_ceil(sent.max(1));
        let lacking = per_probe.saturating_mul(sent) - rise;
        let has_surplus = self
            .0
            .iter()
            .any(|burst| burst.rise > per_probe.saturating_mul(burst.sent));
        !has_surplus && lacking > 0 && lacking <= MAX_LOST_PROBES.saturating_mul(per_probe)
    }

    /// Whether every burst fell short of `per_probe` counts a probe, by more than half a count a
    /// probe. An occasional lost probe cannot explain that.
    pub fn falls_short_of(&self, per_probe: u64) -> bool {
        self.with_probes()
            .all(|burst| burst.rise.saturating_mul(2) < (2 * per_probe - 1) * burst.sent)
    }

    /// Whether enough bursts raised the counter by at least `per_probe` counts a probe.
    pub fn reaches(&self, per_probe: u64) -> bool {
        let high_enough = self
            .with_probes()
            .filter(|burst| burst.rise >= per_probe * burst.sent);
        high_enough.count() >= BURSTS_TO_CONFIRM
    }
}
