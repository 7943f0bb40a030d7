//! The crate's error type.

use std::fmt::Display;
use std::path::Path;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a command could not run or finish. The message names the cause and the place.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file, a flag or a name is wrong.
    #[error("{0}")]
    Input(String),
    /// The network or its controller cannot be reached, or did not do as asked.
    #[error("{0}")]
    Network(String),
    /// One switch does not answer, or did not do as asked.
    #[error("{message}")]
    #[non_exhaustive]
    Switch {
        /// Its datapath id.
        dpid: u64,
        /// What happened.
        message: String,
    },
    /// The lab cannot start, or cannot do as asked.
    #[error("{0}")]
    Lab(String),
    /// A signal stopped the work.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub(crate) fn input(message: impl Into<String>) -> Error {
        Error::Input(message.into())
    }

    pub(crate) fn network(message: impl Into<String>) -> Error {
        Error::Network(message.into())
    }

    pub(crate) fn lab(message: impl Into<String>) -> Error {
        Error::Lab(message.into())
    }

    pub(crate) fn file(path: &Path, cause: impl Display) -> Error {
        Error::Input(format!("{}: {cause}", path.display()))
    }
}
