//! The errors with which a switch refuses a request.

use std::fmt;

/// An error type: `OFPET_*`.
struct ErrorType {
    number: u16,
    name: &'static str,
    /// What an error of this type means, unless its code has an entry in [`MEANINGS`].
    meaning: &'static str,
    code_prefix: &'static str,
    /// The names of the codes from zero up, without their prefix.
    codes: &'static str,
}

const HELLO_FAILED: ErrorType = ErrorType {
    number: 0,
    name: "OFPET_HELLO_FAILED",
    meaning: "the versions do not agree",
    code_prefix: "OFPHFC",
    codes: "INCOMPATIBLE EPERM",
};

/// The types that can answer a request of ofprobe's, in OpenFlow 1.1 and later.
const TYPES: &[ErrorType] = &[
    HELLO_FAILED,
    ErrorType {
        number: 1,
        name: "OFPET_BAD_REQUEST",
        meaning: "bad request",
        code_prefix: "OFPBRC",
        codes: "BAD_VERSION BAD_TYPE BAD_MULTIPART BAD_EXPERIMENTER BAD_EXP_TYPE EPERM BAD_LEN \
                BUFFER_EMPTY BUFFER_UNKNOWN BAD_TABLE_ID IS_SLAVE BAD_PORT BAD_PACKET \
                MULTIPART_BUFFER_OVERFLOW MULTIPART_REQUEST_TIMEOUT MULTIPART_REPLY_TIMEOUT \
                MULTIPART_BAD_SCHED PIPELINE_FIELDS_ONLY UNKNOWN",
    },
    ErrorType {
        number: 2,
        name: "OFPET_BAD_ACTION",
        meaning: "unsupported action",
        code_prefix: "OFPBAC",
        codes: "BAD_TYPE BAD_LEN BAD_EXPERIMENTER BAD_EXP_TYPE BAD_OUT_PORT BAD_ARGUMENT EPERM \
                TOO_MANY BAD_QUEUE BAD_OUT_GROUP MATCH_INCONSISTENT UNSUPPORTED_ORDER BAD_TAG \
                BAD_SET_TYPE BAD_SET_LEN BAD_SET_ARGUMENT BAD_SET_MASK BAD_METER",
    },
    ErrorType {
        number: 3,
        name: "OFPET_BAD_INSTRUCTION",
        meaning: "unsupported instruction",
        code_prefix: "OFPBIC",
        codes: "UNKNOWN_INST UNSUP_INST BAD_TABLE_ID UNSUP_METADATA UNSUP_METADATA_MASK \
                BAD_EXPERIMENTER BAD_EXP_TYPE BAD_LEN EPERM DUP_INST",
    },
    ErrorType {
        number: 4,
        name: "OFPET_BAD_MATCH",
        meaning: "unsupported match",
        code_prefix: "OFPBMC",
        codes: "BAD_TYPE BAD_LEN BAD_TAG BAD_DL_ADDR_MASK BAD_NW_ADDR_MASK BAD_WILDCARDS \
                BAD_FIELD BAD_VALUE BAD_MASK BAD_PREREQ DUP_FIELD EPERM",
    },
    ErrorType {
        number: 5,
        name: "OFPET_FLOW_MOD_FAILED",
        meaning: "the flow was not accepted",
        code_prefix: "OFPFMFC",
        codes: "UNKNOWN TABLE_FULL BAD_TABLE_ID OVERLAP EPERM BAD_TIMEOUT BAD_COMMAND BAD_FLAGS \
                CANT_SYNC BAD_PRIORITY IS_SYNC",
    },
    ErrorType {
        number: 10,
        name: "OFPET_SWITCH_CONFIG_FAILED",
        meaning: "the configuration was not accepted",
        code_prefix: "OFPSCFC",
        codes: "BAD_FLAGS BAD_LEN EPERM",
    },
    ErrorType {
        number: 12,
        name: "OFPET_METER_MOD_FAILED",
        meaning: "the meter cannot be used",
        code_prefix: "OFPMMFC",
        codes: "UNKNOWN METER_EXISTS INVALID_METER UNKNOWN_METER BAD_COMMAND BAD_FLAGS BAD_RATE \
                BAD_BURST BAD_BAND BAD_BAND_VALUE OUT_OF_METERS OUT_OF_BANDS",
    },
    ErrorType {
        number: 13,
        name: "OFPET_TABLE_FEATURES_FAILED",
        meaning: "the tables cannot be described",
        code_prefix: "OFPTFFC",
        codes: "BAD_TABLE BAD_METADATA BAD_TYPE BAD_LEN BAD_ARGUMENT EPERM BAD_CAP BAD_MAX_ENT \
                BAD_FEATURES BAD_COMMAND TOO_MANY",
    },
    ErrorType {
        number: 0xffff,
        name: "OFPET_EXPERIMENTER",
        meaning: "refused for a reason of the vendor's own",
        code_prefix: "",
        codes: "",
    },
];

/// The same for OpenFlow 1.0.
const V10_TYPES: &[ErrorType] = &[
    HELLO_FAILED,
    ErrorType {
        number: 1,
        name: "OFPET_BAD_REQUEST",
        meaning: "bad request",
        code_prefix: "OFPBRC",
        codes: "BAD_VERSION BAD_TYPE BAD_STAT BAD_VENDOR BAD_SUBTYPE EPERM BAD_LEN BUFFER_EMPTY \
                BUFFER_UNKNOWN",
    },
    ErrorType {
        number: 2,
        name: "OFPET_BAD_ACTION",
        meaning: "unsupported action",
        code_prefix: "OFPBAC",
        codes: "BAD_TYPE BAD_LEN BAD_VENDOR BAD_VENDOR_TYPE BAD_OUT_PORT BAD_ARGUMENT EPERM \
                TOO_MANY BAD_QUEUE",
    },
    ErrorType {
        number: 3,
        name: "OFPET_FLOW_MOD_FAILED",
        meaning: "the flow was not accepted",
        code_prefix: "OFPFMFC",
        codes: "ALL_TABLES_FULL OVERLAP EPERM BAD_EMERG_TIMEOUT BAD_COMMAND UNSUPPORTED",
    },
];

/// What some codes mean, in any type.
const MEANINGS: [(&str, &str); 6] = [
    ("EPERM", "permission denied"),
    (
        "IS_SLAVE",
        "this controller is a slave, and may change nothing",
    ),
    ("TABLE_FULL", "the flow table is full"),
    ("ALL_TABLES_FULL", "the flow table is full"),
    ("BAD_TABLE_ID", "no such table"),
    ("BAD_OUT_PORT", "it cannot output to that port"),
];

/// An OpenFlow error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OfpError {
    /// Whether the type and the code are those of OpenFlow 1.0, which numbers them differently.
    pub is_of_v10: bool,
    pub kind: u16,
    pub code: u16,
}

impl OfpError {
    /// Whether the switch does not speak the version of the message that it was sent.
    pub fn is_about_version(self) -> bool {
        const BAD_VERSION: (u16, u16) = (1, 0);
        self.kind == HELLO_FAILED.number || (self.kind, self.code) == BAD_VERSION
    }
}

impl fmt::Display for OfpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let OfpError { kind, code, .. } = *self;
        let types = if self.is_of_v10 { V10_TYPES } else { TYPES };
        let Some(error_type) = types.iter().find(|known| known.number == kind) else {
            return write!(f, "refused (OpenFlow error type {kind}, code {code})");
        };
        let Some(code_name) = error_type.codes.split_whitespace().nth(code.into()) else {
            return write!(
                f,
                "{} ({}, code {code})",
                error_type.meaning, error_type.name
            );
        };
        let meaning = match MEANINGS.iter().find(|(name, _)| *name == code_name) {
            Some((_, meaning)) => meaning,
            None => error_type.meaning,
        };
        let ErrorType {
            name, code_prefix, ..
        } = error_type;
        write!(f, "{meaning} ({name}, {code_prefix}_{code_name})")
    }
}
