//! OpenFlow 1.3. Structures and their fields have the names that the specification gives them.

mod actions;
pub(super) mod constants;
mod decode;
mod encode;
pub(crate) mod handshake;

pub(crate) use decode::flow_entry;
