//! The crate's error type.

use std::any::Any;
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
        /// The datapath id of the switch.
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
    /// A part of ofprobe panicked, which is always a bug. This holds the text of the panic.
    #[error("internal error: {0} (this is a bug in ofprobe)")]
    Internal(String),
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

    /// Makes an input error whose message starts with the path of the file.
    pub(crate) fn file(path: &Path, cause: impl Display) -> Error {
        Error::Input(format!("{}: {cause}", path.display()))
    }

    /// Makes an error from the payload of a panic that was caught.
    pub(crate) fn from_panic(payload: Box<dyn Any + Send>) -> Error {
        if let Some(text) = payload.downcast_ref::<&str>() {
            return Error::Internal((*text).to_owned());
        }
        match payload.downcast::<String>() {
            Ok(text) => Error::Internal(*text),
            Err(_) => Error::Internal("a task panicked".to_owned()),
        }
    }
}
