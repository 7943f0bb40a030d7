//! Rules, groups, switches and networks: data, with no behaviour. `forward` gives it meaning.

mod action;
mod application;
mod ids;
mod network;
mod rule;
mod suite;
mod switch;
mod tables;

pub(crate) use action::{Action, Bucket, Group, GroupKind, Instructions, Opaque, Slice};
pub(crate) use application::{Application, Applications, Owner};
pub(crate) use ids::{Cookie, Dpid, Endpoint, PortNo, Priority, RuleId, TableId};
pub(crate) use network::{Destination, Network, RuleRef};
pub(crate) use rule::{Match, Rule, RuleKey};
pub(crate) use suite::{Assertion, Egress, SuiteFlow};
pub(crate) use switch::{MAX_RULES, Port, Switch};
