//! `ofprobe serve`.

mod api;
mod demo;
pub mod harness;
mod lifecycle;
mod openapi;
mod stored;
mod watch;
