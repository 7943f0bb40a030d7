//! What the crate offers to other programs. The commands and the service use the same functions.

mod commands;
mod connect;
mod diff;
mod flows;
mod intent;
mod options;
mod probing;
mod snapshot;
mod source;
mod tables;

pub(crate) use diff::diff;
pub(crate) use flows::{trace, verify};
pub(crate) use options::Injection;
pub use options::Options;
pub use probing::{plan, sweep};
pub(crate) use probing::{plan_into, sweep_until};
pub(crate) use snapshot::snapshot;
pub use source::Source;
pub(crate) use source::TableSource;
pub(crate) use tables::{CheckFiles, Choice, check, compose, errors, reach};
