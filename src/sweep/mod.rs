//! Carries out a plan on a live network. It sends frames, installs temporary rules and reads
//! counters, and leaves every verdict to `diagnose`.
//!
//! All switches are probed at the same time. That is possible because a probe is caught as soon as
//! it enters the next switch, so each switch's counters count only its own probes.
//!
//! To read the code, start at [`sweep`] in `restart`. It goes through `retry` to `phases`, which
//! has the order of the work. `switch` is the link to `diagnose`.

mod attempt;
mod cache_split;
mod clean;
mod discover;
mod extra_probes;
mod injection;
mod links;
mod options;
mod paths;
mod phases;
mod plan_input;
mod prepare;
mod prior;
mod progress;
mod restart;
mod result;
mod retry;
mod runtime;
mod switch;
#[cfg(test)]
mod tests;
mod trace;
mod two_tags;

pub(crate) use clean::{clean, drain_all};
pub(crate) use discover::discover_links;
pub(crate) use options::{Intent, Options};
pub(crate) use prior::Prior;
pub(crate) use progress::Progress;
pub(crate) use restart::sweep;
pub(crate) use result::SweepResult;
pub(crate) use runtime::run_blocking;
pub(crate) use trace::{LiveTrace, require_all, trace};
