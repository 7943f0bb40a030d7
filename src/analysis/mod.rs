//! What can be said of tables without sending a packet.

mod changes;
mod likeness;
mod shifts;
#[cfg(test)]
mod tests;

pub(crate) use changes::{Change, Comparison};
pub(crate) use shifts::Shift;
