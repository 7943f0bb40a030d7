//! Finds the ports that a spanning tree blocks, where the switch does not say so.
//!
//! Open vSwitch reports a port that RSTP blocks as up and live. Such a port neither transmits a
//! frame nor lets one in, and no port that is merely on a dead link does both.

use std::collections::BTreeSet;

use super::flush::{FlushFrame, flush};
use crate::error::Result;
use crate::header::Field;
use crate::model::{Behaviour, Endpoint, Network, PortNo};
use crate::plan::ties_with_catch_rule;
use crate::sweep::runtime::RunResources;

/// More frames than a blocked port sends by itself in a moment.
const FRAMES: u64 = 8;
/// The most ports that are tested together.
const PORTS_AT_ONCE: usize = 64;

/// Marks those of `ports` as blocked that pass no frame in either direction. With `no_edge`,
/// nothing is sent out of a port that has no link, so all that is learned is that it lets none in.
pub(crate) async fn mark_blocked_ports(
    resources: &RunResources,
    network: &mut Network,
    ports: &BTreeSet<Endpoint>,
    no_edge: bool,
) -> Result<()> {
    let mut frames = Vec::new();
    for &Endpoint { dpid, port } in ports {
        let switch = &network.switches[&dpid];
        let header = resources.markers.link_probe(port);
        let works = port.is_physical() && switch.admits(port) && !switch.is_blocked(port);
        if works
            && resources.session.profile(dpid).is_open_vswitch
            && !ties_with_catch_rule(switch, &header)
        {
            frames.push(FlushFrame::ThroughTables { dpid, header });
        }
    }
    let mut lost = Vec::new();
    for frames in frames.chunks(PORTS_AT_ONCE) {
        let _permit = resources.packet_io.reserve(frames.len()).await;
        lost.extend(
            flush(resources, network, &mut resources.batch(), frames.to_vec())
                .await?
                .lost,
        );
    }
    for frame in lost {
        let FlushFrame::ThroughTables { dpid, header } = frame else {
            continue;
        };
        let exit = Endpoint {
            dpid,
            port: PortNo(header.get(Field::InPort) as u32),
        };
        let may_send = !no_edge || network.has_link(exit);
        if may_send && transmits(resources, exit).await? {
            continue;
        }
        let Some(switch) = network.switches.get_mut(&dpid) else {
            continue;
        };
        if !may_send {
            switch.behaviours.insert(Behaviour::DiscardsFrom(exit.port));
        } else if let Some(port) = switch.ports.get_mut(&exit.port) {
            port.up = false;
            port.is_blocked = true;
        }
    }
    Ok(())
}

async fn transmits(resources: &RunResources, exit: Endpoint) -> Result<bool> {
    let before = transmitted(resources, exit).await?;
    let link_probe = resources.markers.link_probe(PortNo::ANY);
    let mut batch = resources.batch();
    for _ in 0..FRAMES {
        batch.output(exit, &link_probe, 0).await;
    }
    resources.barrier(exit.dpid).await?;
    Ok(transmitted(resources, exit).await?.saturating_sub(before) >= FRAMES / 2)
}

async fn transmitted(resources: &RunResources, exit: Endpoint) -> Result<u64> {
    let counters = resources.session.port_counters(exit.dpid).await?;
    Ok(counters
        .get(&exit.port)
        .map_or(0, |counter| counter.packets))
}
