//! ofprobe's temporary rules. Each is installed with a hard timeout, renewed while it is needed,
//! and then removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::task::{JoinError, JoinSet};
use tokio::time::Instant;

use super::Role;
use super::cached_counts::CaughtFrames;
use super::room::{Room, TableRooms};
use crate::control::{Session, TransactError};
use crate::error::{Error, Result};
use crate::header::{Cube, Field, Header};
use crate::model::{Action, Cookie, Dpid, Rule, RuleKey, TableId};
use crate::openflow::{Request, Version};

/// The most temporary rules on one switch at a time.
const MAX_RULES: usize = 128;
/// The longest time between two changes of the link probe rule's cookie.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
/// Rules are renewed this many times within one lease.
const RENEWALS_PER_LEASE: u32 = 4;
/// How long removal waits for a switch. A slower switch still gets the request, in order.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(2);

/// Why temporary rules were not installed.
#[derive(Debug)]
pub(crate) enum InstallError {
    /// The switch does not take such a rule, or has no room for it. The error says which.
    Refused(Error),
    /// The switch did not answer properly, or cannot be reached.
    Failed(Error),
}

/// The temporary rules on one switch.
struct RulesOnSwitch {
    /// The rules that were sent, and have not been refused or removed.
    rules: Vec<Rule>,
    /// The keys of those that the switch has confirmed.
    accepted: BTreeSet<RuleKey>,
    /// When the last renewal that the switch confirmed was sent. No rule expires earlier than one
    /// lease after this.
    renewed: Instant,
    /// Set once other rules have filled a table that holds some of these. Nothing is renewed then,
    /// since a rule that has been evicted would evict another when it is added again.
    lost_room: Option<Error>,
}

impl RulesOnSwitch {
    fn new() -> RulesOnSwitch {
        RulesOnSwitch {
            rules: Vec::new(),
            accepted: BTreeSet::new(),
            renewed: Instant::now(),
            lost_room: None,
        }
    }

    fn has(&self, key: &RuleKey) -> bool {
        self.rules.iter().any(|rule| rule.key == *key)
    }

    /// Forgets some rules, and returns the requests that delete them.
    fn forget(&mut self, is_chosen: impl Fn(&Rule) -> bool) -> Vec<Request> {
        let mut deletions = Vec::new();
        for rule in self.rules.extract_if(.., |rule| is_chosen(rule)) {
            self.accepted.remove(&rule.key);
            deletions.push(Request::Delete(rule));
        }
        deletions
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
    rooms: TableRooms,
    pub(super) catch_counts: CaughtFrames,
    /// The match of every rule that has caught a marker on each switch, even if it is gone now.
    installed_markers: Mutex<BTreeSet<(Dpid, Cube)>>,
    peak: Mutex<CatchRuleCounts>,
}

impl TemporaryRules {
    pub fn new(session: Arc<Session>, run_id: u32, duration: Duration) -> TemporaryRules {
        TemporaryRules {
            session,
            run_id,
            duration,
            switches: Mutex::default(),
            rooms: TableRooms::default(),
            catch_counts: CaughtFrames::default(),
            installed_markers: Mutex::default(),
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
    ) -> Result<(), InstallError> {
        let rules: Vec<Rule> = rules
            .into_iter()
            .map(|rule| self.make_temporary(dpid, role, rule))
            .collect();
        let profile = self.session.profile(dpid);
        if rules
            .iter()
            .any(|rule| !profile.can_express(&Request::Add(rule.clone())))
        {
            let name = self.session.name(dpid);
            let message = format!(
                "switch {name} speaks {}, which cannot express {}",
                profile.version,
                role.noun()
            );
            return Err(InstallError::Refused(dpid.error(message)));
        }
        if role.matches_a_marker() {
            let matches = rules.iter().map(|rule| (dpid, rule.cube().clone()));
            self.installed_markers.lock().extend(matches);
        }
        let rooms = self
            .rooms_for(dpid, &rules)
            .await
            .map_err(InstallError::Failed)?;
        let transaction = {
            let mut switches = self.switches.lock();
            let switch = switches.entry(dpid).or_insert_with(RulesOnSwitch::new);
            self.require_room(dpid, switch, &rules, &rooms)?;
            self.add_new(dpid, switch, &rules)
        };
        if let Err(TransactError::Failed(error)) = transaction.await {
            return Err(InstallError::Failed(error));
        }
        // A refusal does not say which rule it is about, and it goes only to the task that first
        // sent the rule. So any rule that is not known to be accepted is now sent by itself.
        let mut outcome = Ok(());
        for rule in &rules {
            match self.add_unless_accepted(dpid, rule).await {
                Ok(()) => {}
                Err(TransactError::Refused(refusal)) => {
                    self.session.record_refusal(dpid, role.noun(), refusal);
                    let error =
                        self.session
                            .to_error(TransactError::Refused(refusal), dpid, role.noun());
                    outcome = Err(InstallError::Refused(error));
                }
                Err(TransactError::Failed(error)) => return Err(InstallError::Failed(error)),
            }
        }
        outcome
    }

    /// Installs rules that the run cannot do without, so that a refusal is an error.
    pub async fn require(&self, dpid: Dpid, role: Role, rules: Vec<Rule>) -> Result<()> {
        match self.install(dpid, role, rules).await {
            Ok(()) => Ok(()),
            Err(InstallError::Refused(error) | InstallError::Failed(error)) => Err(error),
        }
    }

    /// The room in those of the rules' tables that are nearly full.
    async fn rooms_for(&self, dpid: Dpid, rules: &[Rule]) -> Result<BTreeMap<TableId, Room>> {
        let mut rooms = BTreeMap::new();
        for table in BTreeSet::from_iter(rules.iter().map(|rule| rule.key.table)) {
            if let Some(room) = self
                .rooms
                .of(&self.session, dpid, table, self.run_id)
                .await?
            {
                rooms.insert(table, room);
            }
        }
        Ok(rooms)
    }

    fn require_room(
        &self,
        dpid: Dpid,
        switch: &RulesOnSwitch,
        rules: &[Rule],
        rooms: &BTreeMap<TableId, Room>,
    ) -> Result<(), InstallError> {
        let name = self.session.name(dpid);
        let keys: BTreeSet<&RuleKey> = switch
            .rules
            .iter()
            .chain(rules)
            .map(|rule| &rule.key)
            .collect();
        if keys.len() == switch.rules.len() {
            return Ok(());
        }
        if keys.len() > MAX_RULES {
            return Err(InstallError::Failed(dpid.error(format!(
                "switch {name} would need over {MAX_RULES} temporary rules; \
                 probe fewer switches at once with --switch"
            ))));
        }
        for (&table, room) in rooms {
            if keys.iter().filter(|key| key.table == table).count() > room.for_own_rules {
                return Err(InstallError::Refused(room.error(
                    &self.session,
                    dpid,
                    table,
                )));
            }
        }
        Ok(())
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

    /// Records and sends those of the rules that are not recorded yet, in one transaction. The
    /// future ends only once the switch has also processed the rules that other tasks sent earlier.
    fn add_new(
        &self,
        dpid: Dpid,
        switch: &mut RulesOnSwitch,
        rules: &[Rule],
    ) -> impl Future<Output = Result<(), TransactError>> + use<'_> {
        let mut keys = Vec::new();
        let mut requests = Vec::new();
        for rule in rules {
            if !switch.has(&rule.key) {
                switch.rules.push(rule.clone());
                keys.push(rule.key.clone());
                requests.push(Request::Add(rule.clone()));
            }
        }
        let transaction = self.session.transact(dpid, &requests);
        async move {
            transaction.await?;
            if let Some(switch) = self.switches.lock().get_mut(&dpid) {
                switch.accepted.extend(keys);
            }
            Ok(())
        }
    }

    /// Sends one rule, unless the switch is known to have it. A refused rule is forgotten, so that
    /// it is neither renewed nor taken for installed.
    async fn add_unless_accepted(&self, dpid: Dpid, rule: &Rule) -> Result<(), TransactError> {
        let transaction = {
            let mut switches = self.switches.lock();
            let switch = switches.entry(dpid).or_insert_with(RulesOnSwitch::new);
            if switch.accepted.contains(&rule.key) {
                return Ok(());
            }
            // This makes `add_new` send the rule again.
            switch.forget(|other| other.key == rule.key);
            self.add_new(dpid, switch, std::slice::from_ref(rule))
        };
        let outcome = transaction.await;
        if let Err(TransactError::Refused(_)) = outcome
            && let Some(switch) = self.switches.lock().get_mut(&dpid)
        {
            switch.forget(|other| other.key == rule.key);
        }
        outcome
    }

    /// Returns the cookie of the temporary rule that would send this frame to ofprobe. It stands in
    /// for the cookie that some switches leave out of a packet-in.
    pub fn cookie_of_catcher(&self, dpid: Dpid, header: &Header) -> Option<Cookie> {
        let switches = self.switches.lock();
        let rules = switches.get(&dpid)?.rules.iter();
        let catchers =
            rules.filter(|rule| rule.sends_to_controller() && matches_frame(rule.cube(), header));
        Some(catchers.max_by_key(|rule| rule.key.priority)?.cookie)
    }

    /// Whether this frame has a marker that the switch catches, or has caught during the run.
    pub fn has_caught_marker_of(&self, dpid: Dpid, header: &Header) -> bool {
        let markers = self.installed_markers.lock();
        markers
            .iter()
            .any(|(switch, marker)| *switch == dpid && marker.contains(header))
    }

    /// Waits until it is safe to remove the chosen rules from a switch.
    async fn prepare_removal(&self, dpid: Dpid, is_chosen: impl Fn(Role) -> bool) {
        let mut roles = BTreeSet::new();
        if let Some(switch) = self.switches.lock().get(&dpid) {
            roles.extend(switch.rules.iter().filter_map(|rule| Role::of(rule.cookie)));
            roles.retain(|&role| is_chosen(role));
            // Renewing a rule makes the flow cache report its counts at once. In OpenFlow 1.0 it
            // would also reset the rule's counter, and in a tight table the rule may be gone.
            let profile = self.session.profile(dpid);
            if profile.is_open_vswitch
                && profile.version != Version::V10
                && !self.rooms.has_tight_table(dpid)
                && let Some(rule) = switch.rules.first()
            {
                self.session.send(dpid, &Request::Add(rule.clone()));
            }
        }
        self.catch_counts
            .wait_until_credited(&self.session, dpid, self.run_id, &roles)
            .await;
    }

    /// Removes the rules of one role from one switch.
    pub async fn remove(&self, dpid: Dpid, role: Role) -> Result<()> {
        self.prepare_removal(dpid, |other| other == role).await;
        let deletions = match self.switches.lock().get_mut(&dpid) {
            Some(switch) => switch.forget(|rule| Role::of(rule.cookie) == Some(role)),
            None => Vec::new(),
        };
        self.session
            .execute(dpid, &deletions, "the removal of a temporary rule")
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
        let mut chosen = Vec::from_iter(self.switches.lock().keys().copied());
        chosen.retain(|&dpid| is_chosen(dpid));
        join_all(
            chosen
                .into_iter()
                .map(|dpid| self.prepare_removal(dpid, |_| true)),
        )
        .await;

        let mut released = Vec::new();
        let mut transactions = Vec::new();
        {
            let mut switches = self.switches.lock();
            for (&dpid, switch) in switches.iter_mut() {
                if is_chosen(dpid) {
                    let transaction = self.session.transact(dpid, &switch.forget(|_| true));
                    transactions.push(tokio::time::timeout(REMOVAL_TIMEOUT, transaction));
                    released.push(dpid);
                }
            }
            switches.retain(|&dpid, _| !is_chosen(dpid));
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

    /// Fails if the switch's rules may have expired or been evicted, so that a probe sent now might
    /// not be caught.
    pub fn ensure_not_expired(&self, dpid: Dpid) -> Result<()> {
        if let Some(switch) = self.switches.lock().get(&dpid) {
            if let Some(error) = &switch.lost_room {
                return Err(error.clone());
            }
            if switch.renewed.elapsed() < self.duration {
                return Ok(());
            }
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

    /// Records whether other rules have taken the room of those that a switch holds for this run.
    async fn check_room(&self, dpid: Dpid) -> Result<()> {
        self.rooms.refresh(&self.session, dpid).await?;
        let rules = match self.switches.lock().get(&dpid) {
            Some(switch) => switch.rules.clone(),
            None => return Ok(()),
        };
        for (table, room) in self.rooms_for(dpid, &rules).await? {
            if let Some(switch) = self.switches.lock().get_mut(&dpid) {
                let in_table = switch.rules.iter().filter(|rule| rule.key.table == table);
                if in_table.count() > room.for_own_rules {
                    switch.lost_room = Some(room.error(&self.session, dpid, table));
                }
            }
        }
        Ok(())
    }

    /// Gives a switch's link probe rule the next heartbeat, and renews all its rules if that is
    /// due.
    async fn renew(self: Arc<TemporaryRules>, dpid: Dpid, heartbeat: u8) {
        if self.check_room(dpid).await.is_err() {
            return;
        }
        let sent = Instant::now();
        let renews_all;
        // Queued under the lock, so that a renewal can never follow its rule's removal.
        let transaction = {
            let mut switches = self.switches.lock();
            let Some(switch) = switches.get_mut(&dpid) else {
                return;
            };
            let age = switch.renewed.elapsed();
            if age >= self.duration || switch.lost_room.is_some() {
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

/// Whether a frame fits a match. Registers are left out, since a packet-in need not show them.
fn matches_frame(cube: &Cube, header: &Header) -> bool {
    let mut conditions = cube
        .fields()
        .filter(|(field, ..)| field.is_in_frame() || *field == Field::InPort);
    conditions.all(|(field, value, mask)| header.get(field) & mask == value)
}

#[cfg(test)]
mod tests;
