//! Carries out experiments on one switch.

pub(super) mod batch_test;
pub(super) mod counters;
pub(super) mod flush;
pub(super) mod isolate;
pub(super) mod prober;
pub(super) mod root_cause;
pub(super) mod sandwich;
pub(super) mod verdict;
