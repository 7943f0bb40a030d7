//! The control channel to the simulated switches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Quirks, World};
use crate::control::{Channel, Event, Events, LiveNetwork, Session};
use crate::model::{Dpid, Endpoint, Network};
use crate::openflow::{Reply, Request};

#[derive(Clone)]
pub(crate) struct Simulation {
    pub world: Arc<Mutex<World>>,
    events: Events,
    time_per_frame: Duration,
    /// When the receive queue of each port will be empty.
    queue_empty_at: Arc<Mutex<BTreeMap<Endpoint, Instant>>>,
}

impl Simulation {
    /// Starts a healthy copy of the network. Also returns the handle by which it is swept.
    pub fn start(network: &Network, quirks: Quirks, seed: u64) -> (Simulation, LiveNetwork) {
        let (events, received) = tokio::sync::mpsc::unbounded_channel();
        let simulation = Simulation {
            world: Arc::new(Mutex::new(World::new(network, quirks, seed))),
            events,
            time_per_frame: quirks.time_per_frame,
            queue_empty_at: Arc::default(),
        };
        let mut live =
            LiveNetwork::new(Session::new(simulation.clone(), received), network.clone());
        live.listed_links = network.links().collect();
        (simulation, live)
    }

    /// Delivers a packet-in once its frame has passed the queue of the port that it entered by.
    fn deliver_after_queue(&self, entry: Endpoint, event: Event) {
        let mut queues = self.queue_empty_at.lock();
        let empty_at = queues.entry(entry).or_insert(Instant::now());
        *empty_at = Instant::now().max(*empty_at) + self.time_per_frame;
        let delay = tokio::time::sleep_until(*empty_at);
        let events = self.events.clone();
        tokio::spawn(async move {
            delay.await;
            events.send(event)
        });
    }
}

impl Channel for Simulation {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        for (sender, reply) in self.world.lock().handle(dpid, request) {
            let entry = match &reply {
                Reply::PacketIn(packet) if sender != dpid => Some(Endpoint {
                    dpid: sender,
                    port: packet.in_port,
                }),
                _ => None,
            };
            let event = Event::Reply {
                dpid: sender,
                xid,
                reply,
            };
            match entry {
                Some(entry) if !self.time_per_frame.is_zero() => {
                    self.deliver_after_queue(entry, event)
                }
                // The session may have ended.
                _ => drop(self.events.send(event)),
            }
        }
    }
}
