//! Plans the probes for the rules of one switch.
//!
//! [`Planner`] is the entry. It asks `rule_probes` for the probes of each rule, and `rule_probes`
//! asks `builder` for each single probe. On a switch whose rules lead to other tables, `pipeline`
//! first finds the chains of rules by which packets reach each table.

mod builder;
mod parts;
mod pipeline;
mod planner;
mod randomize;
mod rule_probes;
mod untested;

pub(crate) use parts::{PartSummary, plan_in_parts};
pub(crate) use planner::{Planner, plan};
