//! Reads one switch's counters, and notices on the way when its rules change.
//!
//! Many switches update their counters only every few seconds. So a counter that is too low is not
//! believed at once. One more frame is sent, and when the counters show that frame, they must also
//! show the probes that came before it. Some switches read their counters one after another, so for
//! rules this is done twice: between two updates of one counter, every other has been updated too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::diagnose::{ChangedRules, CounterAudit, CounterRises, ExpectedCounts, Observer};
use crate::error::Result;
use crate::model::{Endpoint, PortNo, RuleId, Switch};
use crate::openflow::{Counter, FlowFilter, FlowStats};
use crate::sweep::runtime::{Role, RunResources};

/// A counter that has not shown a frame after this long is taken not to work. Some hardware reads
/// only a hundred rules' counters every ten seconds.
const RULE_UPDATE_TIMEOUT: Duration = Duration::from_secs(25);
const PORT_UPDATE_TIMEOUT: Duration = Duration::from_secs(8);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Open vSwitch collects the counts of its flow cache every half second. This covers two of those.
const CACHE_COUNT_LAG: Duration = Duration::from_millis(1100);
/// Each sentinel costs a packet-in. So one is sent with each of the first few polls, and after that
/// only now and then, in case those were lost.
const FIRST_POLLS_WITH_SENTINEL: usize = 3;
const POLLS_PER_LATER_SENTINEL: usize = 10;
/// The time between the frames that are sent to move a port's counter. Many such frames would
/// disturb the count of probes.
const PORT_FRAME_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct RuleReading {
    age: Duration,
    packets: Option<u64>,
}

impl RuleReading {
    /// Whether the rule was deleted and added again since an earlier reading.
    fn was_replaced_since(self, earlier: RuleReading) -> bool {
        self.age < earlier.age || self.packets < earlier.packets
    }
}

/// All counters of the switch at one time.
#[derive(Default)]
struct Reading {
    /// By rule id. `None` for a rule that is gone, or has other instructions now.
    rules: Vec<Option<RuleReading>>,
    /// The packet count of the sentinel rule.
    sentinels: Option<u64>,
    /// What each edge port has transmitted.
    ports: BTreeMap<PortNo, Counter>,
}

impl Reading {
    fn packets(&self, id: RuleId) -> Option<u64> {
        self.rules[id.index()]?.packets
    }
}

pub(in crate::sweep) struct Counters<'a> {
    resources: &'a RunResources,
    observer: Observer<'a>,
    switch: &'a Switch,
    last: Reading,
    changed_rules: ChangedRules,
    /// False once the switch has failed to count a sentinel. No rule's counter is used after that.
    rule_counters_work: bool,
    /// The ports whose counters have failed to count a frame.
    uncounted_ports: BTreeSet<PortNo>,
    /// A neighbour's port from which probes were sent in, and may not have been counted yet.
    probes_from: Option<Endpoint>,
    /// On a switch without `OFPP_TABLE`, a neighbour's port from which sentinels can be sent in.
    sentinels_from: Option<Endpoint>,
    /// Whether probes have been recirculated since the last reading.
    has_recirculated: bool,
}

impl<'a> Counters<'a> {
    /// Takes the first reading.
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
            changed_rules: ChangedRules::default(),
            rule_counters_work: true,
            uncounted_ports: BTreeSet::new(),
            probes_from: None,
            sentinels_from: None,
            has_recirculated: false,
        };
        counters.last = counters.read().await?;
        Ok(counters)
    }

    pub fn observer(&self) -> Observer<'a> {
        self.observer
    }

    pub fn changed_rules(&self) -> &ChangedRules {
        &self.changed_rules
    }

    pub fn counts_rule(&self, id: RuleId) -> bool {
        self.rule_counters_work && self.last.packets(id).is_some()
    }

    pub fn counts_port(&self, port: PortNo) -> bool {
        self.last.ports.contains_key(&port) && !self.uncounted_ports.contains(&port)
    }

    /// Notes that probes came in over the link from this neighbour's port. Open vSwitch counts a
    /// packet-out at once, but a frame from a link up to half a second late.
    pub fn note_probes_from(&mut self, exit: Endpoint) {
        self.probes_from = Some(exit);
        if !self.switch.abilities.has_ofpp_table {
            self.sentinels_from = Some(exit);
        }
    }

    /// Notes that probes were recirculated, so that some of their counts will come late.
    pub fn note_recirculation(&mut self) {
        self.has_recirculated = true;
    }

    /// Returns how far the counters rose since the last call. If any rose by less than `expected`,
    /// it first waits until the counters are up to date.
    pub async fn read_rises(&mut self, expected: &ExpectedCounts) -> Result<CounterRises> {
        let mut now = self.read().await?;
        let audit = CounterAudit::of(&self.rises_to(&now), expected);
        let rules_may_lag = !audit.short_rules.is_empty()
            || (self.rule_counters_work && self.probes_from.is_some());
        let ports_may_lag = !audit.short_ports.is_empty();
        // A sentinel is never recirculated, so it cannot show that a recirculated probe has been
        // counted. So this sleeps instead. It sleeps even if no count is expected, or late counts
        // would land in the next reading.
        let has_recirculated = std::mem::take(&mut self.has_recirculated);
        let cache_may_lag = has_recirculated && (rules_may_lag || !expected.has_rules());

        if cache_may_lag {
            tokio::time::sleep(CACHE_COUNT_LAG).await;
        }
        if rules_may_lag {
            now = self.wait_until_rules_have_counted(now, expected).await?;
        }
        if ports_may_lag {
            let stuck = self.wait_for_port_counters(audit.short_ports, &now).await?;
            self.uncounted_ports.extend(stuck);
        }
        if (cache_may_lag && !rules_may_lag) || ports_may_lag {
            now = self.read().await?;
        }
        let rises = self.rises_to(&now);
        self.last = now;
        Ok(rises)
    }

    /// Reads all counters, and records any rule that has changed.
    async fn read(&mut self) -> Result<Reading> {
        let session = &self.resources.session;
        let switch = self.switch;
        let (flows, mut ports) = tokio::try_join!(
            session.flows(switch.dpid, FlowFilter::default()),
            session.port_counters(switch.dpid)
        )?;
        ports.retain(|&port, _| self.observer.is_edge(port) && switch.is_up(port));
        let mut reading = Reading {
            rules: vec![None; switch.rules().len()],
            sentinels: self.sentinel_count(&flows),
            ports,
        };
        for FlowStats { rule, age, packets } in flows {
            let is_temporary = rule.cookie.run().is_some();
            if is_temporary {
                continue;
            }
            match switch.find(&rule.key) {
                Some(id) if switch.rule(id).instructions == rule.instructions => {
                    reading.rules[id.index()] = Some(RuleReading { age, packets });
                }
                _ => self.changed_rules.insert(rule.key),
            }
        }
        for (id, rule) in switch.rules_with_ids() {
            let earlier = self.last.rules.get(id.index()).copied().flatten();
            let has_changed = match reading.rules[id.index()] {
                Some(now) => earlier.is_some_and(|earlier| now.was_replaced_since(earlier)),
                None => true,
            };
            if has_changed {
                self.changed_rules.insert(rule.key.clone());
            }
        }
        Ok(reading)
    }

    fn sentinel_count(&self, flows: &[FlowStats]) -> Option<u64> {
        let cookie = Role::Sentinel.cookie(self.resources.run_id());
        flows
            .iter()
            .find(|flow| flow.rule.cookie == cookie)?
            .packets
    }

    /// How far the working counters rose from the last reading to this one.
    fn rises_to(&self, now: &Reading) -> CounterRises {
        let mut rises = CounterRises::default();
        for id in self.switch.rule_ids() {
            rises
                .rules
                .push(match (self.last.packets(id), now.packets(id)) {
                    (Some(before), Some(after)) if self.rule_counters_work => {
                        after.checked_sub(before)
                    }
                    _ => None,
                });
        }
        for (&port, after) in &now.ports {
            if !self.uncounted_ports.contains(&port)
                && let Some(&before) = self.last.ports.get(&port)
                && let Some(rise) = after.since(before)
            {
                rises.ports.insert(port, rise);
            }
        }
        rises
    }

    /// Returns a reading in which the rules' counters have counted all earlier probes.
    async fn wait_until_rules_have_counted(
        &mut self,
        mut now: Reading,
        expected: &ExpectedCounts,
    ) -> Result<Reading> {
        const COUNTER_REFRESHES: usize = 2;
        let from = self.probes_from.take().or(self.sentinels_from);
        for _ in 0..COUNTER_REFRESHES {
            self.rule_counters_work &= self.wait_for_sentinel_count(&now, from).await?;
            now = self.read().await?;
            if CounterAudit::of(&self.rises_to(&now), expected)
                .short_rules
                .is_empty()
            {
                break;
            }
        }
        Ok(now)
    }

    /// Sends sentinels until the sentinel rule's counter shows one. Returns false if it never does.
    async fn wait_for_sentinel_count(
        &self,
        before: &Reading,
        from: Option<Endpoint>,
    ) -> Result<bool> {
        let Some(mut start) = before.sentinels else {
            return Ok(false);
        };
        // Open vSwitch counts the first frame of a flow at once, even from a link. Only a second
        // frame goes through the flow cache, as the probes did.
        let sentinels_needed = if from.is_some() { 2 } else { 1 };
        let dpid = self.switch.dpid;
        let deadline = Instant::now() + RULE_UPDATE_TIMEOUT;
        let mut poll = 0;
        while Instant::now() < deadline {
            self.resources.temporary_rules.ensure_not_expired(dpid)?;
            if poll < FIRST_POLLS_WITH_SENTINEL || poll % POLLS_PER_LATER_SENTINEL == 0 {
                self.send_sentinel(from).await;
            }
            let own_flows = self
                .resources
                .session
                .flows(dpid, FlowFilter::own())
                .await?;
            if let Some(count) = self.sentinel_count(&own_flows) {
                // In OpenFlow 1.0, renewing a rule resets its counter.
                start = start.min(count);
                if count - start >= sentinels_needed {
                    return Ok(true);
                }
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            poll += 1;
        }
        Ok(false)
    }

    /// Sends a sentinel in from a neighbour's port if one is given and usable, or else injects it.
    async fn send_sentinel(&self, from: Option<Endpoint>) {
        let sentinel = self.resources.markers.sentinel();
        let mut batch = self.resources.batch();
        match from {
            Some(exit) if !self.resources.links.is_closed(exit) => {
                batch.output(exit, &sentinel, 0).await
            }
            _ => batch.inject(self.switch.dpid, &sentinel, 0).await,
        };
    }

    /// Sends link probes out of these ports until their counters move. Returns the ports whose
    /// counters never do.
    async fn wait_for_port_counters(
        &self,
        mut ports: BTreeSet<PortNo>,
        before: &Reading,
    ) -> Result<BTreeSet<PortNo>> {
        let dpid = self.switch.dpid;
        let link_probe = self.resources.markers.link_probe(PortNo::ANY);
        let deadline = Instant::now() + PORT_UPDATE_TIMEOUT;
        let mut next_frame = Instant::now();
        loop {
            if Instant::now() >= next_frame {
                next_frame += PORT_FRAME_INTERVAL;
                let mut batch = self.resources.batch();
                for &port in &ports {
                    batch.output(Endpoint { dpid, port }, &link_probe, 0).await;
                }
            }
            let now = self.resources.session.port_counters(dpid).await?;
            ports.retain(|port| now.get(port) == before.ports.get(port));
            if ports.is_empty() || Instant::now() > deadline {
                return Ok(ports);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
