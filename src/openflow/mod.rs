//! The OpenFlow wire format: a [`Request`] is encoded, and a [`Reply`] is decoded.
//!
//! Decoding never panics and never reads past a stated length. A field or an action outside the
//! model is kept as opaque text, so that the rest of its table stays usable. Nothing here does I/O.
//!
//! | part | contents |
//! | --- | --- |
//! | `request`, `reply`, `error` | the messages, in a form that does not depend on the version |
//! | `version`, `codec` | the versions, and the choice between their encodings |
//! | `wire`, `oxm`, `handshake` | what all versions share |
//! | `v13` | the numbers and layouts of OpenFlow 1.3 |
//! | `v10`, `v14`, `v15` | what those versions do differently |
//! | `nicira` | Open vSwitch's extensions |
//! | `dump_format` | flow dumps as bytes, for the lab |

mod codec;
mod dump_format;
mod error;
pub(crate) mod handshake;
mod nicira;
mod oxm;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod v10;
mod v13;
mod v14;
mod v15;
mod version;
mod wire;

pub(crate) use dump_format::{DumpFormat, FlowEntry};
pub(crate) use error::OfpError;
pub(crate) use reply::{Counter, FlowStats, MeterCounter, PacketIn, Reply, Stats, TableSize};
pub(crate) use request::{FlowFilter, Query, Request};
pub(crate) use v10::constants::{VENDOR_STATS, kind as v10_kind};
pub(crate) use v13::constants::{kind, multipart};
pub(crate) use v13::decode::added_rule;
pub(crate) use version::Version;
pub(crate) use wire::{Head, Malformed};
