//! How a command ends, and the exit status for that.

use std::process::ExitCode;

use crate::error::{Error, Result};

/// The exit status of a command that could not run or finish.
pub(super) const COULD_NOT_RUN: u8 = 2;

/// The result of a command that ran to its end.
#[derive(Clone, Copy)]
pub(super) enum Status {
    Passed,
    /// The command found something wrong in the network.
    Failed,
}

impl Status {
    pub fn failed_if(has_errors: bool) -> Status {
        if has_errors {
            Status::Failed
        } else {
            Status::Passed
        }
    }

    /// Turns a pass into the error `reason` if the work is not complete. A failure stays, because
    /// what was found wrong is wrong whatever else is unknown.
    pub fn require_complete(self, is_complete: bool, reason: &str) -> Result<Status> {
        match self {
            Status::Passed if !is_complete => Err(Error::network(reason)),
            status => Ok(status),
        }
    }

    pub fn exit_code(self) -> ExitCode {
        match self {
            Status::Passed => ExitCode::SUCCESS,
            Status::Failed => ExitCode::from(1),
        }
    }
}
