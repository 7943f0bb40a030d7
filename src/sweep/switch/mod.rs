//! Carries out the experiments that `diagnose` asks for on one live switch.

mod counters;
mod miss_guard;
mod prober;
mod sender;

pub(super) use counters::Counters;
pub(super) use prober::SwitchProber;
