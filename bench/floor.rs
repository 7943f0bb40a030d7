//! The least that a sweep could cost: one frame for each rule, and its copies caught. It shares no code with ofprobe.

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

/// Copies under way from one switch, and from all. Beyond these, Open vSwitch loses some.
const FROM_ONE: usize = 64;
const FROM_ALL: usize = 512;
const HELLO: u8 = 0;
const SET_CONFIG: u8 = 9;
const PACKET_IN: u8 = 10;
const PACKET_OUT: u8 = 13;
const BARRIER: u8 = 20;
const COOKIE: &str = "cookie=0x1234";

/// A packet-out, and the number of its copies that cross links.
type Shot = (Vec<u8>, usize);

pub struct Floor {
    /// For each switch, its socket and what is sent there.
    switches: Vec<(PathBuf, Vec<Shot>)>,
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

fn receive(stream: &mut impl Read) -> Option<(u8, Vec<u8>)> {
    let mut head = [0; 8];
    stream.read_exact(&mut head).ok()?;
    let mut body = vec![0; usize::from(u16::from_be_bytes([head[2], head[3]])) - 8];
    stream.read_exact(&mut body).ok().map(|()| (head[1], body))
}

impl Floor {
    pub fn of(lab: &Lab, network: &Path) -> Floor {
        let (plan, dir) = (
            json(ofprobe(&["plan"]).arg(network)),
            Path::new(lab.address["dir"].as_str().unwrap()),
        );
        let topology: toml::Table = std::fs::read_to_string(network.join("topology.toml"))
            .unwrap()
            .parse()
            .unwrap();
        let ends = topology["links"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|link| link.as_array().unwrap());
        let linked: BTreeSet<&str> = ends.map(|end| end.as_str().unwrap()).collect();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let (mut seen, mut by_switch) = (BTreeSet::new(), BTreeMap::<String, Vec<_>>::new());
        for probe in plan["probes"].as_array().unwrap() {
            let (rule, switch, in_port) = (
                &probe["rules"][0],
                text(&probe["switch"]),
                probe["in_port"].as_u64().unwrap() as u32,
            );
            if rule.is_null() || !seen.insert(rule.to_string()) {
                continue;
            }
            let crosses = |port: &&str| {
                **port != in_port.to_string() && linked.contains(&*format!("{switch}:{port}"))
            };
            let copies = text(&rule["actions"])
                .split(',')
                .filter_map(|action| action.strip_prefix("output:"))
                .filter(crosses)
                .count();
            let to_table = [
                0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0xff, 0xff, 0xff, 0xf9, 0, 0, 0, 0, 0, 0, 0,
                0,
            ];
            let frame = const_hex::decode(text(&probe["frame"])).unwrap();
            let body = [&[0xff; 4][..], &in_port.to_be_bytes(), &to_table, &frame].concat();
            by_switch
                .entry(switch)
                .or_default()
                .push((message(PACKET_OUT, &body), copies));
        }
        let catch = |rule: &Value| {
            let socket = format!("unix:{}/{}.mgmt", dir.display(), text(&rule["switch"]));
            (
                socket,
                format!(
                    "{COOKIE},priority=65535,{},actions=CONTROLLER:65535",
                    text(&rule["match"])
                ),
            )
        };
        Floor {
            switches: by_switch
                .into_iter()
                .map(|(name, frames)| (dir.join(name + ".openflow"), frames))
                .collect(),
            catch_rules: plan["catch_rules"]
                .as_array()
                .unwrap()
                .iter()
                .map(catch)
                .collect(),
        }
    }

    /// Installing and removing the catch rules is no part of the time.
    pub fn seconds(&self) -> f64 {
        let ofctl = |verb, socket: &str, flow: &str| {
            run(Command::new("ovs-ofctl").args(["-O", "OpenFlow13", verb, socket, flow]))
        };
        self.catch_rules
            .iter()
            .for_each(|(socket, flow)| ofctl("add-flow", socket, flow));
        let (took, ()) = crate::measure::seconds(|| self.send_and_catch());
        self.catch_rules
            .iter()
            .for_each(|(socket, _)| ofctl("del-flows", socket, &format!("{COOKIE}/-1")));
        took
    }

    fn send_and_catch(&self) {
        let (heard, events) = mpsc::channel();
        let connect = |(socket, _): &(PathBuf, _)| {
            let mut stream = UnixStream::connect(socket).unwrap();
            stream
                .write_all(
                    &[
                        message(HELLO, &[]),
                        message(SET_CONFIG, &[0, 0, 0xff, 0xff]),
                        message(BARRIER, &[]),
                    ]
                    .concat(),
                )
                .unwrap();
            let (mut reader, heard) = (BufReader::new(stream.try_clone().unwrap()), heard.clone());
            std::thread::spawn(move || {
                while receive(&mut reader).is_some_and(|event| heard.send(event).is_ok()) {}
            });
            stream
        };
        let mut streams: Vec<UnixStream> = self.switches.iter().map(connect).collect();
        let next = || {
            events
                .recv_timeout(Duration::from_secs(5))
                .expect("a copy was lost")
        };
        let await_barriers = |count| {
            std::iter::repeat_with(next)
                .filter(|(kind, _)| *kind == BARRIER + 1)
                .take(count)
                .count()
        };
        await_barriers(streams.len());
        let (mut sent, mut owed) = (vec![0; streams.len()], vec![0; streams.len()]);
        loop {
            for (at, (_, frames)) in self.switches.iter().enumerate() {
                let mut batch = Vec::new();
                let is_ready = owed[at] <= FROM_ONE / 2;
                while let Some((message, copies)) = frames.get(sent[at]).filter(|_| {
                    is_ready && owed[at] < FROM_ONE && owed.iter().sum::<usize>() < FROM_ALL
                }) {
                    // The last byte of the payload says whose copy it is.
                    batch.extend(message[..message.len() - 1].iter().chain(&[at as u8]));
                    (sent[at], owed[at]) = (sent[at] + 1, owed[at] + copies);
                }
                streams[at].write_all(&batch).unwrap();
            }
            if owed.iter().all(|&copies| copies == 0) {
                break;
            }
            for (_, body) in [next()]
                .into_iter()
                .chain(events.try_iter())
                .filter(|(kind, _)| *kind == PACKET_IN)
            {
                owed[usize::from(body[body.len() - 1])] -= 1;
            }
        }
        streams
            .iter_mut()
            .for_each(|stream| stream.write_all(&message(BARRIER, &[])).unwrap());
        await_barriers(streams.len());
        streams
            .iter()
            .for_each(|stream| stream.shutdown(std::net::Shutdown::Both).unwrap());
    }
}
