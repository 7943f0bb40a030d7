//! What every way of carrying OpenFlow messages has in common.

use tokio::sync::mpsc;

use crate::error::Error;
use crate::model::Dpid;
use crate::openflow::{Reply, Request};

/// The width of ofprobe's transaction ids. The relay needs the other bits to keep them apart from
/// Ryu's own.
pub(super) const XID_BITS: u32 = 20;

/// Carries requests to switches, in order for each switch. What comes back arrives as [`Event`]s.
pub(crate) trait Channel: Send + Sync {
    /// Queues a request under a transaction id of at most [`XID_BITS`] bits. A request that the
    /// switch's version cannot express is dropped.
    fn send(&self, dpid: Dpid, xid: u32, request: &Request);
}

/// Where a channel sends its events.
pub(crate) type Events = mpsc::UnboundedSender<Event>;

#[derive(Debug)]
pub(crate) enum Event {
    /// A switch sent a message.
    Reply { dpid: Dpid, xid: u32, reply: Reply },
    /// A switch can no longer be reached. If `dpid` is `None`, no switch can.
    Lost { dpid: Option<Dpid>, cause: String },
    /// The task that served a switch has panicked. If `dpid` is `None`, it served all switches.
    Panicked { dpid: Option<Dpid>, error: Error },
}

impl Event {
    /// Decodes a message from a switch. A switch that sends a malformed message counts as lost.
    pub(super) fn decode(dpid: Dpid, xid: u32, message: &[u8]) -> Event {
        match Reply::decode(message) {
            Ok(reply) => Event::Reply { dpid, xid, reply },
            Err(cause) => Event::switch_lost(dpid, format!("it sent a {cause}")),
        }
    }

    pub(super) fn switch_lost(dpid: Dpid, cause: String) -> Event {
        let dpid = Some(dpid);
        Event::Lost { dpid, cause }
    }
}
