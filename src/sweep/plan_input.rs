//! What a run knows of the network once it is ready to plan.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Dpid, Endpoint, Network};
use crate::plan::{self, Context, Markers, SkipReason};

/// Owns what a [`Context`] borrows, so that planning can be handed to another thread.
pub(super) struct PlanInput {
    pub network: Network,
    pub markers: Markers,
    pub options: plan::Options,
    pub closed: BTreeMap<Endpoint, SkipReason>,
    pub reads_two_tags: BTreeSet<Dpid>,
    /// False if the tables of the switches that have no part in the sweep could not be read.
    pub has_all_tables: bool,
}

impl PlanInput {
    pub fn context(&self) -> Context<'_> {
        Context {
            network: &self.network,
            markers: &self.markers,
            options: &self.options,
            closed: &self.closed,
            reads_two_tags: &self.reads_two_tags,
        }
    }
}
