//! A lab that is running, and how it is started.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use super::lossy_link::LossyLinks;
use super::ovs::Ovs;
use super::proxy::{self, SwitchFaults, Upstream};
use super::ryu::RyuProcess;
use super::setup::Setup;
use super::support::listen;
use crate::error::Result;
use crate::model::{Dpid, Network};

/// Where a running lab can be reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Address {
    /// Ryu's REST API, if Ryu runs.
    pub url: Option<String>,
    /// For each switch, a target for `--connect` that hides the same faults as Ryu's channel.
    pub connect: Vec<String>,
    pub dir: PathBuf,
}

impl Address {
    /// Returns a line with Ryu's URL or, if there is no Ryu, with the `--connect` flags.
    pub fn text(&self) -> String {
        if let Some(url) = &self.url {
            return format!("{url}\n");
        }
        let targets = self.connect.iter();
        let flags: Vec<String> = targets
            .map(|target| format!("--connect {target}"))
            .collect();
        flags.join(" ") + "\n"
    }
}

pub(crate) struct Lab {
    pub address: Address,
    pub(super) network: Network,
    pub(super) ovs: Ovs,
    pub(super) ryu: Option<RyuProcess>,
    pub(super) faults: BTreeMap<Dpid, Arc<SwitchFaults>>,
    pub(super) lossy_links: LossyLinks,
    /// Dropping the set stops the proxies.
    proxies: JoinSet<()>,
}

impl Lab {
    /// Starts the lab, and returns once Ryu knows every switch and link. If this fails or is
    /// cancelled, the caller must remove the directory, which stops the processes.
    pub async fn start(network: Network, dir: &Path, setup: &Setup) -> Result<Lab> {
        let own_controller = setup.own_controller()?;
        let (ovs, ryu) = tokio::try_join!(
            Ovs::start(dir, &network, &setup.attach),
            start_ryu_if_wanted(dir, setup)
        )?;
        let controller = ryu.as_ref().map(|ryu| ryu.openflow).or(own_controller);
        let dpids: Vec<Dpid> = network.switches.keys().copied().collect();
        let mut lab = Lab {
            address: Address {
                url: ryu.as_ref().map(|ryu| ryu.url.clone()),
                connect: Vec::new(),
                dir: dir.to_owned(),
            },
            network,
            ovs,
            ryu,
            faults: BTreeMap::new(),
            lossy_links: LossyLinks::default(),
            proxies: JoinSet::new(),
        };
        for dpid in dpids {
            lab.start_proxies(dpid, controller)?;
        }
        lab.ovs.build(&lab.network, controller.is_some()).await?;
        if let Some(ryu) = &lab.ryu {
            ryu.await_discovery(&lab.network, &lab.ovs).await?;
        }
        Ok(lab)
    }

    /// Starts a proxy from a switch to its controller, and one from `--connect` to the switch.
    fn start_proxies(&mut self, dpid: Dpid, controller: Option<SocketAddr>) -> Result<()> {
        let faults = Arc::new(SwitchFaults::default());
        if let Some(controller) = controller {
            let listener = listen(&self.ovs.controller_socket(dpid))?;
            let upstream = Upstream::Controller(controller);
            self.proxies
                .spawn(proxy::serve(listener, upstream, faults.clone()));
        }

        let name = format!("{}.openflow", self.ovs.bridge(dpid));
        let socket = self.address.dir.join(name);
        let upstream = Upstream::Switch(self.ovs.management_socket(dpid));
        self.proxies
            .spawn(proxy::serve(listen(&socket)?, upstream, faults.clone()));
        self.address
            .connect
            .push(format!("unix:{}", socket.display()));
        self.faults.insert(dpid, faults);
        Ok(())
    }
}

async fn start_ryu_if_wanted(dir: &Path, setup: &Setup) -> Result<Option<RyuProcess>> {
    if setup.controller.is_some() {
        return Ok(None);
    }
    Ok(Some(RyuProcess::start(dir, setup).await?))
}
