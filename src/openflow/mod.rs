//! The OpenFlow wire format: a [`Request`] is encoded, and a [`Reply`] is decoded.
//!
//! Decoding never panics and never reads past a stated length. A field or an action outside the
//! model is kept as opaque text, so that the rest of its table stays usable. Nothing here does I/O.
//!
//! | part | contents |
//! | --- | --- |
//! | `request`, `reply`, `error` | the messages, in a form that does not depend on the version |
//! | `wire`, `oxm` | the message header, and the match fields that versions and extensions share |
//! | `v13` | the numbers and layouts of OpenFlow 1.3, which is the only version so far |
//! | `nicira` | Open vSwitch's extensions |

mod error;
mod nicira;
mod oxm;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod v13;
mod wire;

pub(crate) use error::OfpError;
pub(crate) use reply::{Counter, FlowStats, MeterCounter, PacketIn, Reply, Stats};
pub(crate) use request::{FlowFilter, Query, Request};
pub(crate) use v13::constants::{VERSION, kind, multipart};
pub(crate) use v13::{flow_entry, handshake};
pub(crate) use wire::{Head, Malformed};
