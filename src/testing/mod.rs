//! Code that only tests use: a simulated network, and comparisons with Open vSwitch.

mod oracle;
pub(crate) mod simulation;
