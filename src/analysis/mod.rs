//! What the tables alone imply, without sending a packet.
//!
//! Every search here has a budget, and tells its caller when it stopped at that limit.

mod action_compare;
mod assertions;
mod behaviour_diff;
mod chains;
mod changes;
mod classes;
mod comparison;
mod equivalence;
mod loops;
mod reach;
mod sampler;
#[cfg(test)]
mod tests;

pub(crate) use action_compare::Similarity;
pub(crate) use assertions::{AssertionResult, check_flow, judge};
pub(crate) use behaviour_diff::BehaviourChange;
pub(crate) use chains::{Chain, ChainHop, Chains, Ending};
pub(crate) use changes::{Change, affected, changed_rules, changes};
pub(crate) use classes::{Traffic, each_class};
pub(crate) use comparison::Comparison;
pub(crate) use equivalence::{Equivalence, SPARE_PORT};
pub(crate) use loops::{Loop, find_loops};
pub(crate) use reach::{ReachQuery, ReachResult, ReachedRoute, RouteEnd, reach};
pub(crate) use sampler::{Sampler, example, sample};
