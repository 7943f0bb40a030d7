//! Finds mistakes in the tables themselves. Nothing here sends a packet.
//!
//! | folder | what it finds |
//! | --- | --- |
//! | `table` | mistakes within one table, such as a shadowed or redundant rule |
//! | `network` | loops, black holes, and rules that no traffic reaches |
//! | `apps` | conflicts between the rules of different controller applications |
//! | `compose` | mistakes in a composition of policies |
//!
//! `full` runs the first three on a whole network, and `recheck` looks only at what a change can
//! affect. `filter` and `baseline` choose the findings that are shown. docs/kinds.md has an example
//! of each kind of finding.
//!
//! Every search has a budget. A search that stops at its limit says so in the [`CheckResult`].

mod apps;
mod baseline;
mod compose;
mod filter;
mod full;
mod network;
mod recheck;
mod result;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use baseline::Baseline;
pub(crate) use compose::compose;
pub(crate) use filter::FindingFilter;
pub(crate) use full::{CheckContext, check, check_changes};
pub(crate) use recheck::new_errors;
pub(crate) use result::CheckResult;
