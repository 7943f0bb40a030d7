//! What a run holds on the network: its temporary rules, its frames in flight, and what it has
//! learned about the links.

mod batch;
mod blocking;
mod cached_counts;
pub(super) mod drain;
mod in_flight;
mod link_states;
pub(super) mod lock;
mod pacer;
mod packet_io;
mod resources;
mod role;
mod room;
mod temporary_rules;

pub(super) use batch::{Batch, FRAME_TIMEOUT};
pub(crate) use blocking::run_blocking;
pub(super) use in_flight::Catch;
pub(super) use resources::RunResources;
pub(super) use role::Role;
pub(super) use temporary_rules::{CatchRuleCounts, InstallError};
