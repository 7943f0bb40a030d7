//! Decides what a sweep will send and install: probes, markers and catch rules. Nothing here does
//! I/O, and the same seed gives the same plan.
//!
//! `rules` makes the probes for the rules of one switch. `paths` joins such probes into paths
//! through several switches, for Hedge and Open. Every probe has been run through `forward`, and
//! `safety` has checked that each of its copies is either caught or harmless.

mod catch_test;
mod colouring;
mod context;
mod marker_field;
mod markers;
mod options;
mod paths;
pub(crate) mod payload_id;
mod probe;
mod reason;
mod rules;
mod safety;
#[cfg(test)]
mod tests;

pub(crate) use catch_test::catch_test;
pub(crate) use context::Context;
pub(crate) use marker_field::MarkerField;
pub(crate) use markers::{DEFAULT_DSCP, Markers};
pub use options::Method;
pub(crate) use options::Options;
pub(crate) use paths::{Hedge, Path, PathCover, PathHop, Segment, SegmentEnd, cover, rounds};
pub(crate) use probe::{Probe, SwitchPlan};
pub use reason::Reason;
pub(crate) use reason::SkipReason;
pub(crate) use rules::{PartSummary, Planner, plan, plan_in_parts};
pub(crate) use safety::ties_with_catch_rule;
