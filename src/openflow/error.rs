//! The errors with which a switch refuses a request.

use std::fmt;

/// Error types: `OFPET_*`, as OpenFlow 1.1 and later number them.
mod error_type {
    pub const HELLO_FAILED: u16 = 0;
    pub const BAD_REQUEST: u16 = 1;
    pub const BAD_ACTION: u16 = 2;
    pub const BAD_INSTRUCTION: u16 = 3;
    pub const BAD_MATCH: u16 = 4;
    pub const FLOW_MOD_FAILED: u16 = 5;
}

/// The codes of `BAD_REQUEST`: `OFPBRC_*`.
mod bad_request {
    pub const EPERM: u16 = 5;
    pub const IS_SLAVE: u16 = 10;
}

/// The codes of `FLOW_MOD_FAILED`: `OFPFMFC_*`.
mod flow_mod_failed {
    pub const TABLE_FULL: u16 = 1;
    pub const BAD_TABLE_ID: u16 = 2;
    pub const EPERM: u16 = 4;
}

/// An OpenFlow error's type and code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OfpError(pub u16, pub u16);

impl fmt::Display for OfpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use error_type::*;

        let OfpError(kind, code) = *self;
        let meaning = match (kind, code) {
            (HELLO_FAILED, _) => "the versions do not agree",
            (BAD_REQUEST, bad_request::EPERM) => "permission denied",
            (BAD_REQUEST, bad_request::IS_SLAVE) => {
                "this controller is a slave, and may change nothing"
            }
            (BAD_REQUEST, _) => "bad request",
            (BAD_ACTION, _) => "unsupported action",
            (BAD_INSTRUCTION, _) => "unsupported instruction",
            (BAD_MATCH, _) => "unsupported match",
            (FLOW_MOD_FAILED, flow_mod_failed::EPERM) => "permission denied",
            (FLOW_MOD_FAILED, flow_mod_failed::TABLE_FULL) => "the flow table is full",
            (FLOW_MOD_FAILED, flow_mod_failed::BAD_TABLE_ID) => "no such table",
            (FLOW_MOD_FAILED, _) => "the flow was not accepted",
            _ => "refused",
        };
        write!(f, "{meaning} (OpenFlow error type {kind}, code {code})")
    }
}
