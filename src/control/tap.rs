//! A tap: a local interface that is cabled to an edge port.
//!
//! A tap is presented as a switch with one port and no tables. The last hop is then a link like any
//! other: link probes test it, probes are caught at its far end, and probes can be sent in over it.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use parking_lot::Mutex;
use pnet::datalink::{self, DataLinkReceiver, DataLinkSender};

use super::channel::{Channel, Event, Events};
use super::live::LiveNetwork;
use crate::error::{Error, Result};
use crate::model::{Cookie, Dpid, Endpoint, Network, PortNo, Switch};
use crate::openflow::{PacketIn, Reply, Request, Stats};
use crate::plan::payload_id::PayloadId;

const TAP_PORT: PortNo = PortNo(1);
/// How soon the capturing thread notices that the session has ended.
const READ_TIMEOUT: Duration = Duration::from_millis(100);
const READ_BUFFER_BYTES: usize = 64 * 1024;

struct Tap {
    sender: Mutex<Box<dyn DataLinkSender>>,
    events: Events,
}

impl Channel for Tap {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        if let Some(event) = self.carry_out(dpid, xid, request) {
            let _ = self.events.send(event);
        }
    }
}

impl Tap {
    /// Acts on a request as a switch with only catch rules would, and returns its answer.
    fn carry_out(&self, dpid: Dpid, xid: u32, request: &Request) -> Option<Event> {
        let reply = match request {
            Request::PacketOut { output, frame, .. } => {
                if *output == PortNo::TABLE {
                    return catch_probe(dpid, frame);
                }
                let cause = self.sender.lock().send_to(frame, None)?.err()?;
                return Some(Event::switch_lost(
                    dpid,
                    format!("cannot send on it: {cause}"),
                ));
            }
            Request::Query(_) => Reply::Stats {
                stats: Stats::Flows(Vec::new()),
                more: false,
            },
            Request::Barrier => Reply::Barrier,
            Request::Add(_) | Request::Delete(_) => return None,
        };
        Some(Event::Reply { dpid, xid, reply })
    }
}

/// Returns the packet-in that a catch rule would send, or `None` if the frame is not a probe.
fn catch_probe(dpid: Dpid, frame: &[u8]) -> Option<Event> {
    let packet = PacketIn {
        cookie: Some(Cookie::own(PayloadId::find(frame)?.run, 0)),
        in_port: TAP_PORT,
        unmatched: false,
        frame: frame.to_vec(),
    };
    Some(Event::Reply {
        dpid,
        xid: 0,
        reply: Reply::PacketIn(packet),
    })
}

impl LiveNetwork {
    /// Adds a tap that is given as `SWITCH:PORT=INTERFACE`, and starts to capture on it.
    pub fn tap(&mut self, text: &str) -> Result<()> {
        let (edge_port, name) = self.topology.attachment(text)?;
        let (sender, receiver) = open_interface(name)?;
        let dpid = unused_dpid(&self.topology);
        let switch = Switch::tap(dpid, name, TAP_PORT);
        self.session.attach(dpid, &switch.name, |events| {
            spawn_capture(dpid, receiver, events.clone());
            let sender = Mutex::new(sender);
            Box::new(Tap { sender, events })
        });
        self.topology.switches.insert(dpid, switch);
        self.topology.connect(
            edge_port,
            Endpoint {
                dpid,
                port: TAP_PORT,
            },
        );
        Ok(())
    }
}

/// Returns the highest datapath id that no switch has.
fn unused_dpid(network: &Network) -> Dpid {
    let mut dpid = Dpid(u64::MAX);
    while network.switches.contains_key(&dpid) {
        dpid.0 -= 1;
    }
    dpid
}

fn open_interface(name: &str) -> Result<(Box<dyn DataLinkSender>, Box<dyn DataLinkReceiver>)> {
    let interfaces = datalink::interfaces();
    let Some(interface) = interfaces.iter().find(|interface| interface.name == name) else {
        return Err(Error::input(format!("there is no interface {name:?} here")));
    };
    if !interface.is_up() {
        return Err(Error::input(format!("interface {name} is down")));
    }
    let config = datalink::Config {
        read_timeout: Some(READ_TIMEOUT),
        read_buffer_size: READ_BUFFER_BYTES,
        ..Default::default()
    };
    match datalink::channel(interface, config) {
        Ok(datalink::Channel::Ethernet(sender, receiver)) => Ok((sender, receiver)),
        Ok(_) => Err(Error::input(format!("{name} is not an Ethernet interface"))),
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Err(Error::input(format!(
            "a tap on {name} needs CAP_NET_RAW: run as root, or `setcap cap_net_raw+ep` on ofprobe"
        ))),
        Err(cause) => Err(Error::input(format!("cannot capture on {name}: {cause}"))),
    }
}

fn spawn_capture(dpid: Dpid, receiver: Box<dyn DataLinkReceiver>, events: Events) {
    std::thread::spawn(move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| capture(dpid, receiver, &events)));
        if let Err(payload) = outcome {
            let error = Error::from_panic(payload);
            let _ = events.send(Event::Panicked {
                dpid: Some(dpid),
                error,
            });
        }
    });
}

/// Reports each probe that arrives, until the session ends or the interface fails.
fn capture(dpid: Dpid, mut receiver: Box<dyn DataLinkReceiver>, events: &Events) {
    while !events.is_closed() {
        match receiver.next() {
            Ok(frame) => {
                if let Some(event) = catch_probe(dpid, frame) {
                    let _ = events.send(event);
                }
            }
            Err(cause) if matches!(cause.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted) => {}
            Err(cause) => {
                let cause = format!("cannot capture on it: {cause}");
                let _ = events.send(Event::switch_lost(dpid, cause));
                return;
            }
        }
    }
}
