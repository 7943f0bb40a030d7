//! Follows traffic through the whole network, to find loops, black holes and unreached rules.
//!
//! Traffic is followed in *classes*: sets of packets that meet the same rules everywhere. A *chain*
//! here is not a chain of rules across tables, but the route of one copy of a class's packet, from
//! the port where it enters to its end.

mod losses;
mod reachability;
mod run;
mod traffic;
mod unreached;
mod upstream_rule;

pub(super) use run::NetworkCheck;
pub(super) use traffic::{EdgeTraffic, TrafficPath, frame_fields, par_switches};
pub(super) use unreached::check_unreached;
