//! Plans probes that cross several switches, for Hedge and Open.
//!
//! `cover` chooses a few paths that together meet every rule. A sweep sends each path as one
//! segment, and as shorter segments if that fails. `hedge` makes Hedge's catch rules for them.

mod cover;
mod follow;
mod hedge;
mod path;
mod segment;
mod upstream;

pub(crate) use cover::{PathCover, cover};
pub(crate) use hedge::{Hedge, rounds};
pub(crate) use path::{Path, PathHop};
pub(crate) use segment::{Segment, SegmentEnd};
