//! What a run has learned about each direction of each link.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::diagnose::LinkFault;
use crate::model::Endpoint;
use crate::plan::SkipReason;

#[derive(Default)]
pub(crate) struct LinkStates {
    /// Links that lose some or all frames, by the port that the frames leave from.
    faults: Mutex<BTreeMap<Endpoint, LinkFault>>,
    /// Ports that no probe may leave by, because it would not be caught beyond them.
    closed: Mutex<BTreeMap<Endpoint, SkipReason>>,
    /// How long link probes took from ofprobe and back, by the port that they arrived at.
    delays: Mutex<BTreeMap<Endpoint, Duration>>,
}

impl LinkStates {
    pub fn faults(&self) -> BTreeMap<Endpoint, LinkFault> {
        self.faults.lock().clone()
    }

    pub fn fault(&self, exit: Endpoint) -> Option<LinkFault> {
        self.faults.lock().get(&exit).copied()
    }

    pub fn record_fault(&self, exit: Endpoint, fault: LinkFault) {
        self.faults.lock().insert(exit, fault);
    }

    pub fn closed_ports(&self) -> BTreeMap<Endpoint, SkipReason> {
        self.closed.lock().clone()
    }

    /// Why no probe may leave by this port, if none may.
    pub fn why_closed(&self, exit: Endpoint) -> Option<SkipReason> {
        self.closed.lock().get(&exit).cloned()
    }

    pub fn is_closed(&self, exit: Endpoint) -> bool {
        self.closed.lock().contains_key(&exit)
    }

    /// Keeps probes from leaving by this port for the rest of the run. The first reason stays.
    pub fn close(&self, exit: Endpoint, reason: SkipReason) {
        self.closed.lock().entry(exit).or_insert(reason);
    }

    /// Whether nothing is known against the link from this port.
    pub fn is_healthy(&self, exit: Endpoint) -> bool {
        self.fault(exit).is_none() && !self.is_closed(exit)
    }

    pub fn delay(&self, entry: Endpoint) -> Duration {
        self.delays.lock().get(&entry).copied().unwrap_or_default()
    }

    pub fn record_delay(&self, entry: Endpoint, delay: Duration) {
        self.delays.lock().insert(entry, delay);
    }
}
