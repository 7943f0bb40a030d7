//! Composes policies into one table, and finds the mistakes in the composition.
//!
//! A *policy* is one table, read from a file. Three operators combine two policies: `a >> b` runs
//! them in sequence, `a + b` runs them in parallel, and `a |> b` lets `a` override `b`.

mod copies;
mod policy;
mod steps;

pub(crate) use steps::compose;
