//! ofprobe's temporary rules. Each is installed with a hard timeout, renewed while it is needed,
//! and removed by its cookie.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::task::{JoinError, JoinSet};
use tokio::time::Instant;

use super::Role;
use crate::control::{Session, TransactError};
use crate::error::{Error, Result};
use crate::model::{Action, Cookie, Dpid, Rule, RuleKey};
use crate::openflow::Request;

/// The most temporary rules on one switch at a time.
const MAX_RULES: usize = 128;
/// The longest time between two changes of the link probe rule's cookie.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
/// Rules are renewed this many times within one lease.
const RENEWALS_PER_LEASE: u32 = 4;
/// How long removal waits for a switch. A slower switch still gets the request, in order.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(2);

/// The temporary rules on one switch.
struct RulesOnSwitch {
    /// The rules that were sent, and have not been refused or removed.
    rules: Vec<Rule>,
    /// The keys of those that the switch has confirmed.
    accepted: BTreeSet<RuleKey>,
    /// When the last renewal that the switch confirmed was sent. No rule expires earlier than one
    /// lease after this.
    renewed: Instant,
}

impl RulesOnSwitch {
    fn new() -> RulesOnSwitch {
        RulesOnSwitch {
            rules: Vec::new(),
            accepted: BTreeSet::new(),
            renewed: Instant::now(),
        }
    }

    fn has(&self, key: &RuleKey) -> bool {
        self.rules.iter().any(|rule| rule.key == *key)
    }

    fn forget(&mut self, is_chosen: impl Fn(&Rule) -> bool) {
        for rule in self.rules.extract_if(.., |rule| is_chosen(rule)) {
            self.accepted.remove(&rule.key);
        }
    }

    fn count_catch_rules(&self) -> usize {
        let roles = self.rules.iter().filter_map(|rule| Role::of(rule.cookie));
        roles.filter(|role| role.matches_a_marker()).count()
    }

    fn has_role(&self, role: Role) -> bool {
        self.rules
            .iter()
            .any(|rule| Role::of(rule.cookie) == Some(role))
    }
}

/// Numbers of catch rules.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CatchRuleCounts {
    /// On all switches together.
    pub in_all: usize,
    /// On the switch that has the most.
    pub on_a_switch: usize,
}

/// All temporary rules of one run.
pub(crate) struct TemporaryRules {
    session: Arc<Session>,
    run_id: u32,
    /// The hard timeout of the rules.
    pub duration: Duration,
    switches: Mutex<BTreeMap<Dpid, RulesOnSwitch>>,
    peak: Mutex<CatchRuleCounts>,
}

impl TemporaryRules {
    pub fn new(session: Arc<Session>, run_id: u32, duration: Duration) -> TemporaryRules {
        TemporaryRules {
            session,
            run_id,
            duration,
            switches: Mutex::default(),
            peak: Mutex::default(),
        }
    }

    /// Installs those of the rules that are not there yet. If the switch refuses some, it still has
    /// the others afterwards.
    ///
    /// The caller must make sure that no rule of the operator's has the same match and priority as
    /// one of these, because the switch would replace it.
    pub async fn install(
        &self,
        dpid: Dpid,
        role: Role,
        rules: Vec<Rule>,
    ) -> Result<(), TransactError> {
        let rules: Vec<Rule> = rules
            .into_iter()
            .map(|rule| self.make_temporary(dpid, role, rule))
            .collect();
        match self.add_new(dpid, &rules).await {
            Ok(()) | Err(TransactError::Refused(_)) => {}
            Err(failure) => return Err(failure),
        }
        // A refusal does not say which rule it is about, and it goes only to the task that first
        // sent the rule. So any rule that is not known to be accepted is now sent by itself.
        let mut outcome = Ok(());
        for rule in &rules {
            match self.add_unless_accepted(dpid, rule).await {
                Ok(()) => {}
                Err(refusal @ TransactError::Refused(_)) => outcome = Err(refusal),
                Err(failure) => return Err(failure),
            }
        }
        outcome
    }

    /// Installs rules that the run cannot do without, so that a refusal is an error.
    pub async fn require(&self, dpid: Dpid, role: Role, rules: Vec<Rule>) -> Result<()> {
        let installed = self.install(dpid, role, rules).await;
        installed.map_err(|failure| self.session.to_error(failure, dpid, "a catch rule"))
    }

    /// Gives a rule this run's cookie, hard timeout and controller id.
    fn make_temporary(&self, dpid: Dpid, role: Role, mut rule: Rule) -> Rule {
        rule.cookie = role.cookie(self.run_id);
        rule.hard_timeout = self.duration.as_secs_f64().ceil() as u16;
        for action in &mut rule.instructions.apply {
            if let Action::Controller { id, .. } = action {
                *id = self.session.controller_id(dpid);
            }
        }
        rule
    }

    /// Records and sends those of the rules that are not recorded yet, in one transaction. It
    /// returns only once the switch has also processed the rules that other tasks sent earlier.
    async fn add_new(&self, dpid: Dpid, rules: &[Rule]) -> Result<(), TransactError> {
        let mut sent = Vec::new();
        let transaction = {
            let mut switches = self.switches.lock();
            let switch = switches.entry(dpid).or_insert_with(RulesOnSwitch::new);
            let mut requests = Vec::new();
            for rule in rules {
                if switch.has(&rule.key) {
                    continue;
                }
                if switch.rules.len() + requests.len() == MAX_RULES {
                    return Err(TransactError::Failed(self.too_many_rules(dpid)));
                }
                requests.push(Request::Add(rule.clone()));
                sent.push(rule);
            }
            switch.rules.extend(sent.iter().copied().cloned());
            self.session.transact(dpid, &requests)
        };
        transaction.await?;
        if let Some(switch) = self.switches.lock().get_mut(&dpid) {
            switch
                .accepted
                .extend(sent.into_iter().map(|rule| rule.key.clone()));
        }
        Ok(())
    }

    /// Sends one rule, unless the switch is known to have it. A refused rule is forgotten, so that
    /// it is neither renewed nor taken for installed.
    async fn add_unless_accepted(&self, dpid: Dpid, rule: &Rule) -> Result<(), TransactError> {
        {
            let mut switches = self.switches.lock();
            let switch = switches.entry(dpid).or_insert_with(RulesOnSwitch::new);
            if switch.accepted.contains(&rule.key) {
                return Ok(());
            }
            // This makes `add_new` send the rule again.
            switch.forget(|other| other.key == rule.key);
        }
        let outcome = self.add_new(dpid, std::slice::from_ref(rule)).await;
        if let Err(TransactError::Refused(_)) = outcome
            && let Some(switch) = self.switches.lock().get_mut(&dpid)
        {
            switch.forget(|other| other.key == rule.key);
        }
        outcome
    }

    fn too_many_rules(&self, dpid: Dpid) -> Error {
        let name = self.session.name(dpid);
        dpid.error(format!(
            "switch {name} would need over {MAX_RULES} temporary rules; \
             probe fewer switches at once with --switch"
        ))
    }

    /// Removes the rules of one role from one switch.
    pub async fn remove(&self, dpid: Dpid, role: Role) -> Result<()> {
        let cookie = role.cookie(self.run_id);
        if let Some(switch) = self.switches.lock().get_mut(&dpid) {
            switch.forget(|rule| rule.cookie == cookie);
        }
        let removal = [Request::Delete {
            cookie,
            mask: u64::MAX,
        }];
        self.session
            .execute(dpid, &removal, "the removal of a temporary rule")
            .await?;
        Ok(())
    }

    /// Removes the rules of one role from every switch that has any.
    pub async fn remove_everywhere(&self, role: Role) -> Result<()> {
        self.update_peak();
        let mut removals = Vec::new();
        for (&dpid, switch) in self.switches.lock().iter() {
            if switch.has_role(role) {
                removals.push(self.remove(dpid, role));
            }
        }
        join_all(removals).await.into_iter().collect()
    }

    /// Removes all of this run's rules from the chosen switches. Returns those that did not
    /// confirm.
    pub async fn release(&self, is_chosen: impl Fn(Dpid) -> bool) -> Vec<Dpid> {
        let removal = [Request::Delete {
            cookie: Cookie::own(self.run_id, 0),
            mask: Cookie::RUN_MASK,
        }];
        let mut released = Vec::new();
        let mut transactions = Vec::new();
        {
            let mut switches = self.switches.lock();
            released.extend(switches.keys().copied().filter(|&dpid| is_chosen(dpid)));
            for &dpid in &released {
                switches.remove(&dpid);
                let transaction = self.session.transact(dpid, &removal);
                transactions.push(tokio::time::timeout(REMOVAL_TIMEOUT, transaction));
            }
        }
        let mut unconfirmed = Vec::new();
        for (dpid, answer) in released.into_iter().zip(join_all(transactions).await) {
            if !matches!(answer, Ok(Ok(_))) {
                unconfirmed.push(dpid);
            }
        }
        unconfirmed
    }

    /// Updates and returns the peak numbers of catch rules. Call it before each removal of some.
    pub fn update_peak(&self) -> CatchRuleCounts {
        let switches = self.switches.lock();
        let mut peak = self.peak.lock();
        let mut in_all = 0;
        for (&dpid, switch) in switches.iter() {
            // A tap is attached to the session like a switch, but has no table to fill.
            if !self.session.is_attached(dpid) {
                let count = switch.count_catch_rules();
                in_all += count;
                peak.on_a_switch = peak.on_a_switch.max(count);
            }
        }
        peak.in_all = peak.in_all.max(in_all);
        *peak
    }

    /// Fails if the switch's rules may have expired, so that a probe sent now might not be caught.
    pub fn ensure_not_expired(&self, dpid: Dpid) -> Result<()> {
        if self
            .switches
            .lock()
            .get(&dpid)
            .is_some_and(|switch| switch.renewed.elapsed() < self.duration)
        {
            return Ok(());
        }
        let name = self.session.name(dpid);
        let lease = humantime::format_duration(self.duration);
        Err(dpid.error(format!(
            "switch {name} did not answer within the lease of {lease}, \
             so its catch rules have expired"
        )))
    }

    /// Renews every rule, until this future is dropped. It returns only if a renewal panics.
    ///
    /// A switch that does not confirm is no error here: [`TemporaryRules::ensure_not_expired`]
    /// stops the probes before its rules expire.
    pub async fn renew_forever(self: Arc<TemporaryRules>) -> JoinError {
        let mut renewals = JoinSet::new();
        let first_heartbeat = Role::LinkProbe as u8;
        let mut heartbeat = first_heartbeat;
        loop {
            heartbeat = heartbeat.checked_add(1).unwrap_or(first_heartbeat);
            tokio::time::sleep(HEARTBEAT.min(self.duration / RENEWALS_PER_LEASE)).await;
            while let Some(finished) = renewals.try_join_next() {
                if let Err(failure) = finished {
                    return failure;
                }
            }
            for &dpid in self.switches.lock().keys() {
                renewals.spawn(self.clone().renew(dpid, heartbeat));
            }
        }
    }

    /// Gives a switch's link probe rule the next heartbeat, and renews all its rules if that is
    /// due.
    async fn renew(self: Arc<TemporaryRules>, dpid: Dpid, heartbeat: u8) {
        let sent = Instant::now();
        let renews_all;
        // Queued under the lock, so that a renewal can never follow its rule's removal.
        let transaction = {
            let mut switches = self.switches.lock();
            let Some(switch) = switches.get_mut(&dpid) else {
                return;
            };
            let age = switch.renewed.elapsed();
            if age >= self.duration {
                return;
            }
            renews_all = age >= self.duration / RENEWALS_PER_LEASE;
            let mut requests = Vec::new();
            for rule in &mut switch.rules {
                let has_heartbeat = Role::of(rule.cookie) == Some(Role::LinkProbe);
                if has_heartbeat {
                    rule.cookie = Cookie::own(self.run_id, heartbeat);
                }
                if has_heartbeat || renews_all {
                    requests.push(Request::Add(rule.clone()));
                }
            }
            self.session.transact(dpid, &requests)
        };
        let is_confirmed = transaction.await.is_ok();
        if is_confirmed
            && renews_all
            && let Some(switch) = self.switches.lock().get_mut(&dpid)
        {
            switch.renewed = switch.renewed.max(sent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::{Channel, Event, Events};
    use crate::header::{Cube, Field};
    use crate::openflow::{OfpError, Reply};
    use crate::plan::Markers;

    const DPID: Dpid = Dpid(1);
    const DURATION: Duration = Duration::from_secs(8);
    const REFUSED_ADDRESS: u128 = 2;
    const TABLE_FULL: OfpError = OfpError(5, 1);

    /// A switch that refuses the catch rule for one address, and accepts every other rule.
    struct RefusingSwitch(Events);

    impl Channel for RefusingSwitch {
        fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
            let reply = match request {
                Request::Add(rule) if rule.key == catch_rule(REFUSED_ADDRESS).key => {
                    Reply::Error(TABLE_FULL)
                }
                Request::Barrier => Reply::Barrier,
                _ => return,
            };
            self.0.send(Event::Reply { dpid, xid, reply }).unwrap();
        }
    }

    fn catch_rule(address: u128) -> Rule {
        Markers::catch_rule(Cube::default().with(Field::EthSrc, address))
    }

    fn lease() -> Arc<TemporaryRules> {
        let (events, received) = tokio::sync::mpsc::unbounded_channel();
        let session = Session::new(RefusingSwitch(events), received);
        Arc::new(TemporaryRules::new(Arc::new(session), 1, DURATION))
    }

    async fn is_refused(lease: &TemporaryRules, addresses: &[u128]) -> bool {
        let rules = addresses.iter().copied().map(catch_rule).collect();
        match lease.install(DPID, Role::Catch, rules).await {
            Ok(()) => false,
            Err(TransactError::Refused(_)) => true,
            Err(TransactError::Failed(error)) => panic!("{error}"),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_refused_rule_is_not_taken_for_installed() {
        let lease = lease();
        assert!(is_refused(&lease, &[1, REFUSED_ADDRESS, 3]).await);
        assert_eq!(lease.update_peak().in_all, 2);
        assert!(is_refused(&lease, &[REFUSED_ADDRESS]).await);
        assert!(!is_refused(&lease, &[1, 3]).await);
    }

    #[tokio::test(start_paused = true)]
    async fn every_task_that_needs_a_refused_rule_learns_of_the_refusal() {
        let lease = lease();
        let installations = (0..3).map(|_| is_refused(&lease, &[REFUSED_ADDRESS]));
        assert_eq!(join_all(installations).await, [true; 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_refused_rule_does_not_keep_the_others_from_being_renewed() {
        let lease = lease();
        assert!(is_refused(&lease, &[1, REFUSED_ADDRESS]).await);
        let renewal = tokio::time::timeout(3 * DURATION, lease.clone().renew_forever());
        assert!(renewal.await.is_err());
        lease.ensure_not_expired(DPID).unwrap();
    }
}
