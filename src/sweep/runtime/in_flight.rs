//! The frames that have been sent and may still come back, by their serial numbers.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Role;
use crate::model::{Cookie, Dpid, Endpoint};
use crate::openflow::PacketIn;

/// In this time, a slow frame loses half of its effect on the timeouts.
const DELAY_HALF_LIFE: Duration = Duration::from_secs(2);

/// A frame that a switch sent to ofprobe.
#[derive(Clone)]
pub(crate) struct Catch {
    pub dpid: Dpid,
    pub packet: PacketIn,
    /// The cookie of the rule that sent the frame. If the packet-in has none, this is the cookie of
    /// the temporary rule that the frame matches.
    pub cookie: Option<Cookie>,
}

impl Catch {
    /// The port by which the frame entered the switch that caught it.
    pub fn entry(&self) -> Endpoint {
        Endpoint {
            dpid: self.dpid,
            port: self.packet.in_port,
        }
    }

    /// The run whose rule caught the frame. `None` for a rule of the operator's.
    pub fn run(&self) -> Option<u32> {
        self.cookie?.run()
    }

    /// The role of the rule that caught the frame. `None` for a rule of the operator's.
    pub fn role(&self) -> Option<Role> {
        Role::of(self.cookie?)
    }
}

/// Takes each catch to the batch that sent the frame, with the frame's index in that batch.
pub(super) type CatchSender = mpsc::UnboundedSender<(usize, Catch)>;

struct SentFrame {
    batch: CatchSender,
    index: usize,
    /// `None` once the first copy is back.
    sent_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct InFlight {
    next_serial: u32,
    frames: HashMap<u32, SentFrame>,
    /// The longest time that a frame has lately taken to come back, and when it came.
    slowest: Option<(Duration, Instant)>,
}

impl InFlight {
    /// Notes that a batch is sending a frame, and returns the frame's serial number.
    pub fn register(&mut self, batch: CatchSender, index: usize) -> u32 {
        let serial = self.next_serial;
        self.next_serial = serial.wrapping_add(1);
        self.frames.insert(
            serial,
            SentFrame {
                batch,
                index,
                sent_at: Some(Instant::now()),
            },
        );
        serial
    }

    pub fn forget(&mut self, serial: u32) {
        self.frames.remove(&serial);
    }

    /// The longest time that frames have lately taken to come back.
    pub fn recent_delay(&self) -> Duration {
        let Some((delay, seen_at)) = self.slowest else {
            return Duration::ZERO;
        };
        let half_lives = seen_at.elapsed().div_duration_f64(DELAY_HALF_LIFE);
        delay.mul_f64(0.5f64.powf(half_lives))
    }

    /// Hands a catch to the batch that sent the frame. Returns false if no batch waits for it.
    pub fn deliver(&mut self, serial: u32, catch: Catch) -> bool {
        let Some(frame) = self.frames.get_mut(&serial) else {
            return false;
        };
        let sent_at = frame.sent_at.take();
        // A frame that had to be drained spent its time in a loop, which says nothing about queues.
        let was_drained = catch.role() == Some(Role::Drain);
        // This fails only if the batch is just being dropped.
        let _ = frame.batch.send((frame.index, catch));
        if let Some(sent_at) = sent_at
            && !was_drained
        {
            let delay = sent_at.elapsed();
            if delay > self.recent_delay() {
                self.slowest = Some((delay, Instant::now()));
            }
        }
        true
    }
}
