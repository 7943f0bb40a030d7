//! What OpenFlow 1.5 changes: packet-outs, flow statistics, groups and two requests.

pub(super) mod decode;
pub(super) mod encode;
