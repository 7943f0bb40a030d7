//! Step 3: explains the failures by as few faults as possible.
//!
//! One fault can make the probes of many rules fail, and different faults can look alike at first.
//! `explain` tells them apart with further probes and with sandwiches. It leaves the harder cases
//! to `inversion`, `absence` and `hidden_rule`.

mod absence;
mod explain;
mod hidden_rule;
mod inversion;
mod search;

pub(super) use search::RootCauseSearch;
