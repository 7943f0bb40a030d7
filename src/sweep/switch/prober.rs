//! The [`Experiments`] trait for a live switch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::Counters;
use super::miss_guard;
use super::sender::{ProbeSender, Sent};
use crate::diagnose::{
    ChangedRules, CounterRises, Diagnoser, ExpectedCounts, Experiments, LinkFault, Observation,
    Observer, OutputCopy, ProbeSend, TestRuleResult,
};
use crate::error::Result;
use crate::header::frame;
use crate::model::{
    Action, Dpid, Endpoint, GroupKind, Port, PortNo, Priority, Rule, RuleId, Switch,
};
use crate::openflow::MeterCounter;
use crate::plan::{MarkerField, Planner, Probe, SkipReason, SwitchPlan};
use crate::sweep::plan_input::PlanInput;
use crate::sweep::runtime::{Catch, InstallError, Role, RunResources};
use crate::sweep::{Progress, links, run_blocking};

/// How long Open vSwitch's flow cache may go on as if a test rule had not been added or removed.
const CACHE_LAG: Duration = Duration::from_millis(60);

pub(in crate::sweep) struct SwitchProber<'a> {
    resources: &'a RunResources,
    input: &'a Arc<PlanInput>,
    switch: &'a Switch,
    observer: Observer<'a>,
    sender: ProbeSender<'a>,
    counters: Counters<'a>,
    has_miss_rule_to_controller: bool,
    progress: Option<&'a Progress>,
    /// The planned probes that are still to be sent. Later sends are not shown as progress.
    unsent_probes: usize,
}

impl<'a> SwitchProber<'a> {
    /// Installs the switch's sentinel rule and miss guard, and reads its counters for the first
    /// time.
    pub async fn start(
        resources: &'a RunResources,
        input: &'a Arc<PlanInput>,
        dpid: Dpid,
    ) -> Result<SwitchProber<'a>> {
        let switch = &input.network.switches[&dpid];
        let observer = Observer {
            network: &input.network,
            dpid,
            controller_id: resources.session.controller_id(dpid),
        };
        let ((), counters) = tokio::try_join!(
            resources.install_sentinel_rule(dpid),
            Counters::start(resources, observer, switch)
        )?;
        miss_guard::install(resources, input.context(), switch).await?;
        Ok(SwitchProber {
            resources,
            input,
            switch,
            observer,
            sender: ProbeSender::new(resources, input.context(), observer),
            counters,
            has_miss_rule_to_controller: switch
                .rules()
                .iter()
                .any(|rule| rule.key.priority == Priority::LOWEST && rule.sends_to_controller()),
            progress: None,
            unsent_probes: 0,
        })
    }

    /// Installs the catch rules for a plan, and arranges for its probes to be shown as progress.
    pub async fn prepare_for(&mut self, plan: &SwitchPlan, progress: &'a Progress) -> Result<()> {
        self.progress = Some(progress);
        self.unsent_probes = plan.probes.len();
        self.sender.add_catch_rules(plan.marker_fields()).await
    }

    pub fn into_diagnoser(self) -> Diagnoser<'a, SwitchProber<'a>> {
        Diagnoser::new(self.input.context(), self.observer, self)
    }

    fn end(&self, port: PortNo) -> Endpoint {
        Endpoint {
            dpid: self.switch.dpid,
            port,
        }
    }

    async fn send(&mut self, sends: &[ProbeSend<'_>]) -> Result<Sent> {
        let sending = self.sender.send(sends, |count| {
            let planned = count.min(self.unsent_probes);
            self.unsent_probes -= planned;
            if let Some(progress) = self.progress {
                progress.advance(planned);
            }
        });
        let sent = sending.await?;
        if let Some(exit) = sent.sent_from {
            self.counters.note_probes_from(exit);
        }
        if sends.iter().any(|send| send.probe.recirculates()) {
            self.counters.note_recirculation();
        }
        Ok(sent)
    }

    /// The copy that a packet-in stands for. `None` if the packet-in is to be ignored.
    fn copy_of(&self, probe: &Probe, catch: &Catch) -> Option<OutputCopy> {
        let is_from_own_tables =
            catch.dpid == self.switch.dpid && catch.role() != Some(Role::Catch);
        let port = if is_from_own_tables {
            // Some switches send every table miss to the controller, with no rule to say so. Others
            // report the copies from a rule in the same way.
            let is_expected = probe
                .possible_copies()
                .any(|copy| copy.port == PortNo::CONTROLLER);
            if catch.packet.unmatched && !is_expected && !self.has_miss_rule_to_controller {
                return None;
            }
            PortNo::CONTROLLER
        } else {
            let exit = self.input.network.origin(catch.entry())?;
            // Switches differ on whether a flood includes a port that is down.
            if exit.dpid != self.switch.dpid || !self.switch.is_up(exit.port) {
                return None;
            }
            exit.port
        };
        let header = Some(frame::parse(&catch.packet.frame));
        Some(OutputCopy { port, header })
    }

    /// Waits until a change of the test rules holds for every probe.
    ///
    /// A barrier is enough for a packet-out. But a frame that comes over a link, or that Open
    /// vSwitch recirculates, meets the flow cache, and no barrier waits for that to be updated.
    async fn wait_for_flow_cache(&self) {
        let network = &self.input.network;
        let mut neighbours = network.links_of(self.switch.dpid);
        let has_tap = neighbours.any(|(_, far)| network.is_tap(far.dpid));
        if self.input.options.by_neighbour || has_tap || may_recirculate(self.switch) {
            tokio::time::sleep(CACHE_LAG).await;
        }
    }
}

fn may_recirculate(switch: &Switch) -> bool {
    switch
        .groups
        .values()
        .any(|group| group.kind == GroupKind::Select)
        || switch
            .actions()
            .any(|action| matches!(action, Action::PopMpls(_)))
}

impl Experiments for SwitchProber<'_> {
    async fn observe(&mut self, sends: &[ProbeSend<'_>]) -> Result<Observation> {
        let started = Instant::now();
        let sent = self.send(sends).await?;
        let mut expected = ExpectedCounts::default();
        for send in sends {
            expected.add(self.observer, send.probe.trace(), send.payload);
        }
        let rises = self.counters.read_rises(&expected).await?;
        let mut catches = Vec::new();
        for (send, of_one_send) in sends.iter().zip(&sent.catches) {
            catches.push(
                of_one_send
                    .iter()
                    .filter_map(|catch| self.copy_of(send.probe, catch))
                    .collect(),
            );
        }
        Ok(Observation {
            catches,
            rises,
            flush_had_no_loss: sent.flush_had_no_loss,
            duration: started.elapsed(),
        })
    }

    async fn read_counters(&mut self) -> Result<CounterRises> {
        self.counters.read_rises(&ExpectedCounts::default()).await
    }

    async fn add_catch_rules(&mut self, marker_field: MarkerField) -> Result<()> {
        self.sender.add_catch_rules([marker_field]).await
    }

    async fn install_test_rules(&mut self, rules: Vec<Rule>) -> Result<bool> {
        let temporary_rules = &self.resources.temporary_rules;
        match temporary_rules
            .install(self.switch.dpid, Role::Test, rules)
            .await
        {
            Ok(()) => {
                self.wait_for_flow_cache().await;
                Ok(true)
            }
            Err(InstallError::Refused(_)) => {
                self.remove_test_rules().await?;
                Ok(false)
            }
            Err(InstallError::Failed(error)) => Err(error),
        }
    }

    async fn remove_test_rules(&mut self) -> Result<()> {
        self.resources
            .temporary_rules
            .remove(self.switch.dpid, Role::Test)
            .await?;
        self.wait_for_flow_cache().await;
        Ok(())
    }

    async fn send_to_test_rule(&mut self, sends: &[ProbeSend<'_>]) -> Result<TestRuleResult> {
        let sent = self.send(sends).await?;
        let mut copies = sends.iter().flat_map(|send| send.probe.possible_copies());
        let goes_to_controller_anyway = copies.any(|copy| copy.port == PortNo::CONTROLLER);
        let mut catches = sent.catches.iter().flatten();
        Ok(
            match catches.find(|catch| catch.role() == Some(Role::Test)) {
                // Without a cookie, the two rules' packet-ins look the same.
                Some(catch) if catch.packet.cookie.is_none() && goes_to_controller_anyway => {
                    TestRuleResult::Unknown
                }
                Some(_) => TestRuleResult::Taken,
                None if sent.flush_had_no_loss => TestRuleResult::NotTaken,
                None => TestRuleResult::Unknown,
            },
        )
    }

    async fn measure_link_loss(&mut self, ports: &BTreeSet<PortNo>) -> Result<()> {
        let network = &self.input.network;
        let mut tests = Vec::new();
        for (exit, entry) in network.links_from(self.switch.dpid) {
            if ports.contains(&exit.port) {
                tests.push(links::measure_loss(self.resources, network, exit, entry));
            }
        }
        try_join_all(tests).await?;
        Ok(())
    }

    async fn meter_counters(&mut self) -> Result<BTreeMap<u32, MeterCounter>> {
        self.resources
            .session
            .meter_counters(self.switch.dpid)
            .await
    }

    async fn groups_or_ports_have_changed(&mut self) -> Result<bool> {
        let session = &self.resources.session;
        let dpid = self.switch.dpid;
        let (groups, ports) = tokio::try_join!(session.groups(dpid), session.ports(dpid))?;
        let mut numbers = ports.keys().chain(self.switch.ports.keys());
        // A port that was found to be blocked may still be reported as up.
        let port_has_changed = numbers.any(|number| {
            let now = ports.get(number);
            let was_blocked = self.switch.is_blocked(*number);
            !was_blocked && now.is_some_and(Port::is_usable) != self.switch.is_live(*number)
                || was_blocked
                    && now.is_none_or(|port| port.forwards != self.switch.ports[number].forwards)
        });
        Ok(port_has_changed || BTreeMap::from_iter(groups) != self.switch.groups)
    }

    async fn plan_avoiding(
        &mut self,
        rules: Vec<RuleId>,
        avoided: BTreeSet<RuleId>,
    ) -> Result<SwitchPlan> {
        let input = self.input.clone();
        let dpid = self.switch.dpid;
        run_blocking(move || {
            let planner = Planner::new(input.context(), &input.network.switches[&dpid]);
            planner.avoiding(avoided).plan_for(&rules)
        })
        .await
    }

    async fn wait(&mut self, duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    fn changed_rules(&self) -> &ChangedRules {
        self.counters.changed_rules()
    }

    fn counts_rule(&self, id: RuleId) -> bool {
        self.counters.counts_rule(id)
    }

    fn counts_port(&self, port: PortNo) -> bool {
        self.counters.counts_port(port)
    }

    fn link_fault(&self, port: PortNo) -> Option<LinkFault> {
        self.resources.links.fault(self.end(port))
    }

    fn can_enter_by(&self, port: PortNo) -> bool {
        self.switch.abilities.has_ofpp_table
            || self
                .resources
                .neighbour_port_to_send_from(self.input.context(), self.end(port))
                .is_some()
    }

    fn why_closed(&self, port: PortNo) -> Option<SkipReason> {
        self.resources.links.why_closed(self.end(port))
    }
}
