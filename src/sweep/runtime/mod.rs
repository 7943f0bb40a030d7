//! What a run holds on the network: temporary rules, and frames in flight.

pub(super) mod drain;
pub(super) mod lease;
pub(super) mod lock;
pub(super) mod packet_io;
pub(super) mod resources;
