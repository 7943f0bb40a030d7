//! Results, as the JSON that scripts read and as text. The names of fields here are a contract.

mod behaviours;
mod check;
mod deviations;
mod diff;
mod faults;
mod findings;
mod hops;
mod links;
mod outputs;
mod plan;
mod plan_text;
mod reach;
mod sweep;
mod text;
mod topology;
mod trace;
mod unverified;
mod verify;
mod words;

pub(crate) use check::CheckReport;
pub(crate) use diff::Diff;
pub(crate) use plan::ProbeSink;
pub use plan::{Plan, PlanSummary, PlannedProbe};
pub(crate) use reach::ReachReport;
pub use sweep::{EvidenceCounts, Report, Summary, Timings};
pub(crate) use text::{SHOWN, Style};
pub(crate) use topology::{Health, JudgedRule, Link, Node, Outcome, Topology};
pub(crate) use trace::TraceReport;
pub use unverified::Unverified;
pub(crate) use verify::{FlowResult, SuiteReport};
use words::FORMAT_VERSION;
pub(crate) use words::{count, plain, word};
