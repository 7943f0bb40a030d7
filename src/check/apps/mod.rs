//! Finds conflicts between controller applications.
//!
//! A rule's cookie says which application *owns* it. In a conflict, a rule of one application, the
//! *culprit*, harms the traffic of another application, the *victim*. An application's *targets*
//! are the switches on which it works.
//!
//! The labels DC1 to DC7 (distributed conflicts) and HC1 to HC5 (hidden conflicts) are those of
//! Cuong Ngoc Tran, *Conflict Detection in Software-Defined Networks*. docs/kinds.md has an example
//! of each.

mod conflict_set;
mod downstream;
mod ownership;
mod packet_ins;
mod paths;
mod same_table;
mod upstream;

pub(super) use paths::check_along_paths;
pub(super) use same_table::check_within_tables;
