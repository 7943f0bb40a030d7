//! What a sweep hands to `report`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::runtime::CatchRuleCounts;
use crate::analysis::Loop;
use crate::diagnose::{BehaviourEvidence, Diagnosis, LinkFault};
use crate::error::Error;
use crate::model::{Dpid, Endpoint, Network};
use crate::plan::Method;

/// All that a sweep learned.
#[derive(Debug, Default)]
pub(crate) struct SweepResult {
    pub network: Network,
    pub switches: BTreeMap<Dpid, Diagnosis>,
    /// The ways in which switches were seen to differ from the model.
    pub differences: Vec<(Dpid, BehaviourEvidence)>,
    /// The links that lose frames, by the port that the frames leave from.
    pub faulty_links: BTreeMap<Endpoint, LinkFault>,
    /// The ports whose links were shown to work in the direction away from them.
    pub working_links: BTreeSet<Endpoint>,
    /// For each packet of `Prior::retests`, whether it was sent and passed.
    pub retests_passed: Vec<bool>,
    /// Whether the tables of every switch were read, including those that were not probed.
    pub has_all_tables: bool,
    /// Whether all tables were read, and the search for loops in them ran to its end.
    pub has_all_loops: bool,
    /// The id of ofprobe's connection to each probed switch.
    pub controller_ids: BTreeMap<Dpid, u16>,
    /// The loops in the tables. With each, whether probes confirmed it, if they could tell.
    pub loops: Vec<(Loop, Option<bool>)>,
    pub method: Method,
    /// The number of probes that were planned.
    pub probes: usize,
    /// The planned probes, plus extra ones: for a path's last switch, loops, retests and bisection.
    pub sent: usize,
    /// The most catch rules that were installed at one time.
    pub catch_rules: CatchRuleCounts,
    /// Remarks for the user.
    pub notes: Vec<String>,
    /// The names of the switches whose part in the sweep was not finished, each with the cause.
    pub unfinished: Vec<(String, Error)>,
    /// Whether the whole sweep was stopped early, so that this is only what it had learned by then.
    pub is_cut_short: bool,
    pub phases: PhaseTimes,
}

/// The time that a sweep spent on each kind of work.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PhaseTimes {
    /// Reading tables.
    pub fetch: Duration,
    pub plan: Duration,
    /// Installing temporary rules, and finding and testing links.
    pub install: Duration,
    pub probe: Duration,
}
