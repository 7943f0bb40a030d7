//! Sends probes along whole paths, for Hedge and Open.

mod hedge;
mod open;
mod rounds;
mod sender;

pub(super) use rounds::probe_paths;
