//! OpenFlow 1.3, and all that 1.4 and 1.5 keep of it. Structures and their fields have the names
//! that the specification gives them.

pub(super) mod constants;
pub(super) mod decode;
pub(super) mod encode;
pub(super) mod read_actions;
pub(super) mod write_actions;
