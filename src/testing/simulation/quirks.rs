//! How the simulated switches differ from ideal ones.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quirks {
    /// The time between two updates of the counters that a switch reports.
    pub counter_period: Duration,
    pub no_rule_counters: bool,
    /// Of two matching rules with one priority, the older wins. Otherwise the newer does.
    pub oldest_wins_ties: bool,
    /// The share of packet-outs, and of packet-ins, that are lost.
    pub control_loss: f64,
    /// Real traffic raises every counter.
    pub real_traffic: bool,
    /// Frames that come in over a link wait in a queue, and each takes this long.
    pub time_per_frame: Duration,
}
