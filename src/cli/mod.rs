//! The commands. Results go to standard output; progress and logs go to standard error.

mod args;
mod clean;
mod demo;
mod diff;
mod entry;
mod flags;
mod flows;
mod lab;
mod manual;
mod output;
mod plan;
mod serve;
mod signals;
mod snapshot;
mod status;
mod sweep;
mod tables;
mod terminal;

pub use entry::main;
