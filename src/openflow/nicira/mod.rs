//! Open vSwitch's extensions to OpenFlow, which carry the vendor id of Nicira.
//!
//! `actions` decodes the actions that the model runs. `text`, `conntrack` and `learn` turn the
//! others into opaque text that ovs-ofctl reads back. Structures have the names that they have in
//! Open vSwitch's source.

mod actions;
mod bit_range;
mod conntrack;
mod constants;
mod encode;
mod learn;
mod nesting;
mod options;
mod text;

pub(super) use actions::{read_action, read_copy_field};
pub(super) use constants::{EXPERIMENTER_ACTION, VENDOR};
pub(super) use encode::{put_action, put_clone, put_copy_field, put_set_controller_id};
pub(super) use nesting::Nesting;
