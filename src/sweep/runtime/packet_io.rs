//! Sends a run's frames as packet-outs, and sorts the packet-ins that come back.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, Semaphore, SemaphorePermit};

use super::Role;
use super::in_flight::{Catch, InFlight};
use super::pacer::Pacer;
use super::temporary_rules::TemporaryRules;
use crate::control::Session;
use crate::header::{Field, Header, frame};
use crate::model::{Cookie, Dpid, PortNo};
use crate::openflow::{PacketIn, Request};
use crate::plan::payload_id::PayloadId;

/// Frames in flight over all switches. Open vSwitch queues about a thousand for its controllers.
const MAX_IN_FLIGHT: usize = 512;

/// Where the session puts packet-ins.
#[derive(Default)]
struct Inbox {
    run_id: u32,
    /// This is weak because the rules hold the session, which holds the inbox.
    rules: Weak<TemporaryRules>,
    in_flight: Mutex<InFlight>,
    /// Real traffic that carried a marker, so that a catch rule took it.
    real_traffic: Mutex<Vec<Catch>>,
    real_traffic_arrived: Notify,
    stray_probes: AtomicUsize,
}

impl Inbox {
    fn receive(&self, dpid: Dpid, packet: PacketIn) {
        let id = PayloadId::find(&packet.frame);
        let cookie = packet
            .cookie
            .or_else(|| self.infer_cookie(dpid, &packet, id.is_some()));
        let catch = Catch {
            dpid,
            packet,
            cookie,
        };
        if catch.run() == Some(self.run_id)
            && let Some(role) = catch.role()
            && let Some(rules) = self.rules.upgrade()
        {
            rules.catch_counts.count(dpid, role);
        }
        if let Some(id) = id {
            let is_claimed =
                id.run == self.run_id && self.in_flight.lock().deliver(id.serial, catch);
            if !is_claimed {
                self.stray_probes.fetch_add(1, Ordering::Relaxed);
            }
        } else if catch.run() == Some(self.run_id)
            && catch.role().is_some_and(Role::matches_a_marker)
        {
            self.real_traffic.lock().push(catch);
            self.real_traffic_arrived.notify_one();
        }
    }

    /// Works out from the frame which temporary rule sent a packet-in that has no cookie.
    fn infer_cookie(&self, dpid: Dpid, packet: &PacketIn, is_probe: bool) -> Option<Cookie> {
        if packet.unmatched {
            return None;
        }
        let rules = self.rules.upgrade()?;
        let header = frame::parse(&packet.frame).with(Field::InPort, packet.in_port.into());
        if is_probe {
            return rules.cookie_of_catcher(dpid, &header);
        }
        // Real traffic can still arrive after its catch rule is gone, and must be handed back too.
        rules
            .has_caught_marker_of(dpid, &header)
            .then(|| Role::Catch.cookie(self.run_id))
    }
}

/// A packet-out, before it has a serial number.
pub(super) struct PacketOut<'a> {
    pub dpid: Dpid,
    pub in_port: PortNo,
    pub output: PortNo,
    pub header: &'a Header,
    pub payload_length: usize,
}

pub(crate) struct PacketIo {
    session: Arc<Session>,
    inbox: Arc<Inbox>,
    capacity: Semaphore,
    pub pacer: Pacer,
}

impl PacketIo {
    /// Takes over the session's packet-ins. `rate` is in frames a second.
    pub fn new(
        session: Arc<Session>,
        rules: &Arc<TemporaryRules>,
        run_id: u32,
        rate: Option<u32>,
    ) -> PacketIo {
        let inbox = Arc::new(Inbox {
            run_id,
            rules: Arc::downgrade(rules),
            ..Inbox::default()
        });
        let receiver = inbox.clone();
        session.listen(move |dpid, packet| receiver.receive(dpid, packet));
        PacketIo {
            session,
            inbox,
            capacity: Semaphore::new(MAX_IN_FLIGHT),
            pacer: Pacer::new(rate),
        }
    }

    /// Waits until this many more frames may be in flight. They count until the permit is dropped.
    pub async fn reserve(&self, frames: usize) -> Option<SemaphorePermit<'_>> {
        self.capacity
            .acquire_many(frames.min(MAX_IN_FLIGHT) as u32)
            .await
            .ok()
    }

    pub(super) fn in_flight(&self) -> MutexGuard<'_, InFlight> {
        self.inbox.in_flight.lock()
    }

    /// Sends a frame, with the run id and this serial number in its payload.
    pub(super) fn send(&self, packet: &PacketOut, serial: u32) {
        let id = PayloadId {
            run: self.inbox.run_id,
            serial,
        };
        let request = Request::PacketOut {
            in_port: packet.in_port,
            output: packet.output,
            frame: id.frame(packet.header, packet.payload_length),
        };
        self.session.send(packet.dpid, &request);
    }

    /// Waits until a catch rule takes real traffic.
    pub async fn real_traffic_caught(&self) {
        self.inbox.real_traffic_arrived.notified().await;
    }

    /// Takes the real traffic that catch rules have taken since the last call.
    pub fn take_real_traffic(&self) -> Vec<Catch> {
        std::mem::take(&mut self.inbox.real_traffic.lock())
    }

    /// The number of caught probes that no batch was waiting for, such as those of a killed run.
    pub fn stray_probes(&self) -> usize {
        self.inbox.stray_probes.load(Ordering::Relaxed)
    }
}
