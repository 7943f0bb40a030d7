//! `--ovs`: every bridge of an Open vSwitch, whatever its controller.
//!
//! The database lists the bridges, and is only read. Each bridge is then reached as in direct mode,
//! over its management socket.

mod connect;
mod database;
mod instance;
mod ssh;

pub(crate) use connect::OpenVSwitches;
pub(super) use instance::Instance;
