//! Tests that take long, or need more than Open vSwitch and Ryu. `make test-extended` runs these.

mod backbone;
mod browser;
mod faucet;
mod hosts;
mod matrix;
mod mininet;
mod page;
mod remote;
mod soak;
