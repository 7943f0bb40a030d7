//! Answers the diagnosis's experiments from a model, with no network, no clock and no runtime.
//!
//! The model has the rules that the switch reports, and the rules that it really applies. A real
//! rule raises the counter of the reported rule that has the same cookie.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::diagnose::{
    ChangedRules, CounterRises, Experiments, LinkFault, Observation, Observer, ProbeSend,
    TestRuleResult,
};
use crate::error::Result;
use crate::forward::{Trace, traces};
use crate::header::frame;
use crate::model::{Behaviour, Cookie, Group, PortNo, Priority, Rule, RuleId, Switch};
use crate::openflow::{Counter, MeterCounter};
use crate::plan::{Context, MarkerField, Planner, SkipReason, SwitchPlan};

const TEST_RULE_COOKIE: Cookie = Cookie::OWN_PREFIX;

/// What the switch can do to help a diagnosis.
#[derive(Clone, Copy)]
pub(crate) struct Features {
    pub counts_rules: bool,
    pub accepts_test_rules: bool,
}

pub(crate) struct ModelSwitch<'a> {
    context: Context<'a>,
    observer: Observer<'a>,
    reported: &'a Switch,
    /// The rules that the switch really applies, oldest first. The newer rule wins a tie.
    real: Vec<Rule>,
    /// The groups that the switch really has.
    pub groups: BTreeMap<u32, Group>,
    /// What the switch really does with every rule.
    pub behaviours: BTreeSet<Behaviour>,
    /// The cookies of the rules that the controller deletes just after the first probes.
    pub deleted_later: Vec<Cookie>,
    features: Features,
    /// How far the counters have risen since they were last read.
    rises: CounterRises,
    changed_rules: ChangedRules,
}

impl<'a> ModelSwitch<'a> {
    pub fn new(
        context: Context<'a>,
        observer: Observer<'a>,
        real: Vec<Rule>,
        features: Features,
    ) -> Self {
        let reported = &context.network.switches[&observer.dpid];
        let mut model = ModelSwitch {
            context,
            observer,
            reported,
            real,
            groups: reported.groups.clone(),
            behaviours: BTreeSet::new(),
            deleted_later: Vec::new(),
            features,
            rises: CounterRises::default(),
            changed_rules: ChangedRules::default(),
        };
        model.take_rises();
        model
    }

    fn take_rises(&mut self) -> CounterRises {
        let rule_count = self.reported.rules().len();
        let mut zero = CounterRises {
            rules: vec![self.features.counts_rules.then_some(0); rule_count],
            ports: BTreeMap::new(),
        };
        for &port in self.reported.ports.keys() {
            if self.observer.is_edge(port) {
                zero.ports.insert(port, Counter::default());
            }
        }
        std::mem::replace(&mut self.rises, zero)
    }

    /// The switch with its real rules, renumbered so that no two have the same priority.
    fn real_switch(&self) -> Switch {
        let mut rules = self.real.clone();
        rules.sort_by_key(|rule| rule.key.priority);
        for (rule, rank) in rules.iter_mut().zip(0..) {
            rule.key.priority = Priority(rank);
        }
        let mut switch = self.reported.clone();
        switch.set_rules(rules);
        switch.groups = self.groups.clone();
        switch.behaviours = self.behaviours.clone();
        switch
    }

    /// Runs a probe through the real rules, and counts it. Also returns their cookies.
    fn forward(&mut self, send: &ProbeSend) -> (Trace, Vec<Cookie>) {
        let real = self.real_switch();
        let trace = traces(&real, &send.probe.header).swap_remove(0);
        let cookies: Vec<Cookie> = trace.rules().map(|id| real.rule(id).cookie).collect();
        for (rule, rise) in self.reported.rules().iter().zip(&mut self.rises.rules) {
            if let Some(rise) = rise
                && cookies.contains(&rule.cookie)
            {
                *rise += 1;
            }
        }
        for copy in &trace.emissions {
            if let Some(rise) = self.rises.ports.get_mut(&copy.port) {
                rise.packets += 1;
                rise.bytes += frame::length(&copy.header, send.payload) as u64;
            }
        }
        for (&port, rise) in &mut self.rises.ports {
            if real.has(Behaviour::MirrorsTo(port)) {
                rise.packets += 1;
                rise.bytes += frame::length(&send.probe.header, send.payload) as u64;
            }
        }
        (trace, cookies)
    }
}

impl Experiments for ModelSwitch<'_> {
    async fn observe(&mut self, sends: &[ProbeSend<'_>]) -> Result<Observation> {
        let mut catches = Vec::new();
        for send in sends {
            let (trace, _) = self.forward(send);
            catches.push(self.observer.catches(&trace));
        }
        let is_deleted = |rule: &mut Rule| self.deleted_later.contains(&rule.cookie);
        for rule in self.real.extract_if(.., is_deleted) {
            self.changed_rules.insert(rule.key);
        }
        Ok(Observation {
            catches,
            rises: self.take_rises(),
            flush_had_no_loss: true,
            duration: Duration::ZERO,
        })
    }

    async fn read_counters(&mut self) -> Result<CounterRises> {
        Ok(self.take_rises())
    }

    /// The model catches every copy on a link, whatever its marker.
    async fn add_catch_rules(&mut self, _: MarkerField) -> Result<()> {
        Ok(())
    }

    async fn install_test_rules(&mut self, rules: Vec<Rule>) -> Result<bool> {
        if !self.features.accepts_test_rules {
            return Ok(false);
        }
        for mut rule in rules {
            rule.cookie = TEST_RULE_COOKIE;
            self.real.push(rule);
        }
        Ok(true)
    }

    async fn remove_test_rules(&mut self) -> Result<()> {
        self.real.retain(|rule| rule.cookie != TEST_RULE_COOKIE);
        Ok(())
    }

    async fn send_to_test_rule(&mut self, sends: &[ProbeSend<'_>]) -> Result<TestRuleResult> {
        let mut result = TestRuleResult::NotTaken;
        for send in sends {
            let (trace, cookies) = self.forward(send);
            if cookies.contains(&TEST_RULE_COOKIE) && !trace.emissions.is_empty() {
                result = TestRuleResult::Taken;
            }
        }
        Ok(result)
    }

    async fn measure_link_loss(&mut self, _: &BTreeSet<PortNo>) -> Result<()> {
        Ok(())
    }

    async fn meter_counters(&mut self) -> Result<BTreeMap<u32, MeterCounter>> {
        Ok(BTreeMap::new())
    }

    async fn groups_or_ports_have_changed(&mut self) -> Result<bool> {
        Ok(false)
    }

    async fn plan_avoiding(
        &mut self,
        rules: Vec<RuleId>,
        avoided: BTreeSet<RuleId>,
    ) -> Result<SwitchPlan> {
        let planner = Planner::new(self.context, self.reported);
        Ok(planner.avoiding(avoided).plan_for(&rules))
    }

    async fn wait(&mut self, _: Duration) {}

    fn changed_rules(&self) -> &ChangedRules {
        &self.changed_rules
    }

    fn counts_rule(&self, id: RuleId) -> bool {
        self.features.counts_rules && !self.changed_rules.contains(&self.reported.rule(id).key)
    }

    fn counts_port(&self, _: PortNo) -> bool {
        true
    }

    fn link_fault(&self, _: PortNo) -> Option<LinkFault> {
        None
    }

    fn can_enter_by(&self, _: PortNo) -> bool {
        true
    }

    fn why_closed(&self, _: PortNo) -> Option<SkipReason> {
        None
    }
}
