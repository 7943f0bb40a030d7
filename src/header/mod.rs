//! Header space: fields, points, ternary boxes, subtraction, and frames.
//!
//! A [`Header`] is one point, a [`Cube`] is a box of points, and [`witness`] finds a point of one
//! box that lies in none of several others. Nothing here knows about rules or switches.

mod cube;
mod field;
mod field_set;
pub(crate) mod frame;
mod index;
mod point;
mod search;
pub(crate) mod shape;

pub(crate) use cube::Cube;
pub(crate) use field::{Field, Format, Layer, eth, ip, ones, oxm_class};
pub(crate) use index::CubeIndex;
pub(crate) use point::Header;
pub(crate) use search::{Allowance, Budget, Exhausted, witness, witness_in};

/// The bit of a VLAN TCI that says a tag is there at all.
pub(crate) const VLAN_PRESENT: u128 = 0x1000;
/// The bits of an IP type-of-service byte that hold the DSCP.
pub(crate) const TOS_DSCP_BITS: u128 = 0xfc;
