//! The routes by which a switch is flushed.

use crate::error::Result;
use crate::model::{Endpoint, PortNo};
use crate::plan::{MarkerField, Reason};
use crate::sweep::links::{self, FlushFrame};
use crate::sweep::runtime::Batch;
use crate::sweep::switch::prober::SwitchProber;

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
    /// Sends a frame by each way and waits for it. Returns whether none was lost, but on links
    /// out that are known to lose.
    pub async fn flush(&self, batch: &mut Batch<'_>, ways: Vec<Way>) -> Result<bool> {
        let resources = self.resources;
        let network = &self.input.network;
        let is_inward = ways.iter().any(|way| way.entrance().is_some());
        let frames = ways.into_iter().filter_map(|way| {
            Some(match way {
                Way::Tables => FlushFrame::ThroughTables {
                    dpid: self.switch.dpid,
                    header: resources.markers.sentinel(),
                },
                Way::Out(port, field) => FlushFrame::OverLink {
                    exit: self.end(port),
                    entry: network.destination(self.end(port)).far_end()?,
                    header: self.proofs[&(port, field)].clone(),
                },
                Way::In(port, exit) => FlushFrame::OverLink {
                    exit,
                    entry: self.end(port),
                    header: resources.markers.sentinel(),
                },
            })
        });
        let flushed = links::flush(resources, network, batch, frames.collect()).await?;
        if let Some(frame) = flushed
            .lost
            .iter()
            .find(|frame| !frame.crosses_faulty_link(resources))
        {
            return Err(links::catches_nothing(network, frame.catcher()));
        }
        for (exit, _) in flushed.lost.iter().filter_map(FlushFrame::link) {
            let detail = format!(
                "the link from {} loses too much to be probed",
                network.label(exit)
            );
            resources
                .links
                .close(exit, Reason::LinkLoss.because(detail));
        }
        Ok(flushed.lost.is_empty()
            && !flushed.has_unexpected_loss
            && !(is_inward && flushed.was_resent))
    }
}
