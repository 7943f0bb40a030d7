//! Makes sweeps of the same switches take turns, since each would raise the counters that the
//! other reads.
//!
//! The lock is on the switches themselves. A run installs its link probe rules, and goes ahead only
//! if it then sees no such rule of another living run. Of two runs that start together, at least
//! one sees the other.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::temporary_rules::HEARTBEAT;
use super::{Role, RunResources};
use crate::error::{Error, Result};
use crate::header::Cube;
use crate::model::{Cookie, Dpid, Rule};
use crate::openflow::FlowFilter;
use crate::sweep::progress::Progress;

/// A run whose link probe rule keeps the same cookie for this long was killed.
const PRESUMED_DEAD: Duration = HEARTBEAT.saturating_mul(4);
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);
/// The pause between tries is random, so that two waiting runs do not collide again.
const RETRY_PAUSE_MS: Range<u64> = 50..300;

/// For each switch and each other run: the cookie of that run's link probe rule, and since when
/// the rule has had it.
#[derive(Default)]
struct Heartbeats(HashMap<(Dpid, u32), (Cookie, Instant)>);

impl Heartbeats {
    /// Takes in the rules of other runs, and returns whether any of those runs may be alive.
    fn any_alive(&mut self, rules: &[(Dpid, Rule)]) -> bool {
        let mut any_alive = false;
        for (dpid, rule) in rules {
            if Role::of(rule.cookie) != Some(Role::LinkProbe) {
                continue;
            }
            let key = (*dpid, rule.cookie.run().unwrap_or_default());
            let (cookie, since) = self.0.entry(key).or_insert((rule.cookie, Instant::now()));
            if *cookie != rule.cookie {
                *cookie = rule.cookie;
                *since = Instant::now();
            }
            any_alive |= since.elapsed() < PRESUMED_DEAD;
        }
        any_alive
    }
}

/// Waits until no other run uses these switches, and locks them.
///
/// Returns the matches of the rules that killed runs have left, which this run's markers must
/// avoid.
pub(crate) async fn acquire(
    resources: &RunResources,
    switches: &BTreeSet<Dpid>,
    progress: &Progress,
) -> Result<Vec<Cube>> {
    let started = Instant::now();
    let mut heartbeats = Heartbeats::default();
    let mut seems_free = true;
    let mut has_waited = false;
    loop {
        let is_claimed = seems_free;
        if is_claimed {
            try_join_all(
                switches
                    .iter()
                    .map(|&dpid| resources.install_link_probe_rule(dpid)),
            )
            .await?;
        }
        let others = rules_of_other_runs(resources, switches).await?;
        seems_free = !heartbeats.any_alive(&others);
        if seems_free && is_claimed {
            return Ok(others
                .into_iter()
                .map(|(_, rule)| rule.key.matches.cube)
                .collect());
        }
        if seems_free {
            continue;
        }
        resources.temporary_rules.release(|_| true).await;
        if started.elapsed() > LONGEST_WAIT {
            let waited = humantime::format_duration(LONGEST_WAIT);
            return Err(Error::network(format!(
                "another sweep has held these switches for {waited}"
            )));
        }
        progress.begin("waiting for another sweep", 0);
        if !has_waited {
            tracing::info!("waiting for another sweep of these switches to end");
            has_waited = true;
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(RETRY_PAUSE_MS))).await;
    }
}

async fn rules_of_other_runs(
    resources: &RunResources,
    switches: &BTreeSet<Dpid>,
) -> Result<Vec<(Dpid, Rule)>> {
    let requests = switches
        .iter()
        .map(|&dpid| resources.session.flows(dpid, FlowFilter::own()));
    let mut rules = Vec::new();
    for (&dpid, flows) in switches.iter().zip(try_join_all(requests).await?) {
        for flow in flows {
            if flow
                .rule
                .cookie
                .run()
                .is_some_and(|run_id| run_id != resources.run_id())
            {
                rules.push((dpid, flow.rule));
            }
        }
    }
    Ok(rules)
}
