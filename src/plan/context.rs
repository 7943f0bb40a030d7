//! The input of planning.

use std::collections::{BTreeMap, BTreeSet};

use super::{Markers, Options, SkipReason};
use crate::model::{Dpid, Endpoint, Network};

/// Everything that planning reads.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub network: &'a Network,
    pub markers: &'a Markers,
    pub options: &'a Options,
    /// The ports that no probe may leave by, such as those of dead links, each with the reason.
    pub closed: &'a BTreeMap<Endpoint, SkipReason>,
    /// The switches that were seen to parse the headers behind two VLAN tags.
    pub reads_two_tags: &'a BTreeSet<Dpid>,
}
