//! Tests against real Open vSwitch and real Ryu. `make test` installs both, and runs these.

mod backbone;
mod deployment;
mod direct;
mod failures;
mod faucet;
mod flows;
mod harmless;
mod harness;
mod hosts;
mod lab;
mod matrix;
mod paths;
mod pipeline;
mod quirks;
mod scenarios;
mod secrets;
mod service;
mod soak;
mod tables;
