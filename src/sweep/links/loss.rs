//! Measures how many frames a link loses in one direction.
//!
//! Packet-ins can be lost too. So for each link probe that crosses the link, a reference frame is
//! injected straight into the far switch. Those share every cause of loss except the link.

use std::time::Duration;

use tokio::time::Instant;

use crate::diagnose::LinkFault;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Network, PortNo};
use crate::plan::Reason;
use crate::sweep::runtime::{Batch, FRAME_TIMEOUT, RunResources};

/// How long the last frames may take before they count as lost.
pub(super) const FINAL_TIMEOUT: Duration = Duration::from_millis(750);
/// After this many frames, the test ends only if the link has lost every one.
const FIRST_SAMPLE: usize = 32;
/// After each of these numbers of frames, the test ends if the result is clear.
const LATER_SAMPLES: [usize; 3] = [200, 600, 1200];
/// A link is healthy if it loses at most one frame in this many more than the reference frames.
const TOLERATED_ONE_IN: usize = 50;
/// The link probes, and the reference frames, that are in flight at a time.
const WINDOW: usize = 8;
/// If this many of a window's reference frames are lost, the switch is limiting its packet-ins.
const OVERLOAD_LOSSES: usize = 3;

/// Measures the loss from `exit` to `entry`, and records any fault. A link that is already known to
/// be faulty is not measured again.
pub(crate) async fn measure_loss(
    resources: &RunResources,
    network: &Network,
    exit: Endpoint,
    entry: Endpoint,
) -> Result<()> {
    if resources.links.fault(exit).is_some() {
        return Ok(());
    }
    let mut test = LossTest {
        resources,
        exit,
        entry,
        has_ofpp_table: network.switches[&entry.dpid].abilities.has_ofpp_table,
        batch: resources.batch(),
        over_link: Vec::new(),
        references: Vec::new(),
    };
    for sample in [FIRST_SAMPLE].into_iter().chain(LATER_SAMPLES) {
        while test.over_link.len() < sample {
            if test.send_window().await? == Window::LossExplained {
                return Ok(());
            }
        }
        if sample == FIRST_SAMPLE && !test.has_lost_all() {
            continue;
        }
        test.batch
            .wait_for_all(&test.over_link, FINAL_TIMEOUT)
            .await;
        if test.has_lost_all() || (sample != FIRST_SAMPLE && test.is_conclusive()) {
            break;
        }
    }
    let Some(fault) = test.fault() else {
        // If the reference frames were lost as well, the far switch is at fault and not the link.
        return if test.has_lost_all() {
            Err(catches_nothing(network, entry.dpid))
        } else {
            Ok(())
        };
    };
    if fault.is_down()
        && !test.has_ofpp_table
        && !catches_over_another_link(resources, network, entry).await
    {
        return Err(entry.dpid.error(format!(
            "switch {} has no OFPP_TABLE, and sends back no frame that is sent to it over a link; \
             either its links are dead, or it does not apply the rules that it accepts",
            network.name(entry.dpid)
        )));
    }
    resources.links.record_fault(exit, fault);
    if fault.is_down() {
        let detail = format!(
            "it outputs to the dead link from {} to {}",
            network.label(exit),
            network.label(entry)
        );
        resources
            .links
            .close(exit, Reason::LinkDown.because(detail));
    }
    Ok(())
}

/// Whether the switch of `entry` returns link probes that arrive on its other ports. On a switch
/// without `OFPP_TABLE`, nothing else shows that the link probe rule works.
async fn catches_over_another_link(
    resources: &RunResources,
    network: &Network,
    entry: Endpoint,
) -> bool {
    let mut batch = resources.batch();
    for (port, exit) in network.links_of(entry.dpid) {
        if port == entry.port {
            continue;
        }
        let _permit = resources.packet_io.reserve(WINDOW).await;
        let link_probe = resources.markers.link_probe(port);
        let mut frames = Vec::new();
        for _ in 0..WINDOW {
            frames.push(batch.output(exit, &link_probe, 0).await);
        }
        if batch
            .wait_for_catch_by_own_rule(entry.dpid, &frames, Instant::now())
            .await
        {
            return true;
        }
    }
    false
}

/// The error for a switch from which no frame comes back.
pub(crate) fn catches_nothing(network: &Network, dpid: Dpid) -> Error {
    dpid.error(format!(
        "switch {} accepted a catch rule, but does not send back the packets that match it; \
         the rule may have been removed, packet-ins may be blocked, or the switch may have lost \
         its controller and be in fail-open mode",
        network.name(dpid)
    ))
}

#[derive(PartialEq)]
enum Window {
    Sent,
    /// The sweep has slowed down, and the link now loses nothing. A limit on packet-ins explains
    /// the loss that led to the test, and at this rate a whole test would take long.
    LossExplained,
}

struct LossTest<'a> {
    resources: &'a RunResources,
    exit: Endpoint,
    entry: Endpoint,
    /// Whether the far switch has `OFPP_TABLE`. If not, it is told to output the reference frames
    /// straight to the controller.
    has_ofpp_table: bool,
    batch: Batch<'a>,
    /// The batch's frames that were sent over the link.
    over_link: Vec<usize>,
    /// The batch's frames that were injected into the far switch.
    references: Vec<usize>,
}

impl LossTest<'_> {
    async fn send_window(&mut self) -> Result<Window> {
        let resources = self.resources;
        let pacer = &resources.packet_io.pacer;
        let link_probe = resources.markers.link_probe(self.entry.port);
        resources
            .temporary_rules
            .ensure_not_expired(self.entry.dpid)?;
        let _permit = resources.packet_io.reserve(2 * WINDOW).await;
        let interval = pacer.interval();

        for _ in 0..WINDOW {
            self.over_link
                .push(self.batch.output(self.exit, &link_probe, 0).await);
        }
        // The barrier keeps a stalled switch from being taken for a dead link. It also makes the
        // reference frames come second, so a limit on packet-ins hits them at least as hard.
        resources.barrier(self.exit.dpid).await?;
        let mut references = Vec::new();
        for _ in 0..WINDOW {
            let dpid = self.entry.dpid;
            references.push(if self.has_ofpp_table {
                self.batch.inject(dpid, &link_probe, 0).await
            } else {
                self.batch
                    .output(
                        Endpoint {
                            dpid,
                            port: PortNo::CONTROLLER,
                        },
                        &link_probe,
                        0,
                    )
                    .await
            });
        }
        if !self.batch.wait_for_all(&references, FRAME_TIMEOUT).await {
            resources.barrier(self.entry.dpid).await?;
        }
        // On a slow link, wait for the last frame too. Otherwise frames would pile up until the
        // link's queue overflows.
        let last = &self.over_link[self.over_link.len() - 1..];
        self.batch.wait_for_all(last, Duration::ZERO).await;

        self.references.extend(&references);
        if self.batch.count_lost(&references) >= OVERLOAD_LOSSES && pacer.slow_down(interval) {
            // Start counting again at the lower rate.
            self.over_link.clear();
            self.references.clear();
        } else if pacer.slowed_rate().is_some() && self.lost() == 0 {
            return Ok(Window::LossExplained);
        }
        Ok(Window::Sent)
    }

    fn lost(&self) -> usize {
        self.batch.count_lost(&self.over_link)
    }

    fn has_lost_all(&self) -> bool {
        self.lost() == self.over_link.len()
    }

    fn fault(&self) -> Option<LinkFault> {
        LinkFault::judge(
            self.over_link.len(),
            self.lost(),
            self.batch.count_lost(&self.references),
        )
    }

    /// Whether the link is clearly faulty, or clearly no worse than the reference frames.
    fn is_conclusive(&self) -> bool {
        let tolerated =
            self.batch.count_lost(&self.references) + self.over_link.len() / TOLERATED_ONE_IN;
        self.fault().is_some() || self.lost() <= tolerated
    }
}
