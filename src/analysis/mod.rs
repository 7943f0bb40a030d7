//! What can be said of tables without sending a packet.

mod changes;
mod classes;
mod likeness;
mod loops;
mod promise;
mod sampler;
mod shifts;
#[cfg(test)]
mod tests;

pub(crate) use changes::{Change, Comparison};
pub(crate) use loops::{Loop, find_loops};
pub(crate) use promise::{Judgement, check_flow, judge};
pub(crate) use sampler::sample;
pub(crate) use shifts::Shift;
