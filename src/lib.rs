//! ofprobe proves that an OpenFlow network forwards as its tables say.
//!
//! It builds a probe for each rule, sends it through the real data plane, and names the rule or
//! link at fault. [`plan`] shows the probes without sending any, and [`sweep`] sends them.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), ofprobe::Error> {
//! let source = ofprobe::Source::path("topologies/triangle");
//! let plan = ofprobe::plan(&source, &ofprobe::Options::default()).await?;
//! assert_eq!(plan.summary.unverified, 0);
//! # Ok(()) }
//! ```

mod analysis;
mod api;
mod check;
mod cli;
mod control;
mod diagnose;
mod error;
mod finding;
mod formats;
mod forward;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzzing;
mod header;
#[cfg(feature = "bench")]
#[doc(hidden)]
#[path = "../bench/internals.rs"]
pub mod internals;
mod lab;
mod model;
mod openflow;
mod page;
mod plan;
mod report;
mod service;
mod sweep;
#[cfg(test)]
mod testing;

pub use api::{Options, Source, plan, sweep};
#[doc(hidden)]
pub use cli::main;
pub use diagnose::Effect;
pub use error::Error;
pub use finding::{Finding, Kind, Rule, Severity};
pub use plan::{Method, Reason};
pub use report::{
    EvidenceCounts, Plan, PlanSummary, PlannedProbe, Report, Summary, Timings, Unverified,
};
