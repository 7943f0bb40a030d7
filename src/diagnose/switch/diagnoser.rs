//! The state that every step of a switch's diagnosis shares, and the experiments that several
//! steps use.

use std::collections::BTreeSet;

use super::burst_test::BurstTest;
use crate::diagnose::{BehaviourEvidence, Experiments, Observation, Observer, ProbeSend};
use crate::error::Result;
use crate::header::Field;
use crate::model::{Behaviour, Instructions, PortNo, Priority, Rule, Switch};
use crate::plan::{Context, Planner, Probe, Reason, SkipReason};

/// How many times an experiment is tried, if frames are lost during it.
pub(super) const MAX_TRIES: usize = 5;

/// Diagnoses one switch by means of experiments.
pub(crate) struct Diagnoser<'a, E> {
    pub(super) context: Context<'a>,
    /// The switch as it reports itself.
    pub(super) switch: &'a Switch,
    /// The same switch, with the behaviours that control experiments have shown since.
    pub(super) with_learned_behaviours: Switch,
    pub(super) differences: Vec<BehaviourEvidence>,
    /// The ports of which it has been tested whether their frames get to the tables.
    pub(super) ports_tried: BTreeSet<PortNo>,
    pub(super) observer: Observer<'a>,
    pub(super) experiments: E,
    /// Whether the switch prefers a test rule to an older rule of the same priority. `None` until
    /// that has been tried.
    pub(super) test_rule_wins_ties: Option<bool>,
}

impl<'a, E: Experiments> Diagnoser<'a, E> {
    /// The observer says which switch of the context's network is diagnosed.
    pub fn new(context: Context<'a>, observer: Observer<'a>, experiments: E) -> Self {
        Diagnoser {
            context,
            switch: &context.network.switches[&observer.dpid],
            with_learned_behaviours: context.network.switches[&observer.dpid].clone(),
            differences: Vec::new(),
            ports_tried: BTreeSet::new(),
            observer,
            experiments,
            test_rule_wins_ties: None,
        }
    }

    /// The ways in which the switch was seen to differ from the model.
    pub fn differences(&self) -> &[BehaviourEvidence] {
        &self.differences
    }

    pub(super) fn is_mirror(&self, port: PortNo) -> bool {
        self.with_learned_behaviours.has(Behaviour::MirrorsTo(port))
    }

    /// Sends probes. The counters of mirror ports are left out, since they show nothing of a rule.
    pub(super) async fn observe(&mut self, sends: &[ProbeSend<'_>]) -> Result<Observation> {
        let mut observation = self.experiments.observe(sends).await?;
        observation
            .rises
            .ports
            .retain(|&port, _| !self.is_mirror(port));
        Ok(observation)
    }

    pub(super) fn planner(&self) -> Planner<'a> {
        Planner::new(self.context, self.switch)
    }

    /// Why a probe cannot be sent or judged, for a reason that its plan does not know of.
    pub(super) fn why_unusable(&self, probe: &Probe) -> Option<SkipReason> {
        if self.experiments.changed_rules().affect(probe) {
            let detail = "it, or a rule that overlaps it, changed during the sweep";
            return Some(Reason::Changed.because(detail));
        }
        if !self.experiments.can_enter_by(probe.in_port()) {
            return Some(Reason::EdgePort.because(format!(
                "its probe must enter by port {}, which has no working link, and the switch has \
                 no OFPP_TABLE",
                probe.in_port()
            )));
        }
        probe
            .possible_copies()
            .find_map(|copy| self.experiments.why_closed(copy.port))
    }

    /// Finds out which rules have changed since they were planned for. Reading the counters does
    /// that, because it reads every rule.
    pub(super) async fn refresh_changed_rules(&mut self) -> Result<()> {
        self.experiments.read_counters().await?;
        Ok(())
    }

    /// Sends one probe alone, in bursts. Returns `None` if the probe is unusable, or if frames were
    /// lost in every try.
    pub(super) async fn burst_test(&mut self, probe: &Probe) -> Result<Option<BurstTest<'a>>> {
        for _ in 0..MAX_TRIES {
            // Whatever was counted since the last reading must not be added to the first burst.
            self.experiments.read_counters().await?;
            let mut bursts = Vec::new();
            for size in BurstTest::SIZES {
                match self.send_burst(probe, size).await? {
                    Some(observation) => bursts.push(observation),
                    None => return Ok(None),
                }
            }
            if self.why_unusable(probe).is_some() {
                return Ok(None);
            }
            let test = BurstTest::new(self.switch, self.observer, bursts);
            if !test.has_lost_probes(probe) {
                return Ok(Some(test));
            }
        }
        Ok(None)
    }

    /// Explains why [`Diagnoser::burst_test`] gave no result for a probe.
    pub(super) fn why_no_burst_test(&self, probe: &Probe) -> SkipReason {
        self.why_unusable(probe).unwrap_or_else(|| {
            Reason::Inconclusive.because("too many frames were lost on the way to the controller")
        })
    }

    /// Sends one burst, again and again until no frame is lost during it.
    async fn send_burst(&mut self, probe: &Probe, size: usize) -> Result<Option<Observation>> {
        let payload = BurstTest::PAYLOAD;
        let sends = vec![ProbeSend { probe, payload }; size];
        for _ in 0..MAX_TRIES {
            if self.why_unusable(probe).is_some() {
                break;
            }
            let observation = self.observe(&sends).await?;
            if observation.flush_had_no_loss {
                return Ok(Some(observation));
            }
        }
        Ok(None)
    }

    /// Makes a test rule that matches this probe at one of its lookups, and no real traffic.
    /// Returns `None` if the probe has no marker left at that lookup.
    pub(super) fn test_rule(
        &self,
        probe: &Probe,
        lookup: usize,
        priority: Priority,
        instructions: Instructions,
    ) -> Option<Rule> {
        let header = probe.header_at(lookup);
        let markers = self.context.markers;
        let mut cube = markers.narrow_match(self.switch.dpid, probe.marker_field, &header)?;
        // Not every switch shows registers in a packet-in, so the rule matches on them instead.
        if lookup > 0 {
            for register in Field::primary().filter(|field| field.is_register()) {
                let value = header.get(register);
                if value != 0 || self.switch.matched().constrains(register) {
                    cube = cube.with(register, value);
                }
            }
        }
        let table = probe.trace().lookups[lookup].table;
        Some(Rule::new(table, priority, cube, instructions))
    }

    /// Installs test rules. Returns false if the switch refuses, or if one of them would replace a
    /// rule of the operator's.
    pub(super) async fn install_test_rules(&mut self, rules: Vec<Rule>) -> Result<bool> {
        if rules
            .iter()
            .any(|rule| self.switch.find(&rule.key).is_some())
        {
            return Ok(false);
        }
        self.experiments.install_test_rules(rules).await
    }
}
