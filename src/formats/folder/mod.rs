//! The network folder: `topology.toml`, and beside it `NAME.flows` and `NAME.groups`.

mod names;
mod read;
mod topology;
mod write;

pub(crate) use read::{from_files, load};
pub(crate) use write::{flows_text, groups_text, save};
