//! OpenFlow 1.0. Its matches and actions are read as Open vSwitch would show them in OpenFlow 1.3,
//! so that a rule is the same whichever version it was read in.

mod actions;
pub(super) mod constants;
pub(super) mod decode;
pub(super) mod encode;
mod matches;
