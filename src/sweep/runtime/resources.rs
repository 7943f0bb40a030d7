//! One run's hold on the network, from its first temporary rule to the removal of its last.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::control::Session;
use crate::header::{Cube, Field, frame};
use crate::model::{Cookie, Dpid, Endpoint, Network, PortNo};
use crate::openflow::Request;
use crate::plan::{Markers, ties_with_own_rules};
use crate::sweep::PlanInput;
use crate::sweep::links::Links;
use crate::sweep::runtime::lease::Lease;
use crate::sweep::runtime::packet_io::PacketIo;

pub(crate) struct RunResources {
    pub session: Arc<Session>,
    pub lease: Arc<Lease>,
    pub packet_io: PacketIo,
    pub links: Links,
    pub beacons: Markers,
    /// Markers of probes that may be circulating.
    pub at_large: Mutex<BTreeSet<Cube>>,
    term: Duration,
    /// Renews the lease until it is dropped.
    _keeper: JoinSet<()>,
}

impl RunResources {
    pub fn new(session: &Arc<Session>, term: Duration, rate: Option<u32>) -> RunResources {
        let run = rand::random_range(0..=Cookie::MAX_RUN);
        let (lease, mut keeper) = (
            Arc::new(Lease::new(session.clone(), run, term)),
            JoinSet::new(),
        );
        keeper.spawn(lease.clone().keep());
        let packet_io = PacketIo::new(session.clone(), run, rate);
        RunResources {
            session: session.clone(),
            lease,
            packet_io,
            links: Links::default(),
            beacons: Markers::none(run),
            at_large: Mutex::default(),
            term,
            _keeper: keeper,
        }
    }

    /// The neighbour's port that sends probes in by this one, if they are to enter over the link.
    pub fn entrance(&self, input: &PlanInput, dpid: Dpid, port: PortNo) -> Option<Endpoint> {
        let far = input
            .network
            .origin(Endpoint { dpid, port })
            .filter(|far| {
                (input.options.by_neighbour || input.network.is_tap(far.dpid)) && far.dpid != dpid
            })?;
        self.is_fenced(&input.network, Endpoint { dpid, port }, far)
            .then_some(far)
    }

    /// Whether a fence sent over this link is sure to meet its rule.
    pub fn is_fenced(&self, network: &Network, near: Endpoint, far: Endpoint) -> bool {
        self.links.is_sound(far)
            && !ties_with_own_rules(
                &network.switches[&near.dpid],
                &self
                    .beacons
                    .sentinel()
                    .with(Field::InPort, near.port.into()),
            )
    }

    /// Removes every rule. Returns remarks for the report, and adds to `in_use` any marker that
    /// real traffic turned out to carry.
    pub async fn dismantle(self, in_use: &mut Vec<Cube>) -> Vec<String> {
        let unconfirmed: Vec<String> = self
            .lease
            .release(|_| true)
            .await
            .into_iter()
            .map(|dpid| self.session.name(dpid))
            .collect();
        let term = humantime::format_duration(self.term);
        let left = format!(
            "{} did not confirm the removal of ofprobe's rules; they expire within {term}",
            unconfirmed.join(", ")
        );
        let notes: Vec<String> = self
            .hand_back(in_use)
            .await
            .into_iter()
            .chain((!unconfirmed.is_empty()).then_some(left))
            .collect();
        notes.iter().for_each(|note| tracing::warn!("{note}"));
        notes
    }

    /// Sends real traffic that catch rules took on its way, now that they are gone.
    async fn hand_back(&self, in_use: &mut Vec<Cube>) -> Option<String> {
        /// A switch's flow cache outlives the rule by a moment.
        const QUIET: Duration = Duration::from_millis(100);
        const MAX_ROUNDS: usize = 20;
        let (mut count, mut markers) = (0, BTreeSet::new());
        for _ in 0..MAX_ROUNDS {
            let strays = self.packet_io.take_strays();
            if strays.is_empty() {
                break;
            }
            for (dpid, packet) in strays {
                markers.insert(Cube::from_fields(
                    &frame::parse(&packet.frame),
                    [Field::IpDscp, Field::VlanVid],
                ));
                count += 1;
                self.session.send(
                    dpid,
                    &Request::PacketOut {
                        in_port: packet.in_port,
                        output: PortNo::TABLE,
                        frame: packet.frame,
                    },
                );
            }
            tokio::time::sleep(QUIET).await;
        }
        let name = |marker: &Cube| match marker.get(Field::IpDscp).0 {
            0 => format!("VLAN {}", marker.get(Field::VlanVid).0 & 0xfff),
            dscp => format!("DSCP {dscp}"),
        };
        let names = Vec::from_iter(markers.iter().map(name).collect::<BTreeSet<_>>()).join(", ");
        in_use.extend(markers);
        (count > 0).then(|| {
            format!(
                "real traffic carries {names}, so that marker was withdrawn; {count} caught packets were handed back"
            )
        })
    }
}
