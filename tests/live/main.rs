//! Tests against real Open vSwitch and real Ryu. `make test` installs both, and runs those
//! outside `extended`.

mod deployment;
mod direct;
mod extended;
mod failures;
mod flows;
mod harmless;
mod harness;
mod lab;
mod ovs;
mod paths;
mod pipeline;
mod quirks;
mod relay;
mod scenarios;
mod secrets;
mod service;
mod switches;
mod tables;
mod versions;
