//! All simulated switches, and the frames that move between them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::prelude::*;
use tokio::time::Instant;

use super::Quirks;
use super::datapath::Datapath;
use crate::header::{Field, Header, frame};
use crate::model::{Cookie, Dpid, Endpoint, Network, PortNo};
use crate::openflow::{PacketIn, Reply, Request};

/// A frame that takes more steps than this, with all its copies, is in a loop.
const MAX_STEPS: usize = 200;

/// A frame that is in a loop, as it enters a switch.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LoopingFrame {
    dpid: Dpid,
    frame: Vec<u8>,
    in_port: PortNo,
}

/// A frame that a switch is about to output. The port `TABLE` runs it through the tables.
struct Output {
    exit: Endpoint,
    header: Header,
    /// The cookie of the rule that outputs it.
    cookie: Cookie,
    links_crossed: usize,
}

pub(crate) struct World {
    network: Network,
    pub datapaths: BTreeMap<Dpid, Datapath>,
    quirks: Quirks,
    random: StdRng,
    started: Instant,
    /// The most links that any one frame has crossed.
    pub most_links_crossed: usize,
    /// These frames go round again whenever a rule is added.
    pub looping: BTreeSet<LoopingFrame>,
    /// Both ends of each link that carries nothing.
    pub dead_links: BTreeSet<Endpoint>,
}

impl World {
    pub(super) fn new(network: &Network, quirks: Quirks, seed: u64) -> World {
        let switches = network.switches.values();
        World {
            network: network.clone(),
            datapaths: switches
                .map(|switch| (switch.dpid, Datapath::new(switch, quirks)))
                .collect(),
            quirks,
            random: StdRng::seed_from_u64(seed),
            started: Instant::now(),
            most_links_crossed: 0,
            looping: BTreeSet::new(),
            dead_links: BTreeSet::new(),
        }
    }

    pub fn datapath(&mut self, dpid: Dpid) -> &mut Datapath {
        self.datapaths.get_mut(&dpid).unwrap()
    }

    /// Carries out a request. Returns the replies, each with the switch that sends it.
    pub(super) fn handle(&mut self, dpid: Dpid, request: &Request) -> Vec<(Dpid, Reply)> {
        let datapath = self.datapaths.get_mut(&dpid).unwrap();
        datapath.update_counters(self.started.elapsed(), &mut self.random);
        match request {
            Request::Add(rule) => {
                datapath.add(rule);
                self.resume_loops()
            }
            Request::Delete(rule) => {
                datapath.delete(&rule.key);
                Vec::new()
            }
            Request::PacketOut {
                in_port,
                output,
                frame,
            } => self.packet_out(dpid, *in_port, *output, frame),
            Request::Query(query) => {
                let stats = datapath.answer(query);
                vec![(dpid, Reply::Stats { stats, more: false })]
            }
            Request::Barrier => vec![(dpid, Reply::Barrier)],
        }
    }

    fn resume_loops(&mut self) -> Vec<(Dpid, Reply)> {
        let mut replies = Vec::new();
        for looping in std::mem::take(&mut self.looping) {
            replies.extend(self.packet_out(
                looping.dpid,
                looping.in_port,
                PortNo::TABLE,
                &looping.frame,
            ));
        }
        replies
    }

    fn loses_control_message(&mut self) -> bool {
        self.random.random_bool(self.quirks.control_loss)
    }

    /// Follows a frame and all its copies to their ends. Returns the packet-ins.
    fn packet_out(
        &mut self,
        dpid: Dpid,
        in_port: PortNo,
        port: PortNo,
        frame: &[u8],
    ) -> Vec<(Dpid, Reply)> {
        let mut packet_ins = Vec::new();
        if self.loses_control_message() {
            return packet_ins;
        }
        let header = frame::parse(frame).with(Field::InPort, in_port.into());
        let payload = &frame[frame::length(&header, 0)..];
        let mut queue = VecDeque::from([Output {
            exit: Endpoint { dpid, port },
            header,
            cookie: Cookie(0),
            links_crossed: 0,
        }]);
        let mut steps = 0;
        while let Some(output) = queue.pop_front() {
            self.most_links_crossed = self.most_links_crossed.max(output.links_crossed);
            let dpid = output.exit.dpid;
            let in_port = PortNo(output.header.get(Field::InPort) as u32);
            let frame = frame::build(&output.header, payload);
            match output.exit.port {
                PortNo::TABLE if steps > MAX_STEPS => {
                    self.looping.insert(LoopingFrame {
                        dpid,
                        frame,
                        in_port,
                    });
                }
                PortNo::TABLE => queue.extend(self.run_tables(&output)),
                PortNo::CONTROLLER if self.loses_control_message() => {}
                PortNo::CONTROLLER => {
                    let packet = PacketIn {
                        cookie: Some(output.cookie),
                        in_port,
                        unmatched: false,
                        frame,
                    };
                    packet_ins.push((dpid, Reply::PacketIn(packet)));
                }
                _ => queue.extend(self.transmit(&output, &frame)),
            }
            steps += 1;
        }
        packet_ins
    }

    fn run_tables(&mut self, input: &Output) -> Vec<Output> {
        let dpid = input.exit.dpid;
        let (trace, cookie) = self.datapath(dpid).forward(&input.header);
        let copies = trace.emissions.into_iter().map(|copy| Output {
            exit: Endpoint {
                dpid,
                port: copy.port,
            },
            header: copy.header,
            cookie,
            links_crossed: input.links_crossed,
        });
        copies.collect()
    }

    /// Sends a frame out of a physical port. Returns it as it enters the next switch, if it does.
    fn transmit(&mut self, output: &Output, frame: &[u8]) -> Option<Output> {
        let exit = output.exit;
        self.datapath(exit.dpid)
            .count_sent(exit.port, 1, frame.len() as u64);
        let far = self.network.destination(exit).next_switch()?;
        if self.dead_links.contains(&far) {
            return None;
        }
        Some(Output {
            exit: Endpoint {
                dpid: far.dpid,
                port: PortNo::TABLE,
            },
            header: frame::parse(frame).with(Field::InPort, far.port.into()),
            cookie: Cookie(0),
            links_crossed: output.links_crossed + 1,
        })
    }
}
