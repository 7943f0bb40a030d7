//! Reads one switch's counters, waits out their lag, and notices when its tables change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::diagnose::{CounterCheck, ExpectedCounts, Observer};
use crate::error::Result;
use crate::forward::{Lookup, Trace};
use crate::header::Header;
use crate::model::{Endpoint, PortNo, RuleId, RuleKey, Switch};
use crate::openflow::{Counter, FlowFilter, FlowStats};
use crate::plan::Probe;
use crate::sweep::RunResources;
use crate::sweep::runtime::Role;

/// A counter that has not moved after this long is taken not to work.
const LAG_PATIENCE: Duration = Duration::from_secs(8);
/// Open vSwitch collects the counts of its flow cache every half second.
const CACHE_COUNT_LAG: Duration = Duration::from_millis(1100);
const PORT_NUDGE: Duration = Duration::from_secs(1);
const LAG_POLL: Duration = Duration::from_millis(50);
const POLLS_PER_FENCE: usize = 10;

#[derive(Default)]
struct Reading {
    /// By rule: its age and its packet count.
    rules: Vec<Option<(Duration, Option<u64>)>>,
    fences: Option<u64>,
    ports: BTreeMap<PortNo, Counter>,
}

/// How far each rule's and each edge port's counter rose.
pub(crate) type Rises = (Vec<Option<u64>>, BTreeMap<PortNo, Counter>);

pub(crate) struct Counters<'a> {
    resources: &'a RunResources,
    observer: Observer<'a>,
    switch: &'a Switch,
    last: Reading,
    /// Rules that were added, removed or changed since the tables were read.
    changed: BTreeSet<RuleKey>,
    /// Whether rules' counters count injected packets.
    rules_count: bool,
    silent_ports: BTreeSet<PortNo>,
    /// A neighbour's port that has sent probes in since the last reading.
    entrance: Option<Endpoint>,
    /// Probes sent since the last reading were recirculated, so some of their counts come late.
    pub recirculated: bool,
}

impl<'a> Counters<'a> {
    pub async fn start(
        resources: &'a RunResources,
        observer: Observer<'a>,
        switch: &'a Switch,
    ) -> Result<Counters<'a>> {
        let mut counters = Counters {
            resources,
            observer,
            switch,
            last: Reading::default(),
            changed: BTreeSet::new(),
            rules_count: true,
            silent_ports: BTreeSet::new(),
            entrance: None,
            recirculated: false,
        };
        counters.last = counters.read().await?;
        Ok(counters)
    }

    /// Whether a rule that could take this probe has changed.
    pub fn is_stale(&self, probe: &Probe) -> bool {
        probe
            .expected
            .iter()
            .any(|trace| self.has_changed_on(&probe.header, trace))
    }

    pub fn has_changed_on(&self, entering: &Header, trace: &Trace) -> bool {
        let is_at = |key: &RuleKey, step: &Lookup| {
            key.table == step.table && key.matches.cube.contains(&step.rewrite.apply(entering))
        };
        self.changed
            .iter()
            .any(|key| trace.lookups.iter().any(|step| is_at(key, step)))
    }

    pub fn has_changed(&self, key: &RuleKey) -> bool {
        self.changed.contains(key)
    }

    /// Open vSwitch counts a packet-out at once, but a frame from a link up to half a second late.
    pub fn sent_over(&mut self, entrance: Option<Endpoint>) {
        self.entrance = entrance.or(self.entrance);
    }

    pub fn counts_rule(&self, id: RuleId) -> bool {
        self.rules_count
            && self.last.rules[id.index()].is_some_and(|(_, packets)| packets.is_some())
    }

    pub fn counts_port(&self, port: PortNo) -> bool {
        self.last.ports.contains_key(&port) && !self.silent_ports.contains(&port)
    }

    fn fences_in(&self, flows: &[FlowStats]) -> Option<u64> {
        flows
            .iter()
            .find(|flow| flow.rule.cookie == Role::Sentinel.cookie(self.resources.run_id()))?
            .packets
    }

    async fn read(&mut self) -> Result<Reading> {
        let (session, dpid) = (&self.resources.session, self.switch.dpid);
        let (flows, mut ports) = tokio::try_join!(
            session.flows(dpid, FlowFilter::default()),
            session.port_counters(dpid)
        )?;
        ports.retain(|&port, _| self.observer.is_edge(port) && self.switch.is_up(port));
        let mut reading = Reading {
            rules: vec![None; self.switch.rules().len()],
            fences: self.fences_in(&flows),
            ports,
        };
        for flow in flows
            .into_iter()
            .filter(|flow| flow.rule.cookie.run().is_none())
        {
            match self
                .switch
                .find(&flow.rule.key)
                .filter(|&id| self.switch.rule(id).instructions == flow.rule.instructions)
            {
                Some(id) => reading.rules[id.index()] = Some((flow.age, flow.packets)),
                None => drop(self.changed.insert(flow.rule.key)),
            }
        }
        for (id, now) in reading.rules.iter().enumerate() {
            // A rule that got younger was deleted and added again in between.
            let before = self.last.rules.get(id).copied().flatten();
            if now
                .is_none_or(|now| before.is_some_and(|before| now.0 < before.0 || now.1 < before.1))
            {
                self.changed
                    .insert(self.switch.rule(RuleId(id)).key.clone());
            }
        }
        Ok(reading)
    }

    fn rises(&self, now: &Reading) -> Rises {
        let rules = now.rules.iter().zip(&self.last.rules);
        let rules = rules.map(|(now, before)| {
            (*now)?
                .1?
                .checked_sub((*before)?.1?)
                .filter(|_| self.rules_count)
        });
        let ports = now
            .ports
            .iter()
            .filter(|(port, _)| !self.silent_ports.contains(port));
        (
            rules.collect(),
            ports
                .filter_map(|(port, now)| Some((*port, now.since(*self.last.ports.get(port)?)?)))
                .collect(),
        )
    }

    /// The rises since the last call. Where one falls short of `expected`, it first makes sure
    /// that the counters are up to date, by sending one more frame and waiting for that to show.
    pub async fn settle(&mut self, expected: &ExpectedCounts) -> Result<Rises> {
        let mut now = self.read().await?;
        let (rules, ports) = self.rises(&now);
        let rule_is_short = self.rules_count && self.entrance.is_some()
            || expected
                .rules
                .iter()
                .any(|(&id, &wanted)| rules[id.index()].is_some_and(|rise| rise < wanted));
        let is_short = |&(port, &wanted): &(&PortNo, &Counter)| {
            ports
                .get(port)
                .is_some_and(|&rise| CounterCheck::of(rise, wanted) == CounterCheck::Short)
        };
        let short_ports: Vec<PortNo> = expected
            .ports
            .iter()
            .filter(is_short)
            .map(|(&port, _)| port)
            .collect();
        // No fence can follow a probe through recirculation, so only time shows that it was counted.
        let is_late =
            std::mem::take(&mut self.recirculated) && (rule_is_short || expected.rules.is_empty());
        if is_late {
            tokio::time::sleep(CACHE_COUNT_LAG).await;
        }
        if rule_is_short {
            self.await_rule_counters(now.fences).await?;
        }
        if !short_ports.is_empty() {
            self.await_port_counters(short_ports.clone(), &now.ports)
                .await?;
        }
        if is_late || rule_is_short || !short_ports.is_empty() {
            now = self.read().await?;
        }
        let rises = self.rises(&now);
        self.last = now;
        Ok(rises)
    }

    async fn await_rule_counters(&mut self, fences: Option<u64>) -> Result<()> {
        let (resources, dpid, deadline) = (
            self.resources,
            self.switch.dpid,
            Instant::now() + LAG_PATIENCE,
        );
        let entrance = self.entrance.take();
        // The first frame from a link is counted at once too, so only a second proves anything.
        let enough = fences.map(|fences| fences.saturating_add(1 + u64::from(entrance.is_some())));
        for poll in (0..).take_while(|_| enough.is_some() && Instant::now() < deadline) {
            resources.lease.check(dpid)?;
            // Each fence costs a packet-in. After the first few, more are only needed if those were lost.
            if poll < 3 || poll % POLLS_PER_FENCE == 0 {
                match entrance.filter(|&far| resources.links.why_closed(far).is_none()) {
                    Some(far) => {
                        resources
                            .batch()
                            .output(far, &resources.markers.sentinel(), 0)
                            .await
                    }
                    None => {
                        resources
                            .batch()
                            .inject(dpid, &resources.markers.sentinel(), 0)
                            .await
                    }
                };
            }
            if self.fences_in(&resources.session.flows(dpid, FlowFilter::own()).await?) >= enough {
                return Ok(());
            }
            tokio::time::sleep(LAG_POLL).await;
        }
        self.rules_count = false;
        Ok(())
    }

    async fn await_port_counters(
        &mut self,
        mut ports: Vec<PortNo>,
        stale: &BTreeMap<PortNo, Counter>,
    ) -> Result<()> {
        let (resources, dpid, deadline) = (
            self.resources,
            self.switch.dpid,
            Instant::now() + LAG_PATIENCE,
        );
        let mut next_frame = Instant::now();
        loop {
            // A few of the smallest frames do not disturb a count of probes, but many would.
            if Instant::now() >= next_frame {
                next_frame += PORT_NUDGE;
                for &port in &ports {
                    resources
                        .batch()
                        .output(
                            Endpoint { dpid, port },
                            &resources.markers.link_probe(PortNo::ANY),
                            0,
                        )
                        .await;
                }
            }
            let now = resources.session.port_counters(dpid).await?;
            ports.retain(|port| now.get(port) == stale.get(port));
            if ports.is_empty() || Instant::now() > deadline {
                self.silent_ports.extend(ports);
                return Ok(());
            }
            tokio::time::sleep(LAG_POLL).await;
        }
    }
}
