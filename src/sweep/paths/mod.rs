//! Sends probes along whole paths, for Hedge and Open.

pub(super) mod hedge;
pub(super) mod open;
pub(super) mod prober;
pub(super) mod remaining;
pub(super) mod segments;
