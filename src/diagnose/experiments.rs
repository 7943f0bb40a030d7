//! Everything that the diagnosis can ask of a switch.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{ChangedRules, CounterRises, LinkFault, OutputCopy};
use crate::error::Result;
use crate::model::{PortNo, Rule, RuleId};
use crate::openflow::MeterCounter;
use crate::plan::{MarkerField, Probe, SkipReason, SwitchPlan};

/// One sending of a probe.
#[derive(Clone, Copy)]
pub(crate) struct ProbeSend<'a> {
    pub probe: &'a Probe,
    /// The length of the frame's payload.
    pub payload: usize,
}

/// What was seen when some probes were sent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Observation {
    /// For each send, the copies that were caught.
    pub catches: Vec<Vec<OutputCopy>>,
    /// How far the counters rose since they were last read.
    pub rises: CounterRises,
    /// Whether every sentinel and catch test came back at the first try. If not, frames are being
    /// lost, and a copy that was not caught may still have been sent.
    pub flush_had_no_loss: bool,
    /// How long the sending and the reading of the counters took.
    pub duration: Duration,
}

/// Whether a test rule took a probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TestRuleResult {
    Taken,
    NotTaken,
    /// No copy came from the test rule, but frames were being lost.
    Unknown,
}

/// Carries out experiments on one switch, and reports what it saw. It judges nothing.
///
/// An error means that the switch can no longer be probed, and ends the diagnosis.
pub(crate) trait Experiments {
    /// Sends probes, and then reads the counters. When it returns, no copy is still in flight, and
    /// the counters have had time to count the probes.
    async fn observe(&mut self, sends: &[ProbeSend<'_>]) -> Result<Observation>;

    /// Returns how far the counters rose since they were last read. Every reading of the counters
    /// also updates [`Experiments::changed_rules`].
    async fn read_counters(&mut self) -> Result<CounterRises>;

    /// Adds catch rules for the switch's marker in this field on the neighbours. They are a
    /// fallback, in case a fault overwrites a probe's own marker.
    async fn add_catch_rules(&mut self, marker_field: MarkerField) -> Result<()>;

    /// Installs temporary rules for one test. Returns false if the switch refuses any of them, and
    /// then leaves no test rule installed.
    async fn install_test_rules(&mut self, rules: Vec<Rule>) -> Result<bool>;

    async fn remove_test_rules(&mut self) -> Result<()>;

    /// Sends probes, and says whether a test rule returned any of them. It reads no counters.
    async fn send_to_test_rule(&mut self, sends: &[ProbeSend<'_>]) -> Result<TestRuleResult>;

    /// Measures the loss on the links of these ports, which updates [`Experiments::link_fault`].
    async fn measure_link_loss(&mut self, ports: &BTreeSet<PortNo>) -> Result<()>;

    /// Reads the counters of each meter, by its id.
    async fn meter_counters(&mut self) -> Result<BTreeMap<u32, MeterCounter>>;

    /// Reads the groups and the ports again, and compares them with those that were planned for.
    async fn groups_or_ports_have_changed(&mut self) -> Result<bool>;

    /// Plans new probes for `rules` that meet none of the `avoided` rules. Planning can take long,
    /// so the implementation chooses the thread for it.
    async fn plan_avoiding(
        &mut self,
        rules: Vec<RuleId>,
        avoided: BTreeSet<RuleId>,
    ) -> Result<SwitchPlan>;

    async fn wait(&mut self, duration: Duration);

    fn changed_rules(&self) -> &ChangedRules;

    /// Whether this rule's counter counts probes, as far as is known.
    fn counts_rule(&self, id: RuleId) -> bool;

    /// Whether this edge port counts what it transmits, as far as is known.
    fn counts_port(&self, port: PortNo) -> bool;

    /// The loss that has been measured on the link from this port, if the link is faulty.
    fn link_fault(&self, port: PortNo) -> Option<LinkFault>;

    /// Whether a probe can be made to enter the switch by this port.
    fn can_enter_by(&self, port: PortNo) -> bool;

    /// Why no probe may leave by this port any more, if none may.
    fn why_closed(&self, port: PortNo) -> Option<SkipReason>;
}
