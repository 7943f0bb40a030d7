//! Code that only tests use: a model of one switch, a simulated network, and comparisons with
//! Open vSwitch.

pub(crate) mod model_switch;
mod oracle;
pub(crate) mod simulation;
