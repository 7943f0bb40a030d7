//! What can be said of tables without sending a packet.

mod chains;
mod changes;
mod classes;
mod equivalence;
mod likeness;
mod loops;
mod promise;
mod reach;
mod sampler;
mod shifts;
#[cfg(test)]
mod tests;

pub(crate) use chains::{Chain, Ending, chains};
pub(crate) use changes::{Change, Comparison, affected, changed_rules, changes};
pub(crate) use classes::{Traffic, each_class};
pub(crate) use equivalence::{Equivalence, SPARE_PORT};
pub(crate) use likeness::Likeness;
pub(crate) use loops::{Loop, find_loops};
pub(crate) use promise::{Judgement, check_flow, judge};
pub(crate) use reach::{Question, Reached, reach};
pub(crate) use sampler::{Sampler, sample};
pub(crate) use shifts::Shift;
