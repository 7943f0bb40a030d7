//! The least that a sweep could cost: one frame for each rule, and its copies caught. It shares no
//! code with ofprobe.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use serde_json::Value;

use crate::lab::Lab;
use crate::measure::{json, ofprobe, run};

/// The most copies in flight from one switch, and from all. Beyond these, Open vSwitch loses some.
const FROM_ONE: usize = 64;
const FROM_ALL: usize = 512;
const HELLO: u8 = 0;
const SET_CONFIG: u8 = 9;
const PACKET_IN: u8 = 10;
const PACKET_OUT: u8 = 13;
const BARRIER: u8 = 20;
const BARRIER_REPLY: u8 = 21;
const COOKIE: &str = "cookie=0x1234";

/// A packet-out's fields between its ingress port and its frame: one action, output to `TABLE`.
const OUTPUT_TO_TABLE: [u8; 24] = [
    0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0xff, 0xff, 0xff, 0xf9, 0, 0, 0, 0, 0, 0, 0, 0,
];
const NO_BUFFER: [u8; 4] = [0xff; 4];

struct PacketOut {
    message: Vec<u8>,
    /// The number of its copies that cross links, and so are caught.
    copies: usize,
}

/// A message's type and body.
type Message = (u8, Vec<u8>);

pub struct Floor {
    /// For each switch, its socket and what is sent there.
    switches: Vec<(PathBuf, Vec<PacketOut>)>,
    /// Open vSwitch's own socket for a switch, and a catch rule for it.
    catch_rules: Vec<(String, String)>,
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [
        &[4, kind][..],
        &(8 + body.len() as u16).to_be_bytes(),
        &[0; 4],
        body,
    ]
    .concat()
}

fn receive(stream: &mut impl Read) -> Option<Message> {
    let mut head = [0; 8];
    stream.read_exact(&mut head).ok()?;
    let mut body = vec![0; usize::from(u16::from_be_bytes([head[2], head[3]])) - 8];
    stream.read_exact(&mut body).ok().map(|()| (head[1], body))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// The ends of a network's links, as `SWITCH:PORT`.
fn link_ports(network: &Path) -> BTreeSet<String> {
    let file = std::fs::read_to_string(network.join("topology.toml")).unwrap();
    let topology: toml::Table = file.parse().unwrap();
    let links: Vec<[String; 2]> = topology["links"].clone().try_into().unwrap();
    links.into_iter().flatten().collect()
}

impl PacketOut {
    /// The packet-out for a probe of `plan --json`.
    fn of(probe: &Value, link_ports: &BTreeSet<String>) -> PacketOut {
        let switch = text(&probe["switch"]);
        let in_port = probe["in_port"].as_u64().unwrap() as u32;
        let copies = text(&probe["rules"][0]["actions"])
            .split(',')
            .filter_map(|action| action.strip_prefix("output:"))
            .filter(|port| {
                *port != in_port.to_string() && link_ports.contains(&format!("{switch}:{port}"))
            })
            .count();
        let frame = const_hex::decode(text(&probe["frame"])).unwrap();
        let body = [
            &NO_BUFFER[..],
            &in_port.to_be_bytes(),
            &OUTPUT_TO_TABLE,
            &frame,
        ]
        .concat();
        PacketOut {
            message: message(PACKET_OUT, &body),
            copies,
        }
    }
}

/// Connects to a switch. A thread hands everything that the switch sends to `messages`.
fn connect(socket: &Path, messages: mpsc::Sender<Message>) -> UnixStream {
    let mut stream = UnixStream::connect(socket).unwrap();
    let greeting = [
        message(HELLO, &[]),
        message(SET_CONFIG, &[0, 0, 0xff, 0xff]),
        message(BARRIER, &[]),
    ];
    stream.write_all(&greeting.concat()).unwrap();
    let mut reader = BufReader::new(stream.try_clone().unwrap());
    std::thread::spawn(move || {
        while receive(&mut reader).is_some_and(|message| messages.send(message).is_ok()) {}
    });
    stream
}

fn next_message(messages: &mpsc::Receiver<Message>) -> Message {
    messages
        .recv_timeout(Duration::from_secs(5))
        .expect("a copy was lost")
}

fn await_barriers(messages: &mpsc::Receiver<Message>, count: usize) {
    for _ in 0..count {
        while next_message(messages).0 != BARRIER_REPLY {}
    }
}

fn ofctl(verb: &str, socket: &str, flow: &str) {
    run(Command::new("ovs-ofctl").args(["-O", "OpenFlow13", verb, socket, flow]));
}

impl Floor {
    pub fn of(lab: &Lab, network: &Path) -> Floor {
        let plan = json(ofprobe(&["plan"]).arg(network));
        let dir = Path::new(text(&lab.address["dir"]));
        let link_ports = link_ports(network);
        let mut probed_rules = BTreeSet::new();
        let mut by_socket: BTreeMap<PathBuf, Vec<PacketOut>> = BTreeMap::new();
        for probe in plan["probes"].as_array().unwrap() {
            let rule = &probe["rules"][0];
            if !rule.is_null() && probed_rules.insert(rule.to_string()) {
                let socket = dir.join(format!("{}.openflow", text(&probe["switch"])));
                by_socket
                    .entry(socket)
                    .or_default()
                    .push(PacketOut::of(probe, &link_ports));
            }
        }
        let mut catch_rules = Vec::new();
        for rule in plan["catch_rules"].as_array().unwrap() {
            let socket = format!("unix:{}/{}.mgmt", dir.display(), text(&rule["switch"]));
            let matches = text(&rule["match"]);
            let flow = format!("{COOKIE},priority=65535,{matches},actions=CONTROLLER:65535");
            catch_rules.push((socket, flow));
        }
        Floor {
            switches: by_socket.into_iter().collect(),
            catch_rules,
        }
    }

    /// The time to send all frames and catch their copies. It leaves out installing and removing
    /// the catch rules.
    pub fn seconds(&self) -> f64 {
        for (socket, flow) in &self.catch_rules {
            ofctl("add-flow", socket, flow);
        }
        let (took, ()) = crate::measure::seconds(|| self.send_and_catch());
        for (socket, _) in &self.catch_rules {
            ofctl("del-flows", socket, &format!("{COOKIE}/-1"));
        }
        took
    }

    fn send_and_catch(&self) {
        let (sender, messages) = mpsc::channel();
        let mut streams = Vec::new();
        for (socket, _) in &self.switches {
            streams.push(connect(socket, sender.clone()));
        }
        await_barriers(&messages, streams.len());
        // For each switch: how many packet-outs have been sent, and how many copies are in flight.
        let mut sent = vec![0; streams.len()];
        let mut in_flight = vec![0; streams.len()];
        loop {
            for (index, (_, packet_outs)) in self.switches.iter().enumerate() {
                if in_flight[index] > FROM_ONE / 2 {
                    continue;
                }
                let mut batch = Vec::new();
                while let Some(PacketOut { message, copies }) = packet_outs.get(sent[index])
                    && in_flight[index] < FROM_ONE
                    && in_flight.iter().sum::<usize>() < FROM_ALL
                {
                    // The last byte of the payload says which switch a copy comes from.
                    batch.extend(&message[..message.len() - 1]);
                    batch.push(index as u8);
                    sent[index] += 1;
                    in_flight[index] += copies;
                }
                streams[index].write_all(&batch).unwrap();
            }
            if in_flight.iter().all(|&copies| copies == 0) {
                break;
            }
            for (kind, body) in [next_message(&messages)]
                .into_iter()
                .chain(messages.try_iter())
            {
                if kind == PACKET_IN {
                    in_flight[usize::from(body[body.len() - 1])] -= 1;
                }
            }
        }
        for stream in &mut streams {
            stream.write_all(&message(BARRIER, &[])).unwrap();
        }
        await_barriers(&messages, streams.len());
        for stream in &streams {
            stream.shutdown(std::net::Shutdown::Both).unwrap();
        }
    }
}
