//! `forward` and `plan` against a running switch.

use std::collections::{BTreeMap, BTreeSet};

use pcap_file::pcap::PcapReader;
use tokio::io::AsyncWriteExt;

use super::{Bridge, DPID, generator, network};
use crate::control::read_message;
use crate::forward::Trace;
use crate::header::frame;
use crate::model::{PortNo, Switch};
use crate::openflow::{Request, handshake, kind};
use crate::plan::tag::Tag;
use crate::plan::{self, Context, DEFAULT_DSCP, Markers, Probe};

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
        let capture = |port: u32| self.dir.path().join(format!("{label}-{port}.pcap"));
        for port in 1..=4 {
            self.run(
                "ovs-vsctl",
                &[
                    "set",
                    "Interface",
                    &format!("s-eth{port}"),
                    &format!("options:tx_pcap={}", capture(port).display()),
                ],
            );
        }
        let mut requests = handshake::hello();
        for (in_port, frame) in frames {
            Request::PacketOut {
                in_port: *in_port,
                output: PortNo::TABLE,
                frame: frame.clone(),
            }
            .encode(1, &mut requests);
        }
        requests.extend(handshake::barrier());
        let mut stream = tokio::net::UnixStream::connect(self.ovs.management_socket(DPID))
            .await
            .unwrap();
        stream.write_all(&requests).await.unwrap();
        while read_message(&mut stream).await.unwrap().0.kind != kind::BARRIER_REPLY {}
        let mut copies: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for port in 1..=4 {
            let mut reader = PcapReader::new(std::fs::File::open(capture(port)).unwrap()).unwrap();
            while let Some(packet) = reader.next_packet() {
                let frame = packet.unwrap().into_data().into_owned();
                copies
                    .entry(Tag::find(&frame).unwrap().serial)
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

/// Checksums are left out by comparing the headers that the frames parse to.
fn copies_agree(trace: &Trace, seen: &[(PortNo, Vec<u8>)]) -> bool {
    let predicted = trace
        .emissions
        .iter()
        .filter(|copy| copy.port.is_physical())
        .map(|copy| (copy.port, frame::build(&copy.header, &[])));
    let canonical =
        |(port, frame): (PortNo, Vec<u8>)| (port, frame::build(&frame::parse(&frame), &[]));
    let [mut predicted, mut seen]: [Vec<_>; 2] = [
        predicted.map(canonical).collect(),
        seen.iter().cloned().map(canonical).collect(),
    ];
    predicted.sort();
    seen.sort();
    predicted == seen
}

#[tokio::test]
#[ignore = "needs Open vSwitch"]
async fn planned_frames_meet_their_rules_and_leave_as_predicted() {
    let (bridge, switches) = (Bridge::start().await, BTreeSet::from([DPID]));
    let (mut failures, mut tested) = (Vec::new(), 0);
    for seed in 0..PIPELINES {
        let tables = generator::pipeline(seed);
        bridge.load(&tables);
        let network = network(&tables);
        let (switch, markers) = (
            &network.switches[&DPID],
            Markers::new(&network, &switches, &DEFAULT_DSCP, &[], 1),
        );
        let options = plan::Options {
            seed,
            ..plan::Options::default()
        };
        let context = Context {
            network: &network,
            markers: &markers,
            options: &options,
            closed: &BTreeMap::new(),
            reads_two_tags: &BTreeSet::new(),
        };
        let plan = plan::plan(context, &switches).remove(&DPID).unwrap();
        tested += switch.rules().len() - plan.untested.len();
        let frame = |(probe, serial): (&Probe, u32)| {
            (
                probe.in_port(),
                Tag { run: 1, serial }.frame(&probe.header, 0),
            )
        };
        let frames: Vec<_> = plan.probes.iter().zip(0..).map(frame).collect();
        let copies = bridge.forward(&frames, seed).await;
        for ((probe, (in_port, frame)), serial) in plan.probes.iter().zip(&frames).zip(0..) {
            let (met, stopped_short) = bridge.trace(*in_port, frame);
            let seen = copies.get(&serial).map_or(&[][..], Vec::as_slice);
            let agrees = |trace: &Trace| {
                let predicted = cookies(switch, trace);
                (predicted == met || stopped_short && predicted.starts_with(&met))
                    && copies_agree(trace, seen)
            };
            assert!(
                probe.rules.iter().all(|&id| probe.lookup_of(id).is_some()),
                "seed {seed}"
            );
            if !probe.expected.iter().any(agrees) {
                let rules: Vec<&str> = met
                    .iter()
                    .filter_map(|cookie| {
                        tables
                            .lines()
                            .find(|line| line.starts_with(&format!("cookie={cookie},")))
                    })
                    .collect();
                let seen: Vec<_> = seen
                    .iter()
                    .map(|(port, frame)| (port, frame::parse(frame)))
                    .collect();
                let (header, predicted, trace) = (
                    &probe.header,
                    cookies(switch, probe.trace()),
                    &probe.trace().emissions,
                );
                failures.push(format!(
                    "seed {seed}: {header:?}\nmet {rules:#?}\nseen {seen:?}\npredicted {predicted:?} {trace:?}\n"
                ));
            }
        }
    }
    assert!(
        failures.is_empty(),
        "{} probes disagree:\n{}",
        failures.len(),
        failures[..failures.len().min(6)].join("\n")
    );
    assert!(
        tested > PIPELINES as usize * 32 / 2,
        "only {tested} rules had a probe"
    );
}
