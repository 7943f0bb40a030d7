//! Finds the mistakes within one table.
//!
//! A rule is *dead* if higher rules take all its packets. It is *removable* if it gets packets, but
//! other rules would do the same with them. Two rules *tie* if they overlap at equal priority.

mod mergeable;
mod pair;
mod references;
mod rule_check;
mod switch_check;

pub(super) use pair::{effect_of_losing, is_inside, shared_packets, surely_overlap};
pub(super) use references::check_references;
pub(super) use switch_check::{TableResult, check, check_for_errors};
