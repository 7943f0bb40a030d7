//! Whole sweeps of simulated networks.

mod paths;
mod rules;

use std::time::Duration;

use super::{Options, Progress, SweepResult, sweep};
use crate::control::LiveNetwork;
use crate::plan;

/// The options for a rule-by-rule sweep of every switch.
fn options(seed: u64) -> Options {
    Options {
        plan: plan::Options {
            seed,
            ..plan::Options::default()
        },
        switches: Vec::new(),
        dscp: plan::DEFAULT_DSCP.into(),
        lease: Duration::from_secs(30),
        rate: None,
        intent: None,
        prior: Default::default(),
    }
}

async fn sweep_to_the_end(live: &LiveNetwork, options: &Options) -> SweepResult {
    let never = std::future::pending();
    let result = sweep(live, options, &Progress::default(), never)
        .await
        .unwrap();
    assert!(result.unfinished.is_empty(), "{:?}", result.unfinished);
    result
}
