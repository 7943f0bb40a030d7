//! Sweeps of the same switches take turns, since each would move the counters that the other reads.
//!
//! The lock is on the switches themselves: a run puts up its beacon rules, and goes ahead only if
//! it then sees no other living run's. Of two that start together, at least one sees the other.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use crate::error::{Error, Result};
use crate::header::Cube;
use crate::model::{Cookie, Dpid, Rule};
use crate::openflow::FlowFilter;
use crate::sweep::Progress;
use crate::sweep::RunResources;
use crate::sweep::runtime::lease::{HEARTBEAT, role};

/// A run whose beacons have not beaten for this long was killed.
const PRESUMED_DEAD: Duration = HEARTBEAT.saturating_mul(4);
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);

/// Waits for these switches to be free, and claims them. Returns what dead runs' rules still match.
pub(crate) async fn take(
    resources: &RunResources,
    switches: &BTreeSet<Dpid>,
    progress: &Progress,
) -> Result<Vec<Cube>> {
    let started = Instant::now();
    let mut beats: HashMap<(Dpid, u32), (Cookie, Instant)> = HashMap::new();
    let mut claim = true;
    loop {
        if claim {
            let beacons = switches.iter().map(|&dpid| {
                resources.lease.require(
                    dpid,
                    role::BEACON,
                    vec![resources.beacons.link_probe_rule()],
                )
            });
            try_join_all(beacons).await?;
        }
        let others = foreign_rules(resources, switches).await?;
        let mut is_taken = false;
        for (dpid, rule) in others
            .iter()
            .filter(|(_, rule)| rule.cookie.role() >= Some(role::BEACON))
        {
            let now = (rule.cookie, Instant::now());
            let last = beats
                .entry((*dpid, rule.cookie.run().unwrap_or_default()))
                .or_insert(now);
            if last.0 != rule.cookie {
                *last = now;
            }
            is_taken |= last.1.elapsed() < PRESUMED_DEAD;
        }
        if !is_taken && claim {
            return Ok(others
                .into_iter()
                .map(|(_, rule)| rule.key.matches.cube)
                .collect());
        }
        if is_taken {
            resources.lease.release(|_| true).await;
            if started.elapsed() > LONGEST_WAIT {
                let waited = humantime::format_duration(LONGEST_WAIT);
                return Err(Error::network(format!(
                    "another sweep has held these switches for {waited}"
                )));
            }
            if progress.begin("waiting for another sweep", 0) {
                tracing::info!("waiting for another sweep of these switches to end");
            }
            tokio::time::sleep(Duration::from_millis(rand::random_range(50..300))).await;
        }
        claim = !is_taken;
    }
}

async fn foreign_rules(
    resources: &RunResources,
    switches: &BTreeSet<Dpid>,
) -> Result<Vec<(Dpid, Rule)>> {
    let flows = try_join_all(
        switches
            .iter()
            .map(|&dpid| resources.session.flows(dpid, FlowFilter::own())),
    )
    .await?;
    let rules = switches
        .iter()
        .zip(flows)
        .flat_map(|(&dpid, flows)| flows.into_iter().map(move |flow| (dpid, flow.rule)));
    Ok(rules
        .filter(|(_, rule)| {
            rule.cookie
                .run()
                .is_some_and(|run| run != resources.beacons.run)
        })
        .collect())
}
