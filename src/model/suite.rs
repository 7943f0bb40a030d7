//! Flows, and what must happen to them.

use super::{Dpid, Endpoint};
use crate::header::Cube;

/// Where a packet can leave: by one port, or by any edge port of a switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Switch(Dpid),
    Port(Endpoint),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Demand {
    Reaches(Place),
    IsolatedFrom(Place),
    Passes(Dpid),
    Avoids(Dpid),
    Follows(Vec<Dpid>),
    Dropped,
}

#[derive(Clone, Debug)]
pub(crate) struct Flow {
    pub name: String,
    pub from: Vec<Endpoint>,
    pub packets: Cube,
    pub demands: Vec<Demand>,
}
