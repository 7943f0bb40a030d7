//! Knowing that no probe is still under way, without a timeout.
//!
//! Frames keep their order. So when a frame sent after the probes has come back by some way,
//! whatever the probes sent that way has come back too.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use crate::error::Result;
use crate::model::{Endpoint, PortNo};
use crate::plan::{MarkerField, Reason};
use crate::sweep::links;
use crate::sweep::runtime::packet_io::Batch;
use crate::sweep::switch::prober::SwitchProber;

/// Rounds before a way counts as blocked. Each sends twice as many frames as the last.
const ROUNDS: u32 = 6;
const FRAMES_ON_A_LOSSY_LINK: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Way {
    /// Through the switch's own tables, to its fence rule.
    Tables,
    /// Out of a port with a marker, to the neighbour's catch rule.
    Out(PortNo, MarkerField),
    /// In by a port from the neighbour's end of its link, to the fence rule.
    In(PortNo, Endpoint),
}

impl Way {
    pub fn entrance(&self) -> Option<Endpoint> {
        if let Way::In(_, far) = self {
            Some(*far)
        } else {
            None
        }
    }
}

impl SwitchProber<'_> {
    /// The ends of the link that a way crosses, in order.
    fn link(&self, way: Way) -> Option<(Endpoint, Endpoint)> {
        match way {
            Way::Tables => None,
            Way::Out(port, _) => Some((
                self.end(port),
                self.input.network.destination(self.end(port)).far_end()?,
            )),
            Way::In(port, far) => Some((far, self.end(port))),
        }
    }

    /// Sends a frame by each way and waits for it. Returns whether none was lost, but on links
    /// out that are known to lose.
    pub async fn flush(&self, batch: &mut Batch<'_>, mut ways: Vec<Way>) -> Result<bool> {
        let (resources, network, dpid) = (self.resources, &self.input.network, self.switch.dpid);
        let is_lossy = |way: &Way| {
            self.link(*way)
                .is_some_and(|(from, _)| resources.links.fault(from).is_some())
        };
        let mut undisturbed = true;
        for round in 0..ROUNDS {
            self.check_leases()?;
            let mut places = Vec::new();
            for way in &ways {
                let mut sent = Vec::new();
                for _ in 0..if is_lossy(way) {
                    FRAMES_ON_A_LOSSY_LINK
                } else {
                    1
                }
                .max(1 << round)
                {
                    sent.push(match *way {
                        Way::Tables => batch.inject(dpid, &resources.beacons.sentinel(), 0).await,
                        Way::Out(port, marker_field) => {
                            batch
                                .emit(dpid, port, &self.proofs[&(port, marker_field)], 0)
                                .await
                        }
                        Way::In(_, far) => {
                            batch
                                .emit(far.dpid, far.port, &resources.beacons.sentinel(), 0)
                                .await
                        }
                    });
                }
                places.push(sent);
            }
            let since = Instant::now();
            for (way, sent) in std::mem::take(&mut ways).into_iter().zip(places) {
                if !batch.wait_for_any(&sent, since).await {
                    ways.push(way);
                }
            }
            if ways.is_empty() {
                return Ok(undisturbed);
            }
            undisturbed &= ways
                .iter()
                .all(|way| is_lossy(way) && way.entrance().is_none());
            resources.session.execute(dpid, &[], "a barrier").await?;
            if round == 1 {
                let blocked: BTreeSet<_> = ways.iter().filter_map(|&way| self.link(way)).collect();
                try_join_all(
                    blocked
                        .into_iter()
                        .map(|(from, to)| links::test(resources, network, from, to)),
                )
                .await?;
                ways.retain(|&way| {
                    self.link(way)
                        .is_none_or(|(from, _)| resources.links.skip_reason(from).is_none())
                });
            }
        }
        if let Some(&way) = ways.iter().find(|way| !is_lossy(way)) {
            return Err(links::catches_nothing(
                network,
                self.link(way).map_or(dpid, |(_, to)| to.dpid),
            ));
        }
        for (from, _) in ways.into_iter().filter_map(|way| self.link(way)) {
            resources.links.close(
                from,
                Reason::LinkLoss.because(format!(
                    "the link from {} loses too much to be probed",
                    network.label(from)
                )),
            );
        }
        Ok(false)
    }
}
