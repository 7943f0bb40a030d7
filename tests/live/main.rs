//! Tests against real Open vSwitch and real Ryu. `make test` installs both, and runs these.

mod deployment;
mod direct;
mod failures;
mod faucet;
mod harmless;
mod harness;
mod lab;
mod pipeline;
mod scenarios;
mod stanford;
