//! Direct mode: one OpenFlow connection to each switch, beside any other controller or none.
//!
//! ofprobe never sends a role request. It keeps the role "equal", so no master is displaced.

mod connect;
mod connections;
mod handshake;
mod tls;
mod transport;

pub(crate) use connect::Direct;
pub(crate) use tls::Keys;
