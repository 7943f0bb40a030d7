//! Header space: fields, headers, cubes, the search in a difference of cubes, and frames.
//!
//! A [`Header`] is one point of the space. A [`Cube`] is a set of points in which each bit is 0, 1
//! or free. [`witness`] finds a point of one cube that lies in none of several others. Nothing here
//! knows about rules or switches.

mod bits;
mod cube;
mod field;
mod field_set;
pub(crate) mod frame;
mod index;
mod numbers;
mod point;
mod properties;
mod search;
pub(crate) mod shape;
#[cfg(test)]
mod tests;

pub(crate) use cube::Cube;
pub(crate) use field::{Field, ones};
pub(crate) use index::CubeIndex;
pub(crate) use numbers::{TOS_DSCP_BITS, VLAN_PRESENT, eth, ip, oxm_class};
pub(crate) use point::Header;
pub(crate) use properties::{Format, Layer};
pub(crate) use search::{Allowance, Budget, Exhausted, witness, witness_in};
