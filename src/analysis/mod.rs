//! What can be said of tables without sending a packet.

mod action_compare;
mod assertions;
mod behaviour_diff;
mod chains;
mod changes;
mod classes;
mod equivalence;
mod loops;
mod reach;
mod sampler;
#[cfg(test)]
mod tests;

pub(crate) use action_compare::Similarity;
pub(crate) use assertions::{AssertionResult, check_flow, judge};
pub(crate) use behaviour_diff::BehaviourChange;
pub(crate) use chains::{Chain, Ending, chains};
pub(crate) use changes::{Change, Comparison, affected, changed_rules, changes};
pub(crate) use classes::{Traffic, each_class};
pub(crate) use equivalence::{Equivalence, SPARE_PORT};
pub(crate) use loops::{Loop, find_loops};
pub(crate) use reach::{ReachQuery, ReachedRoute, reach};
pub(crate) use sampler::{Sampler, sample};
