//! The ways to reach switches.
//!
//! A [`Channel`] carries OpenFlow messages. There are three: the relay inside Ryu (`ryu`), one
//! connection to each switch (`direct`), and a local interface that acts as a switch (`tap`).
//! `ovs` finds the bridges of an Open vSwitch for `direct`.
//! A [`Session`] matches requests with their replies, over any channel. A [`LiveNetwork`] is a
//! session together with the switches that it reaches.

mod channel;
mod direct;
mod framing;
pub(crate) mod http;
mod live;
mod outbox;
mod ovs;
mod profile;
mod queries;
mod refusals;
mod ryu;
mod session;
mod tap;
mod task;

#[cfg(test)]
pub(crate) use channel::{Channel, Event, Events};
pub(crate) use direct::{Direct, Keys};
pub(crate) use framing::read_message;
pub(crate) use live::LiveNetwork;
pub(crate) use ovs::OpenVSwitches;
pub(crate) use ryu::{RELAY_APP, Ryu};
pub(crate) use session::{Session, TransactError};
pub(crate) use task::task_error;
