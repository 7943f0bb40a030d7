//! A simulated network behind the `Channel` trait, for property tests.
//!
//! It has what the lab lacks: late counters, no counters, lost packet-ins, real traffic, and other
//! ways of breaking ties.

mod channel;
mod datapath;
mod quirks;
mod world;

pub(crate) use channel::Simulation;
pub(crate) use datapath::SimulatedRule;
pub(crate) use quirks::Quirks;
pub(crate) use world::World;
