//! Reads the flows in a reply of Ryu's `/stats/flow`.
//!
//! Ryu prints actions in two shapes. For an OpenFlow 1.3 switch they are strings, such as
//! `"OUTPUT:2"`. From 1.4 on they are objects, such as `{"type": "OUTPUT", "port": 2}`.

mod actions;
mod flows;
mod nicira;
mod values;

pub(crate) use flows::{Reply, parse_flows};
