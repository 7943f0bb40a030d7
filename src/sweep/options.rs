//! What a sweep is asked to do.

use std::sync::Arc;
use std::time::Duration;

use super::Prior;
use crate::formats::ofctl::Selector;
use crate::model::Network;
use crate::plan;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub plan: plan::Options,
    /// The switches to probe, by name or datapath id. Empty means every switch.
    pub switches: Vec<String>,
    /// The DSCP values that may serve as markers.
    pub dscp: Vec<u8>,
    /// The hard timeout of temporary rules.
    pub lease: Duration,
    /// The most frames a second, over all switches.
    pub rate: Option<u32>,
    pub intent: Option<Arc<Intent>>,
    pub prior: Arc<Prior>,
}

/// The tables that were meant to be deployed.
#[derive(Debug)]
pub(crate) struct Intent {
    pub network: Network,
    /// The rules to leave out of the comparison.
    pub ignored: Vec<Selector>,
}
