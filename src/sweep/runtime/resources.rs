//! Everything that one run holds, from its first temporary rule to the removal of its last.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::{JoinError, JoinSet};

use super::link_states::LinkStates;
use super::packet_io::PacketIo;
use super::temporary_rules::TemporaryRules;
use super::{Batch, Role};
use crate::control::{Session, task_error};
use crate::error::{Error, Result};
use crate::header::{Cube, Field, VLAN_PRESENT, frame};
use crate::model::{Cookie, Dpid, Endpoint, Network, PortNo};
use crate::openflow::Request;
use crate::plan::{Context, Markers, ties_with_catch_rule};

/// A switch's flow cache may go on catching real traffic for this long after the rule is removed.
const HAND_BACK_PAUSE: Duration = Duration::from_millis(100);
const MAX_HAND_BACK_ROUNDS: usize = 20;

pub(crate) struct RunResources {
    pub session: Arc<Session>,
    pub temporary_rules: Arc<TemporaryRules>,
    pub packet_io: PacketIo,
    pub links: LinkStates,
    /// Makes the run's link probes and sentinels. The markers for probes are chosen later, when
    /// the tables have been read.
    pub markers: Markers,
    /// The markers of probes that may be circulating in a loop, and must be drained.
    pub undrained: Mutex<BTreeSet<Cube>>,
    /// The task that renews the lease. It is stopped when this is dropped.
    renewal: tokio::sync::Mutex<JoinSet<JoinError>>,
}

/// The notes and the clashing markers from the clean-up of a run.
#[derive(Default)]
pub(crate) struct CleanUpReport {
    /// Remarks for the report.
    pub notes: Vec<String>,
    /// Markers that real traffic turned out to carry.
    pub markers_in_use: BTreeSet<Cube>,
}

impl RunResources {
    /// Starts a run with a random id. `rate` is in frames a second.
    pub fn new(session: &Arc<Session>, lease: Duration, rate: Option<u32>) -> RunResources {
        let run_id = rand::random_range(0..=Cookie::MAX_RUN);
        let temporary_rules = Arc::new(TemporaryRules::new(session.clone(), run_id, lease));
        let mut renewal = JoinSet::new();
        renewal.spawn(temporary_rules.clone().renew_forever());
        RunResources {
            session: session.clone(),
            packet_io: PacketIo::new(session.clone(), &temporary_rules, run_id, rate),
            temporary_rules,
            links: LinkStates::default(),
            markers: Markers::addresses_only(run_id),
            undrained: Mutex::default(),
            renewal: renewal.into(),
        }
    }

    pub fn run_id(&self) -> u32 {
        self.markers.run
    }

    pub fn batch(&self) -> Batch<'_> {
        Batch::new(&self.packet_io)
    }

    /// Waits until the renewal of the temporary rules ends, which only a panic can make it do.
    pub async fn renewal_failure(&self) -> Error {
        match self.renewal.lock().await.join_next().await {
            Some(Ok(failure) | Err(failure)) => task_error(failure),
            None => std::future::pending().await,
        }
    }

    /// Waits until a switch has carried out all that was sent to it. Fails if it has stalled.
    pub async fn barrier(&self, dpid: Dpid) -> Result<()> {
        self.session.execute(dpid, &[], "a barrier").await?;
        Ok(())
    }

    pub async fn install_link_probe_rule(&self, dpid: Dpid) -> Result<()> {
        self.temporary_rules
            .require(dpid, Role::LinkProbe, vec![self.markers.link_probe_rule()])
            .await
    }

    pub async fn install_sentinel_rule(&self, dpid: Dpid) -> Result<()> {
        self.temporary_rules
            .require(dpid, Role::Sentinel, vec![self.markers.sentinel_rule()])
            .await
    }

    /// The port of a neighbour or a tap from which to send the probes that must enter at `entry`.
    /// `None` if they are to be injected through `OFPP_TABLE`.
    pub fn neighbour_port_to_send_from(
        &self,
        context: Context,
        entry: Endpoint,
    ) -> Option<Endpoint> {
        let sender = context.network.origin(entry)?;
        let is_wanted = context.options.by_neighbour || context.network.is_tap(sender.dpid);
        let is_possible =
            sender.dpid != entry.dpid && self.carries_sentinels(context.network, sender, entry);
        (is_wanted && is_possible).then_some(sender)
    }

    /// Whether a sentinel that is sent over this link is sure to meet the sentinel rule.
    pub fn carries_sentinels(&self, network: &Network, sender: Endpoint, entry: Endpoint) -> bool {
        let sentinel = self
            .markers
            .sentinel()
            .with(Field::InPort, entry.port.into());
        self.links.is_healthy(sender)
            && !ties_with_catch_rule(&network.switches[&entry.dpid], &sentinel)
    }

    /// Ends the run: removes every temporary rule, and hands back the real traffic that they took.
    pub async fn clean_up(self, network: &Network) -> CleanUpReport {
        let unconfirmed = self.temporary_rules.release(|_| true).await;
        let mut clean_up = self.hand_back_real_traffic(network).await;
        if !unconfirmed.is_empty() {
            let names: Vec<String> = unconfirmed
                .iter()
                .map(|&dpid| self.session.name(dpid))
                .collect();
            clean_up.notes.push(format!(
                "{} did not confirm the removal of ofprobe's rules; they expire within {}",
                names.join(", "),
                humantime::format_duration(self.temporary_rules.duration)
            ));
        }
        for note in &clean_up.notes {
            tracing::warn!("{note}");
        }
        clean_up
    }

    /// Runs caught real traffic through its switch's tables again, now that the catch rules are
    /// gone.
    async fn hand_back_real_traffic(&self, network: &Network) -> CleanUpReport {
        let mut clean_up = CleanUpReport::default();
        let mut handed_back = 0;
        let mut lost = 0;
        for _ in 0..MAX_HAND_BACK_ROUNDS {
            let catches = self.packet_io.take_real_traffic();
            if catches.is_empty() {
                break;
            }
            for catch in catches {
                let header = frame::parse(&catch.packet.frame);
                clean_up
                    .markers_in_use
                    .insert(Cube::from_fields(&header, [Field::IpDscp, Field::VlanVid]));
                if network
                    .switches
                    .get(&catch.dpid)
                    .is_some_and(|switch| !switch.abilities.has_ofpp_table)
                {
                    lost += 1;
                    continue;
                }
                handed_back += 1;
                let request = Request::PacketOut {
                    in_port: catch.packet.in_port,
                    output: PortNo::TABLE,
                    frame: catch.packet.frame,
                };
                self.session.send(catch.dpid, &request);
            }
            tokio::time::sleep(HAND_BACK_PAUSE).await;
        }
        if !clean_up.markers_in_use.is_empty() {
            let names: BTreeSet<String> = clean_up.markers_in_use.iter().map(marker_name).collect();
            clean_up.notes.push(format!(
                "real traffic carries {}, so that marker was withdrawn; \
                 {handed_back} caught packets were handed back",
                Vec::from_iter(names).join(", ")
            ));
        }
        if lost > 0 {
            clean_up.notes.push(format!(
                "{lost} caught packets were lost, because their switch has no OFPP_TABLE"
            ));
        }
        clean_up
    }
}

fn marker_name(marker: &Cube) -> String {
    let (dscp, _) = marker.get(Field::IpDscp);
    let (vlan, _) = marker.get(Field::VlanVid);
    if dscp == 0 {
        format!("VLAN {}", vlan & !VLAN_PRESENT)
    } else {
        format!("DSCP {dscp}")
    }
}
