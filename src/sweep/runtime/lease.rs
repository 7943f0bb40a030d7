//! ofprobe's temporary rules: installed with a hard timeout, renewed, and removed by cookie.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::control::{Session, TransactError};
use crate::error::Result;
use crate::model::{Action, Cookie, Dpid, Rule};
use crate::openflow::Request;

/// What a temporary rule is for: the last byte of its cookie.
pub(crate) mod role {
    pub const CATCH: u8 = 0;
    pub const FENCE: u8 = 1;
    /// Placed beside a suspect rule for one test.
    pub const TRIAL: u8 = 2;
    /// Catches path probes, for one round.
    pub const PATH: u8 = 3;
    /// Takes probes out of loops.
    pub const DRAIN: u8 = 4;
    /// The roles of rules that match a marker, and so could match real traffic.
    pub const CATCHING: [u8; 3] = [CATCH, PATH, DRAIN];
    /// This and every higher value. A beacon's role counts up, to show that its run is alive.
    pub const BEACON: u8 = 0x80;
}

/// The most temporary rules on one switch at a time.
const MAX_RULES: usize = 128;
/// The longest time between two beats of a beacon.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long removal waits for a switch. One that is slower still gets the request, in order.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(2);

struct Held {
    rules: Vec<Rule>,
    /// When the oldest of the rules was last sent, of the times that the switch confirmed.
    renewed: Instant,
}

/// The most catch rules that were in place at any one time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Peak {
    pub in_all: usize,
    pub on_a_switch: usize,
}

pub(crate) struct Lease {
    session: Arc<Session>,
    run: u32,
    term: Duration,
    held: Mutex<BTreeMap<Dpid, Held>>,
    peak: Mutex<Peak>,
}

impl Lease {
    pub fn new(session: Arc<Session>, run: u32, term: Duration) -> Lease {
        Lease {
            session,
            run,
            term,
            held: Mutex::default(),
            peak: Mutex::default(),
        }
    }

    /// Installs those of the rules that are not there yet. The caller has seen to it that no rule
    /// of the operator's has the same match and priority, which would be replaced.
    pub async fn install(
        &self,
        dpid: Dpid,
        role: u8,
        rules: Vec<Rule>,
    ) -> Result<(), TransactError> {
        let hard_timeout = self.term.as_secs_f64().ceil() as u16;
        let done = {
            let mut all = self.held.lock();
            let held = all.entry(dpid).or_insert_with(|| Held {
                rules: Vec::new(),
                renewed: Instant::now(),
            });
            let mut requests = Vec::new();
            for rule in rules {
                if held.rules.iter().all(|other| other.key != rule.key) {
                    if held.rules.len() == MAX_RULES {
                        let name = self.session.name(dpid);
                        return Err(TransactError::Failed(dpid.error(format!(
                            "switch {name} would need over {MAX_RULES} temporary rules; probe fewer switches at once with --switch"
                        ))));
                    }
                    let mut rule = Rule {
                        cookie: Cookie::own(self.run, role),
                        hard_timeout,
                        ..rule
                    };
                    for action in &mut rule.instructions.apply {
                        if let Action::Controller { id, .. } = action {
                            *id = self.session.controller_id(dpid);
                        }
                    }
                    requests.push(Request::Add(rule.clone()));
                    held.rules.push(rule);
                }
            }
            self.session.transact(dpid, &requests)
        };
        done.await.map(drop)
    }

    /// As [`Lease::install`], for rules that the sweep cannot do without.
    pub async fn require(&self, dpid: Dpid, role: u8, rules: Vec<Rule>) -> Result<()> {
        self.install(dpid, role, rules)
            .await
            .map_err(|failure| self.session.to_error(failure, dpid, "a catch rule"))
    }

    pub async fn withdraw_trial(&self, dpid: Dpid) -> Result<()> {
        self.withdraw(dpid, role::TRIAL).await
    }

    /// Removes the rules of a role from every switch that has any.
    pub async fn withdraw_everywhere(&self, role: u8) -> Result<()> {
        self.note_peak();
        let has_any = |held: &Held| {
            held.rules
                .iter()
                .any(|rule| rule.cookie.role() == Some(role))
        };
        let switches: Vec<Dpid> = self
            .held
            .lock()
            .iter()
            .filter(|(_, held)| has_any(held))
            .map(|(&dpid, _)| dpid)
            .collect();
        join_all(switches.into_iter().map(|dpid| self.withdraw(dpid, role)))
            .await
            .into_iter()
            .collect()
    }

    async fn withdraw(&self, dpid: Dpid, role: u8) -> Result<()> {
        let cookie = Cookie::own(self.run, role);
        if let Some(held) = self.held.lock().get_mut(&dpid) {
            held.rules.retain(|rule| rule.cookie != cookie);
        }
        self.session
            .execute(
                dpid,
                &[Request::Delete {
                    cookie,
                    mask: u64::MAX,
                }],
                "the removal of a temporary rule",
            )
            .await
            .map(drop)
    }

    /// Removes this run's rules from the switches that `chosen` picks. Returns those that did not confirm.
    pub async fn release(&self, chosen: impl Fn(Dpid) -> bool) -> Vec<Dpid> {
        let removal = [Request::Delete {
            cookie: Cookie::own(self.run, 0),
            mask: Cookie::RUN_MASK,
        }];
        let mut removals = Vec::new();
        self.held.lock().retain(|&dpid, _| {
            removals.extend(chosen(dpid).then(|| (dpid, self.session.transact(dpid, &removal))));
            !chosen(dpid)
        });
        let confirm = async |(dpid, done)| {
            (!matches!(
                tokio::time::timeout(REMOVAL_PATIENCE, done).await,
                Ok(Ok(_))
            ))
            .then_some(dpid)
        };
        join_all(removals.into_iter().map(confirm))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// Rules only go by role, so the count is at its highest just before some do, or now.
    pub fn note_peak(&self) -> Peak {
        let is_catching = |rule: &&Rule| {
            rule.cookie
                .role()
                .is_some_and(|role| role::CATCHING.contains(&role))
        };
        let held = self.held.lock();
        let counts = held
            .iter()
            .filter(|&(&dpid, _)| !self.session.is_attached(dpid))
            .map(|(_, held)| held.rules.iter().filter(is_catching).count());
        let (in_all, on_a_switch) =
            counts.fold((0, 0), |(sum, most), count| (sum + count, count.max(most)));
        let mut peak = self.peak.lock();
        *peak = Peak {
            in_all: peak.in_all.max(in_all),
            on_a_switch: peak.on_a_switch.max(on_a_switch),
        };
        *peak
    }

    /// Fails if the switch's rules may have expired: a probe sent now might not be caught.
    pub fn check(&self, dpid: Dpid) -> Result<()> {
        if self
            .held
            .lock()
            .get(&dpid)
            .is_some_and(|held| held.renewed.elapsed() < self.term)
        {
            return Ok(());
        }
        let (name, term) = (
            self.session.name(dpid),
            humantime::format_duration(self.term),
        );
        Err(dpid
            .error(format!("switch {name} did not answer within the lease of {term}, so its catch rules have expired")))
    }

    /// Renews every rule for as long as it is polled. A switch that does not confirm is not an
    /// error here: [`Lease::check`] stops probes before its rules run out.
    pub async fn keep(self: Arc<Lease>) {
        let mut confirmations = tokio::task::JoinSet::new();
        for beat in (role::BEACON..=u8::MAX).cycle().skip(1) {
            tokio::time::sleep(HEARTBEAT.min(self.term / 4)).await;
            while confirmations.try_join_next().is_some() {}
            for dpid in self.held.lock().keys().copied() {
                confirmations.spawn(self.clone().renew(dpid, beat));
            }
        }
    }

    async fn renew(self: Arc<Lease>, dpid: Dpid, beat: u8) {
        let now = Instant::now();
        // Queued under the lock, so that a renewal can never follow its rule's removal.
        let (done, is_due) = {
            let mut all = self.held.lock();
            let Some(held) = all
                .get_mut(&dpid)
                .filter(|held| held.renewed.elapsed() < self.term)
            else {
                return;
            };
            let is_due = held.renewed.elapsed() >= self.term / 4;
            let is_beacon = |rule: &Rule| rule.cookie.role() >= Some(role::BEACON);
            held.rules
                .iter_mut()
                .filter(|rule| is_beacon(rule))
                .for_each(|rule| rule.cookie = Cookie::own(self.run, beat));
            let requests: Vec<Request> = held
                .rules
                .iter()
                .filter(|rule| is_due || is_beacon(rule))
                .cloned()
                .map(Request::Add)
                .collect();
            (self.session.transact(dpid, &requests), is_due)
        };
        if done.await.is_ok() && is_due {
            self.held
                .lock()
                .entry(dpid)
                .and_modify(|held| held.renewed = held.renewed.max(now));
        }
    }
}
