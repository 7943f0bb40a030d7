//! The flows of a suite, and what must happen to them.

use super::{Dpid, Endpoint};
use crate::header::Cube;

/// Where a packet can leave: by one port, or by any edge port of a switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Egress {
    Switch(Dpid),
    Port(Endpoint),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Assertion {
    Reaches(Egress),
    IsolatedFrom(Egress),
    Passes(Dpid),
    Avoids(Dpid),
    Follows(Vec<Dpid>),
    Dropped,
}

#[derive(Clone, Debug)]
pub(crate) struct SuiteFlow {
    pub name: String,
    pub from: Vec<Endpoint>,
    pub packets: Cube,
    pub assertions: Vec<Assertion>,
}
