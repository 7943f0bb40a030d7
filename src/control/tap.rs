//! A local interface cabled to an edge port, dressed as a switch with one port and no tables.
//!
//! So the last hop is a link like any other: it is proved with beacons, probes are caught beyond
//! it, and they can be sent in over it.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use pnet::datalink::{self, DataLinkSender};

use super::{Channel, Event, Events, LiveNetwork};
use crate::error::{Error, Result};
use crate::model::{Cookie, Dpid, Endpoint, PortNo, Switch};
use crate::openflow::{PacketIn, Reply, Request, Stats};
use crate::plan::tag::Tag;

const PORT: PortNo = PortNo(1);
/// How soon the capture notices that it is no longer wanted.
const READ_TIMEOUT: Duration = Duration::from_millis(100);

struct Tap {
    sender: Mutex<Box<dyn DataLinkSender>>,
    events: Events,
}

/// What a catch rule would send for a probe. Other frames are none of ofprobe's business.
fn catch(dpid: Dpid, frame: &[u8]) -> Option<Event> {
    let packet = PacketIn {
        cookie: Cookie::own(Tag::find(frame)?.run, 0),
        in_port: PORT,
        unmatched: false,
        frame: frame.to_vec(),
    };
    Some(Event::Reply {
        dpid,
        xid: 0,
        reply: Reply::PacketIn(packet),
    })
}

impl Channel for Tap {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        let reply = |reply| Some(Event::Reply { dpid, xid, reply });
        let event = match request {
            Request::PacketOut {
                output: PortNo::TABLE,
                frame,
                ..
            } => catch(dpid, frame),
            Request::PacketOut { frame, .. } => {
                let failure = self
                    .sender
                    .lock()
                    .send_to(frame, None)
                    .and_then(Result::err);
                failure.map(|cause| Event::Lost {
                    dpid: Some(dpid),
                    cause: format!("cannot send on it: {cause}"),
                })
            }
            Request::Query(_) => reply(Reply::Stats {
                stats: Stats::Flows(Vec::new()),
                more: false,
            }),
            Request::Barrier => reply(Reply::Barrier),
            Request::Add(_) | Request::Delete { .. } => None,
        };
        let _ = event.map(|event| self.events.send(event));
    }
}

impl LiveNetwork {
    /// Takes `SWITCH:PORT=INTERFACE`.
    pub fn tap(&mut self, text: &str) -> Result<()> {
        let (end, name) = self.topology.attachment(text)?;
        let interface = datalink::interfaces()
            .into_iter()
            .find(|interface| interface.name == name);
        let interface = interface
            .ok_or_else(|| Error::input(format!("there is no interface {name:?} here")))?;
        if !interface.is_up() {
            return Err(Error::input(format!("interface {name} is down")));
        }
        let config = datalink::Config {
            read_timeout: Some(READ_TIMEOUT),
            read_buffer_size: 1 << 16,
            ..Default::default()
        };
        let (sender, mut receiver) = match datalink::channel(&interface, config) {
            Ok(datalink::Channel::Ethernet(sender, receiver)) => (sender, receiver),
            Ok(_) => return Err(Error::input(format!("{name} is not an Ethernet interface"))),
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                return Err(Error::input(format!(
                    "a tap on {name} needs CAP_NET_RAW: run as root, or `setcap cap_net_raw+ep` on ofprobe"
                )));
            }
            Err(cause) => return Err(Error::input(format!("cannot capture on {name}: {cause}"))),
        };
        let dpid = (0..=u64::MAX)
            .rev()
            .map(Dpid)
            .find(|dpid| !self.topology.switches.contains_key(dpid))
            .unwrap_or(Dpid(0));
        let switch = Switch::tap(dpid, name, PORT);
        self.session.attach(dpid, &switch.name, |events| {
            let captured = events.clone();
            std::thread::spawn(move || {
                while !captured.is_closed() {
                    let event = match receiver.next() {
                        Ok(frame) => catch(dpid, frame),
                        Err(cause)
                            if matches!(
                                cause.kind(),
                                io::ErrorKind::TimedOut | io::ErrorKind::Interrupted
                            ) =>
                        {
                            None
                        }
                        Err(cause) => {
                            return drop(captured.send(Event::Lost {
                                dpid: Some(dpid),
                                cause: format!("cannot capture on it: {cause}"),
                            }));
                        }
                    };
                    let _ = event.map(|event| captured.send(event));
                }
            });
            Box::new(Tap {
                sender: Mutex::new(sender),
                events,
            })
        });
        self.topology.switches.insert(dpid, switch);
        self.topology.connect(end, Endpoint { dpid, port: PORT });
        Ok(())
    }
}
