//! Judges the probes of Hedge and Open, which cross several switches.
//!
//! `segment` judges one probe. `search` and `bisection` choose the probes to send next, until each
//! failure is narrowed down to one hop. `crossings` checks the counters on the way. `remaining`
//! then works out what each switch must still test by itself. A path probe never blames a rule.

mod bisection;
mod crossings;
mod remaining;
mod search;
mod segment;

pub(crate) use crossings::Crossings;
pub(crate) use remaining::{PathEvidence, reduce_plans};
pub(crate) use search::{PathResults, PathSearch};
pub(crate) use segment::SegmentResult;
