//! Planning and checking without reading or printing, for the benchmark. Only the `bench` feature
//! builds this.

use std::collections::BTreeMap;
use std::path::Path;

use crate::check::{self, CheckContext, FindingFilter};
use crate::finding::{Commands, Finding, Severity};
use crate::formats::{self, ofctl};
use crate::model::{Network, Rule, Switch};
use crate::plan::{self, Context, DEFAULT_DSCP, Markers};
use crate::sweep::Prior;

/// A network in memory.
pub struct Loaded(Network);

/// A switch's rules as they have just been read, with one changed.
pub struct Reading(Switch, Vec<Rule>);

const COMMANDS: Commands = Commands {
    sweep: String::new(),
    trace: String::new(),
};

fn errors(findings: Vec<Finding>) -> Vec<Finding> {
    findings
        .into_iter()
        .filter(|finding| finding.severity == Severity::Error)
        .collect()
}

impl Loaded {
    pub fn from(path: &Path) -> Loaded {
        Loaded(formats::load(path, &Network::default()).unwrap())
    }

    fn planning<T>(&self, work: impl FnOnce(Context) -> T) -> T {
        let markers = Markers::new(&self.0, &self.0.select(&[]).unwrap(), &DEFAULT_DSCP, &[], 0);

        work(Context {
            network: &self.0,
            markers: &markers,
            options: &Default::default(),
            closed: &Default::default(),
            reads_two_tags: &Default::default(),
        })
    }

    /// Plans every rule, and counts those that get no probe.
    pub fn plan(&self) -> usize {
        let switches = self.0.select(&[]).unwrap();
        self.planning(|context| {
            plan::plan_in_parts(context, &switches, |_, _, _| ())
                .map(|(.., plan)| plan.untested.len())
                .sum()
        })
    }

    pub fn check(&self) -> Vec<Finding> {
        errors(
            check::check(
                &self.0,
                &CheckContext::default(),
                &FindingFilter::default(),
                &COMMANDS,
            )
            .findings,
        )
    }

    /// A switch's rules with `flow` in place of the one that has its priority and match.
    pub fn read_with(&self, switch: &str, flow: &str) -> Reading {
        let switch = self.0.switch(switch).unwrap();
        let rule = ofctl::parse_flow(flow, &mut Default::default()).unwrap();
        let id = switch.find(&rule.key).unwrap();
        let mut rules = switch.rules().to_vec();
        rules[id.index()] = rule;
        Reading(switch.clone(), rules)
    }

    /// Does what the service does on a change. Gives the number of probes, and the new errors.
    pub fn change(&mut self, Reading(old, rules): Reading) -> (usize, Vec<Finding>) {
        let dpid = old.dpid;
        self.0.switches.get_mut(&dpid).unwrap().set_rules(rules);
        let prior = Prior {
            before: BTreeMap::from([(dpid, old)]),
            ..Prior::default()
        };
        let probes =
            self.planning(|context| prior.plan(context, &self.0.switches[&dpid]).probes.len());
        (
            probes,
            check::new_errors(&self.0, &prior.before, &COMMANDS).findings,
        )
    }
}
