//! `forward` and `plan` against a running switch.

use std::collections::{BTreeMap, BTreeSet};

use pcap_file::pcap::PcapReader;
use tokio::io::AsyncWriteExt;

use super::{Bridge, DPID, generator, network};
use crate::control::read_message;
use crate::forward::Trace;
use crate::header::frame;
use crate::model::{Network, PortNo, Switch};
use crate::openflow::{Request, Version, handshake, kind};
use crate::plan::payload_id::PayloadId;
use crate::plan::{self, Context, DEFAULT_DSCP, Markers, Probe, SwitchPlan};

const PIPELINES: u64 = 25;

impl Bridge {
    /// The cookies of the rules that `ofproto/trace` says a frame meets, and whether it stopped
    /// short because the packet would be recirculated.
    fn trace(&self, in_port: PortNo, frame: &[u8]) -> (Vec<u64>, bool) {
        let text = self.run(
            "ovs-appctl",
            &[
                "ofproto/trace",
                "s",
                &format!("in_port={in_port}"),
                &const_hex::encode(frame),
            ],
        );
        let cookies = text
            .lines()
            .filter_map(|line| u64::from_str_radix(line.split_once(", cookie 0x")?.1, 16).ok());
        (cookies.collect(), text.contains("recirc("))
    }

    /// Runs frames through the tables. Returns the copies that left each port, by serial number.
    async fn forward(
        &self,
        frames: &[(PortNo, Vec<u8>)],
        label: u64,
    ) -> BTreeMap<u32, Vec<(PortNo, Vec<u8>)>> {
        let captures =
            [1, 2, 3, 4].map(|port| (port, self.dir.path().join(format!("{label}-{port}.pcap"))));
        for (port, capture) in &captures {
            self.run(
                "ovs-vsctl",
                &[
                    "set",
                    "Interface",
                    &format!("s-eth{port}"),
                    &format!("options:tx_pcap={}", capture.display()),
                ],
            );
        }
        let mut requests = handshake::hello(&[Version::V13]);
        for (in_port, frame) in frames {
            Request::PacketOut {
                in_port: *in_port,
                output: PortNo::TABLE,
                frame: frame.clone(),
            }
            .encode(Version::V13, 1, &mut requests)
            .unwrap();
        }
        Request::Barrier
            .encode(Version::V13, 1, &mut requests)
            .unwrap();
        let mut stream = tokio::net::UnixStream::connect(self.ovs.management_socket(DPID))
            .await
            .unwrap();
        stream.write_all(&requests).await.unwrap();
        while read_message(&mut stream).await.unwrap().0.kind != kind::BARRIER_REPLY {}
        let mut copies: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for (port, capture) in captures {
            let mut reader = PcapReader::new(std::fs::File::open(capture).unwrap()).unwrap();
            while let Some(packet) = reader.next_packet() {
                let frame = packet.unwrap().into_data().into_owned();
                copies
                    .entry(PayloadId::find(&frame).unwrap().serial)
                    .or_default()
                    .push((PortNo(port), frame));
            }
        }
        copies
    }
}

fn cookies(switch: &Switch, trace: &Trace) -> Vec<u64> {
    trace.rules().map(|id| switch.rule(id).cookie.0).collect()
}

/// Sorts copies, and rebuilds each frame from its header alone, which leaves out checksums.
fn comparable(copies: impl Iterator<Item = (PortNo, Vec<u8>)>) -> Vec<(PortNo, Vec<u8>)> {
    let mut copies: Vec<_> = copies
        .map(|(port, frame)| (port, frame::build(&frame::parse(&frame), &[])))
        .collect();
    copies.sort();
    copies
}

fn copies_agree(trace: &Trace, seen: &[(PortNo, Vec<u8>)]) -> bool {
    let on_ports = trace
        .emissions
        .iter()
        .filter(|copy| copy.port.is_physical());
    let predicted = on_ports.map(|copy| (copy.port, frame::build(&copy.header, &[])));
    comparable(predicted) == comparable(seen.iter().cloned())
}

fn plan_switch(network: &Network, seed: u64) -> SwitchPlan {
    let switches = BTreeSet::from([DPID]);
    let context = Context {
        network,
        markers: &Markers::new(network, &switches, &DEFAULT_DSCP, &[], 1),
        options: &plan::Options {
            seed,
            ..plan::Options::default()
        },
        closed: &BTreeMap::new(),
        reads_two_tags: &BTreeSet::new(),
    };
    plan::plan(context, &switches).remove(&DPID).unwrap()
}

/// Describes how Open vSwitch treated a probe, unless that is one of the probe's expected traces.
fn disagreement(
    bridge: &Bridge,
    switch: &Switch,
    probe: &Probe,
    frame: &[u8],
    seen: &[(PortNo, Vec<u8>)],
) -> Option<String> {
    let (met, stopped_short) = bridge.trace(probe.in_port(), frame);
    for trace in &probe.expected {
        let predicted = cookies(switch, trace);
        let rules_agree = predicted == met || (stopped_short && predicted.starts_with(&met));
        if rules_agree && copies_agree(trace, seen) {
            return None;
        }
    }
    let seen: Vec<_> = seen
        .iter()
        .map(|(port, frame)| (port, frame::parse(frame)))
        .collect();
    Some(format!(
        "{:?}\nmet the cookies {met:?}, and left as {seen:?}\npredicted {:?} and {:?}",
        probe.header,
        cookies(switch, probe.trace()),
        probe.trace().emissions
    ))
}

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn planned_frames_meet_their_rules_and_leave_as_predicted() {
    let bridge = Bridge::start().await;
    let mut tested = 0;
    for seed in 0..PIPELINES {
        let tables = generator::pipeline(seed);
        bridge.load(&tables);
        let network = network(&tables);
        let switch = &network.switches[&DPID];
        let plan = plan_switch(&network, seed);
        tested += switch.rules().len() - plan.untested.len();

        let mut frames = Vec::new();
        for (probe, serial) in plan.probes.iter().zip(0..) {
            assert!(
                probe.rules.iter().all(|&id| probe.lookup_of(id).is_some()),
                "seed {seed}"
            );
            frames.push((
                probe.in_port(),
                PayloadId { run: 1, serial }.frame(&probe.header, 0),
            ));
        }
        let copies = bridge.forward(&frames, seed).await;
        for ((probe, (_, frame)), serial) in plan.probes.iter().zip(&frames).zip(0..) {
            let seen = copies.get(&serial).map_or(&[][..], Vec::as_slice);
            if let Some(difference) = disagreement(&bridge, switch, probe, frame, seen) {
                panic!("seed {seed}: {difference}\n{tables}");
            }
        }
    }
    // The other rules of the 800 are shadowed, unreachable, or unsafe to probe.
    assert_eq!(tested, 405);
}
