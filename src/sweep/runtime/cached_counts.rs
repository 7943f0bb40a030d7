//! Waits until Open vSwitch has credited the caught frames to the rules that caught them.
//!
//! Its flow cache reports its counts only now and then. If a catch rule is removed before that, the
//! frames are credited to the rules that would take them now, as if those had. A `NORMAL` or
//! `learn` action among those rules then learns the probes' addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;

use super::Role;
use crate::control::Session;
use crate::error::Result;
use crate::model::Dpid;
use crate::openflow::FlowFilter;

/// The cache reports its counts at least every half second. This covers two of those.
const TIMEOUT: Duration = Duration::from_millis(1100);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// How many frames the rules of each role have caught on each switch.
#[derive(Default)]
pub(super) struct CaughtFrames(Mutex<BTreeMap<(Dpid, Role), u64>>);

impl CaughtFrames {
    pub fn count(&self, dpid: Dpid, role: Role) {
        *self.0.lock().entry((dpid, role)).or_default() += 1;
    }

    /// Call this before the run's rules of these roles are removed from a switch.
    pub async fn wait_until_credited(
        &self,
        session: &Session,
        dpid: Dpid,
        run_id: u32,
        roles: &BTreeSet<Role>,
    ) {
        let mut caught = BTreeMap::new();
        for &role in roles {
            caught.extend(
                self.0
                    .lock()
                    .remove(&(dpid, role))
                    .map(|count| (role, count)),
            );
        }
        if !caught.is_empty() && session.profile(dpid).is_open_vswitch {
            // If this fails, the rules must be removed all the same.
            let _ = tokio::time::timeout(TIMEOUT, poll(session, dpid, run_id, &caught)).await;
        }
    }
}

async fn poll(
    session: &Session,
    dpid: Dpid,
    run_id: u32,
    caught: &BTreeMap<Role, u64>,
) -> Result<()> {
    loop {
        let mut credited: BTreeMap<Role, u64> = BTreeMap::new();
        for flow in session.flows(dpid, FlowFilter::own()).await? {
            if flow.rule.cookie.run() == Some(run_id)
                && let Some(role) = Role::of(flow.rule.cookie)
            {
                let count = credited.entry(role).or_default();
                *count = count.saturating_add(flow.packets.unwrap_or(u64::MAX));
            }
        }
        if caught
            .iter()
            .all(|(role, &count)| credited.get(role).is_none_or(|&credited| credited >= count))
        {
            return Ok(());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
