//! Tests against real Open vSwitch and real Ryu. `make test` installs both, and runs these.

mod failures;
mod harmless;
mod harness;
mod lab;
mod scenarios;
mod stanford;
