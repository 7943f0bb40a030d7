//! Reads files and text into the model, and writes the model back.
//!
//! No reader here panics on any input, and none drops anything silently. What the model cannot
//! express is kept as opaque text. What cannot be read is an error that names its place.

pub(crate) mod applications;
pub(crate) mod changes;
pub(crate) mod dump;
pub(crate) mod expression;
pub(crate) mod folder;
pub(crate) mod ofctl;
pub(crate) mod pcap;
pub(crate) mod ryu_json;
pub(crate) mod suite;
pub(crate) mod text;
pub(crate) mod toml_file;

use std::path::Path;

use crate::error::{Error, Result};
use crate::model::{Network, Switch};

/// Reads a network folder, one dump, or standard input if `path` is `-`. Port names are looked up
/// in `live`.
pub(crate) fn load(path: &Path, live: &Network) -> Result<Network> {
    if is_url(path) {
        return Err(not_a_path());
    }
    if path.is_dir() {
        folder::load(path, live)
    } else {
        dump::load(path, live)
    }
}

pub(crate) fn is_url(path: &Path) -> bool {
    path.to_str()
        .is_some_and(|text| text.starts_with("http://") || text.starts_with("https://"))
}

/// Returns the error for a URL that was given as a path. The URL is not repeated in the message,
/// because it may hold a password.
pub(crate) fn not_a_path() -> Error {
    Error::input("a URL is not a path; give Ryu's with --ryu")
}

/// Gives a switch from a dump every port that its rules name.
pub(crate) fn infer_ports(switch: &mut Switch) {
    dump::infer_ports(switch, &ofctl::PortNames::of(switch));
}
