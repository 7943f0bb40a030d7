//! Findings: what is wrong, where, and the evidence for it.
//!
//! [`FindingBuilder`] makes every finding, and [`identity()`] decides when two are the same.

mod builder;
mod commands;
mod identity;
mod kind;
mod paths;
mod record;
mod rule;
mod traffic;

pub(crate) use builder::{FindingBuilder, LoopEvidence, MAX_RELATED, RuleProblem, ingress};
pub(crate) use commands::Commands;
pub(crate) use identity::{aliases, describe_group_difference, identity, is_cycle};
pub(crate) use kind::Category;
pub use kind::Kind;
pub(crate) use paths::{Paths, Step};
pub(crate) use record::Basis;
pub use record::{Finding, Severity};
pub use rule::Rule;
pub(crate) use traffic::TrafficSet;
