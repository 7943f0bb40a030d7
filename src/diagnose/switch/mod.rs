//! Judges the rules of one switch. [`Diagnoser::diagnose`] runs these steps:
//!
//! 1. `batch_test` sends every probe once. Most pass, and the rest are suspect.
//! 2. `isolate` sends each suspect probe alone, in a burst test. If it fails again, `isolate` has
//!    `control` check that the switch is not the cause, and finds the first table that goes wrong.
//! 3. `root_cause` sends more probes, and installs test rules, until it can name the fault.
//! 4. `verdict` gives each rule its verdict, from its probes and the faults.
//!
//! `intent` and `hop` use the same steps for `--intent` and for `trace`.

mod batch_test;
mod burst_counts;
mod burst_test;
mod control;
mod diagnoser;
mod failure;
mod hop;
mod intent;
mod isolate;
mod locate;
mod root_cause;
mod sandwich;
mod steps;
#[cfg(test)]
mod tests;
mod verdict;

pub(crate) use diagnoser::Diagnoser;
pub(crate) use hop::HopResult;
