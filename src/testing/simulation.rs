//! A network behind the [`Channel`] trait, for property tests. It has what the lab lacks: late
//! counters, no counters, lost packet-ins, real traffic, and other ways of breaking ties.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::time::Instant;

use crate::control::{Channel, Event, Events, LiveNetwork, Session};
use crate::forward::traces;
use crate::header::{Field, Header, frame};
use crate::model::{Cookie, Dpid, Endpoint, Network, PortNo, Priority, Rule, Switch};
use crate::openflow::{Counter, FlowStats, PacketIn, Query, Reply, Request, Stats};

/// A frame that takes more steps than this, with all its copies, is in a loop.
const MAX_STEPS: usize = 200;

#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    /// Counters are read from the hardware this seldom.
    pub counter_period: Duration,
    pub no_rule_counters: bool,
    pub oldest_wins_ties: bool,
    /// The share of packet-outs, and of packet-ins, that are lost.
    pub control_loss: f64,
    /// Real traffic moves every counter.
    pub busy: bool,
    /// Frames that come in over a link wait in a queue, and each takes this long.
    pub per_frame: Duration,
}

/// A rule as the switch reports it, and as it really is.
#[derive(Clone)]
pub struct Entry {
    pub reported: Option<Rule>,
    pub real: Option<Rule>,
    /// The ports by which its packets came in.
    pub entered_by: BTreeSet<PortNo>,
    packets: u64,
    shown_packets: u64,
}

impl Entry {
    pub fn new(reported: Option<Rule>, real: Option<Rule>) -> Entry {
        Entry {
            reported,
            real,
            entered_by: BTreeSet::new(),
            packets: 0,
            shown_packets: 0,
        }
    }
}

#[derive(Default)]
pub struct Datapath {
    pub entries: Vec<Entry>,
    /// The real rules with all ties broken, and the entry that each is.
    compiled: Option<(Switch, Vec<usize>)>,
    sent: BTreeMap<PortNo, Counter>,
    shown_sent: BTreeMap<PortNo, Counter>,
    shown_period: u128,
}

pub struct World {
    network: Network,
    pub datapaths: BTreeMap<Dpid, Datapath>,
    quirks: Quirks,
    random: StdRng,
    started: Instant,
    /// The most links that any one frame has crossed.
    pub longest_journey: usize,
    /// Frames in a loop. They go round again whenever a rule is added.
    pub circulating: BTreeSet<(Dpid, Vec<u8>, PortNo)>,
    /// Both ends of links that carry nothing.
    pub dead: BTreeSet<Endpoint>,
    /// When the queue of each port will be empty.
    free_at: BTreeMap<Endpoint, Instant>,
}

#[derive(Clone)]
pub struct Simulation {
    pub world: Arc<Mutex<World>>,
    events: Events,
}

impl Simulation {
    pub fn start(network: &Network, quirks: Quirks, seed: u64) -> (Simulation, LiveNetwork) {
        let datapath = |switch: &Switch| Datapath {
            entries: switch
                .rules()
                .iter()
                .map(|rule| Entry::new(Some(rule.clone()), Some(rule.clone())))
                .collect(),
            ..Datapath::default()
        };
        let datapaths = network
            .switches
            .values()
            .map(|switch| (switch.dpid, datapath(switch)))
            .collect();
        let random = StdRng::seed_from_u64(seed);
        let world = World {
            network: network.clone(),
            datapaths,
            quirks,
            random,
            started: Instant::now(),
            longest_journey: 0,
            circulating: BTreeSet::new(),
            dead: BTreeSet::new(),
            free_at: BTreeMap::new(),
        };
        let (events, received) = tokio::sync::mpsc::unbounded_channel();
        let simulation = Simulation {
            world: Arc::new(Mutex::new(world)),
            events,
        };
        let mut live =
            LiveNetwork::new(Session::new(simulation.clone(), received), network.clone());
        live.knows_links = true;
        (simulation, live)
    }
}

impl Channel for Simulation {
    fn send(&self, dpid: Dpid, xid: u32, request: &Request) {
        let mut world = self.world.lock();
        for (from, reply) in world.handle(dpid, request) {
            let (events, per_frame) = (self.events.clone(), world.quirks.per_frame);
            match &reply {
                Reply::PacketIn(packet) if from != dpid && !per_frame.is_zero() => {
                    let free_at = world
                        .free_at
                        .entry(Endpoint {
                            dpid: from,
                            port: packet.in_port,
                        })
                        .or_insert(Instant::now());
                    *free_at = Instant::now().max(*free_at) + per_frame;
                    let arrival = tokio::time::sleep_until(*free_at);
                    tokio::spawn(arrival.map(move |()| {
                        events.send(Event::Reply {
                            dpid: from,
                            xid,
                            reply,
                        })
                    }));
                }
                _ => drop(events.send(Event::Reply {
                    dpid: from,
                    xid,
                    reply,
                })),
            }
        }
    }
}

impl Datapath {
    pub fn edit(&mut self) -> &mut Vec<Entry> {
        self.compiled = None;
        &mut self.entries
    }

    fn compile(&mut self, template: &Switch, oldest_wins: bool) -> &(Switch, Vec<usize>) {
        self.compiled.get_or_insert_with(|| {
            let mut real: Vec<(usize, Rule)> = self
                .entries
                .iter()
                .enumerate()
                .filter_map(|(at, entry)| Some((at, entry.real.clone()?)))
                .collect();
            real.sort_by_key(|(at, rule)| {
                (
                    rule.key.priority,
                    if oldest_wins { usize::MAX - at } else { *at },
                )
            });
            real.iter_mut()
                .zip(0..)
                .for_each(|((_, rule), rank)| rule.key.priority = Priority(rank));
            let mut switch = template.clone();
            switch.set_rules(real.iter().map(|(_, rule)| rule.clone()).collect());
            let entries = switch
                .rules()
                .iter()
                .map(|rule| real[usize::from(rule.key.priority.0)].0)
                .collect();
            (switch, entries)
        })
    }
}

impl World {
    fn handle(&mut self, dpid: Dpid, request: &Request) -> Vec<(Dpid, Reply)> {
        self.poll_counters(dpid);
        let datapath = self.datapaths.get_mut(&dpid).unwrap();
        match request {
            Request::Add(rule) => match datapath
                .edit()
                .iter_mut()
                .find(|entry| entry.real.as_ref().is_some_and(|old| old.key == rule.key))
            {
                Some(entry) => {
                    (entry.real, entry.reported) = (Some(rule.clone()), Some(rule.clone()))
                }
                None => datapath
                    .entries
                    .push(Entry::new(Some(rule.clone()), Some(rule.clone()))),
            },
            Request::Delete { cookie, mask } => {
                datapath.edit().retain(|entry| {
                    entry
                        .real
                        .as_ref()
                        .is_none_or(|rule| (rule.cookie.0 ^ cookie.0) & mask != 0)
                });
            }
            Request::PacketOut {
                in_port,
                output,
                frame,
            } => return self.packet_out(dpid, *in_port, *output, frame),
            Request::Query(query) => {
                return vec![(
                    dpid,
                    Reply::Stats {
                        stats: self.answer(dpid, query),
                        more: false,
                    },
                )];
            }
            Request::Barrier => return vec![(dpid, Reply::Barrier)],
        }
        let circulating = if matches!(request, Request::Add(_)) {
            std::mem::take(&mut self.circulating)
        } else {
            BTreeSet::new()
        };
        circulating
            .into_iter()
            .flat_map(|(dpid, frame, port)| self.packet_out(dpid, port, PortNo::TABLE, &frame))
            .collect()
    }

    fn poll_counters(&mut self, dpid: Dpid) {
        let datapath = self.datapaths.get_mut(&dpid).unwrap();
        let period = self
            .started
            .elapsed()
            .as_nanos()
            .checked_div(self.quirks.counter_period.as_nanos());
        if period
            .is_some_and(|period| std::mem::replace(&mut datapath.shown_period, period) == period)
        {
            return;
        }
        if self.quirks.busy {
            for entry in datapath.entries.iter_mut().filter(|entry| {
                entry
                    .real
                    .as_ref()
                    .is_some_and(|rule| rule.cookie.run().is_none())
            }) {
                entry.packets += self.random.random_range(0..40);
            }
            for &port in self.network.switches[&dpid].ports.keys() {
                let (counter, frames) = (
                    datapath.sent.entry(port).or_default(),
                    self.random.random_range(0..40),
                );
                counter.packets += frames;
                counter.bytes += frames * self.random.random_range(60..1500);
            }
        }
        datapath
            .entries
            .iter_mut()
            .for_each(|entry| entry.shown_packets = entry.packets);
        datapath.shown_sent = datapath.sent.clone();
    }

    fn answer(&self, dpid: Dpid, query: &Query) -> Stats {
        let (datapath, switch) = (&self.datapaths[&dpid], &self.network.switches[&dpid]);
        match query {
            Query::Flows(filter) => {
                let flow = |entry: &Entry| {
                    let rule = entry.reported.clone().filter(|rule| filter.selects(rule))?;
                    Some(FlowStats {
                        rule,
                        age: Duration::ZERO,
                        packets: (!self.quirks.no_rule_counters).then_some(entry.shown_packets),
                    })
                };
                Stats::Flows(datapath.entries.iter().filter_map(flow).collect())
            }
            Query::PortCounters => Stats::PortCounters(
                switch
                    .ports
                    .keys()
                    .map(|port| {
                        (
                            *port,
                            Some(datapath.shown_sent.get(port).copied().unwrap_or_default()),
                        )
                    })
                    .collect(),
            ),
            Query::MeterCounters => Stats::MeterCounters(Vec::new()),
            Query::Groups => Stats::Groups(switch.groups.clone().into_iter().collect()),
            Query::Ports => Stats::Ports(switch.ports.clone().into_iter().collect()),
        }
    }

    fn packet_out(
        &mut self,
        dpid: Dpid,
        in_port: PortNo,
        output: PortNo,
        frame: &[u8],
    ) -> Vec<(Dpid, Reply)> {
        let header = frame::parse(frame).with(Field::InPort, in_port.into());
        let payload = &frame[frame::length(&header, 0)..];
        let mut replies = Vec::new();
        let mut moving = VecDeque::from([(dpid, output, header, Cookie(0), 0)]);
        if self.random.random_bool(self.quirks.control_loss) {
            return replies;
        }
        for step in 0.. {
            let Some((dpid, port, header, cookie, hops)) = moving.pop_front() else {
                break;
            };
            let in_port = PortNo(header.get(Field::InPort) as u32);
            self.longest_journey = self.longest_journey.max(hops);
            let (datapath, frame) = (
                self.datapaths.get_mut(&dpid).unwrap(),
                frame::build(&header, payload),
            );
            match port {
                PortNo::TABLE if step > MAX_STEPS => {
                    self.circulating.extend([(dpid, frame, in_port)])
                }
                PortNo::TABLE => {
                    let (switch, entries) = datapath
                        .compile(&self.network.switches[&dpid], self.quirks.oldest_wins_ties);
                    let ways = traces(switch, &header);
                    let trace = &ways[(header.get(Field::Ipv4Src) ^ header.get(Field::UdpSrc))
                        as usize
                        % ways.len()];
                    let cookie = trace
                        .rules()
                        .last()
                        .map(|id| switch.rule(id).cookie)
                        .unwrap_or_default();
                    let met: Vec<usize> = trace.rules().map(|id| entries[id.index()]).collect();
                    for at in met {
                        datapath.entries[at].packets += 1;
                        datapath.entries[at].entered_by.insert(in_port);
                    }
                    moving.extend(
                        trace
                            .emissions
                            .iter()
                            .map(|copy| (dpid, copy.port, copy.header.clone(), cookie, hops)),
                    );
                }
                PortNo::CONTROLLER if self.random.random_bool(self.quirks.control_loss) => {}
                PortNo::CONTROLLER => {
                    replies.push((
                        dpid,
                        Reply::PacketIn(PacketIn {
                            cookie,
                            in_port,
                            unmatched: false,
                            frame,
                        }),
                    ));
                }
                _ => {
                    let counter = datapath.sent.entry(port).or_default();
                    *counter = Counter {
                        packets: counter.packets + 1,
                        bytes: counter.bytes + frame.len() as u64,
                    };
                    if let Some(far) = self
                        .network
                        .destination(Endpoint { dpid, port })
                        .far_end()
                        .filter(|far| !self.dead.contains(far))
                    {
                        let arriving: Header =
                            frame::parse(&frame).with(Field::InPort, far.port.into());
                        moving.push_back((far.dpid, PortNo::TABLE, arriving, Cookie(0), hops + 1));
                    }
                }
            }
        }
        replies
    }
}
