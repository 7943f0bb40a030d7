//! `ofprobe serve`, and the web page.

mod api;
mod browser;
mod harness;
mod lifecycle;
mod openapi;
mod page;
mod stored;
mod watch;
