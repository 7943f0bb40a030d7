//! Rules, groups, switches and networks, as plain data. What they do to a packet is decided in
//! `forward`.

mod abilities;
mod action;
mod application;
mod behaviour;
mod ids;
mod names;
mod network;
mod port;
mod rule;
mod suite;
mod switch;
mod tables;
mod usage;

pub(crate) use action::{Action, Bucket, Group, GroupKind, Instructions, Opaque, Slice};
pub(crate) use application::{Application, Applications, Owner};
pub(crate) use behaviour::Behaviour;
pub(crate) use ids::{Cookie, Dpid, Endpoint, PortNo, Priority, RuleId, TableId};
pub(crate) use network::{Destination, Network, RuleRef};
pub(crate) use port::Port;
pub(crate) use rule::{Match, Rule, RuleKey};
pub(crate) use suite::{Assertion, Egress, SuiteFlow};
pub(crate) use switch::{MAX_RULES, Switch};
