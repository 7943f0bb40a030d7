//! Findings: what is wrong, where, and the evidence for it.

mod commands;
mod identity;
mod kind;
mod paths;
mod record;
mod rule;

pub(crate) use commands::Commands;
pub(crate) use identity::{aliases, identity, is_cycle};
pub use kind::Kind;
pub(crate) use paths::{Paths, Step};
pub(crate) use record::Basis;
pub use record::{Finding, Severity};
pub use rule::Rule;
