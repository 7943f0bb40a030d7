//! The lab's own Ryu controller.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::process::Command;

use super::ovs::Ovs;
use super::process::Daemon;
use super::setup::Setup;
use super::support::{read_json, wait_for, write_file};
use super::{ryu_install, ryu_manager};
use crate::control::Ryu;
use crate::error::{Error, Result};
use crate::model::Network;

const LAUNCHER: &str = include_str!("ryu_launcher.py");
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Ryu has one thread, so asking it for links too often would slow their discovery.
const LINK_POLL_PAUSE: Duration = Duration::from_millis(75);
/// Asks the launcher for any free port.
const ANY_PORT: u16 = 0;

pub(super) struct RyuProcess {
    /// The URL of the REST API.
    pub url: String,
    /// Where Ryu listens for switches.
    pub openflow: SocketAddr,
    /// This is `None` after Ryu has been killed.
    daemon: Option<Daemon>,
    dir: PathBuf,
    /// The setup for a restart. Its `port` is the one that Ryu really has.
    setup: Setup,
}

impl RyuProcess {
    pub async fn start(dir: &Path, setup: &Setup) -> Result<RyuProcess> {
        RyuProcess::start_on(dir, setup, ANY_PORT).await
    }

    async fn start_on(dir: &Path, setup: &Setup, openflow_port: u16) -> Result<RyuProcess> {
        let launcher = dir.join("ryu_launcher.py");
        // The launcher writes the ports that it got to this file, once Ryu is ready.
        let ports_file = dir.join("ryu.ports");
        write_file(&launcher, LAUNCHER)?;
        ryu_manager::write_runner(dir)?;

        let mut command = Command::new(ryu_install::ensure_installed().await?);
        command.args(["-B", "-u"]).arg(launcher).arg(&ports_file);
        command.args([openflow_port.to_string(), setup.port.to_string()]);
        if !setup.no_links {
            command.arg("--observe-links");
        }
        if setup.no_relay {
            command.arg("--no-relay");
        }
        command.args(&setup.apps);

        let mut daemon = Daemon::spawn(&mut command, dir, "ryu")?;
        daemon.await_file(&ports_file, START_TIMEOUT).await?;
        let (openflow_port, http_port): (u16, u16) = read_json(&ports_file)?;
        std::fs::remove_file(&ports_file).map_err(|cause| Error::file(&ports_file, cause))?;
        Ok(RyuProcess {
            url: format!("http://127.0.0.1:{http_port}"),
            openflow: (Ipv4Addr::LOCALHOST, openflow_port).into(),
            daemon: Some(daemon),
            dir: dir.to_owned(),
            setup: Setup {
                port: http_port,
                ..setup.clone()
            },
        })
    }

    pub async fn kill(&mut self) -> Result<()> {
        match self.daemon.take() {
            Some(daemon) => daemon.kill().await,
            None => Ok(()),
        }
    }

    /// Starts Ryu again on the same ports if it was killed, and returns whether it was.
    pub async fn restart_if_killed(&mut self) -> Result<bool> {
        if self.daemon.is_some() {
            return Ok(false);
        }
        *self = RyuProcess::start_on(&self.dir, &self.setup, self.openflow.port()).await?;
        Ok(true)
    }

    /// Waits until Ryu knows every switch and link, and has installed its LLDP rules.
    pub async fn await_discovery(&self, network: &Network, ovs: &Ovs) -> Result<()> {
        let ryu = Ryu::new(&self.url)?;
        let timeout = discovery_timeout(network);
        wait_for("the switches to connect to Ryu", timeout, async || {
            Ok(ryu.switches().await?.len() == network.switches.len())
        })
        .await?;
        if self.setup.no_links {
            return Ok(());
        }

        // Ryu lists each link in both directions, but never a link from a switch to itself.
        let links = network.links().filter(|(a, b)| a.dpid != b.dpid).count();
        wait_for("Ryu to discover the links", timeout, async || {
            tokio::time::sleep(LINK_POLL_PAUSE).await;
            Ok(ryu.links().await?.len() >= 2 * links)
        })
        .await?;

        for &dpid in network.switches.keys() {
            wait_for("Ryu's LLDP rules", timeout, async || {
                let entries = ovs.dump(dpid).await?;
                Ok(entries.iter().any(|entry| entry.rule.is_link_discovery()))
            })
            .await?;
        }
        Ok(())
    }
}

/// Returns a timeout that grows with the number of ports, because Ryu sends one LLDP frame every
/// 50 ms, over all ports in turn.
fn discovery_timeout(network: &Network) -> Duration {
    let switches = network.switches.values();
    let ports: usize = switches.map(|switch| switch.ports.len()).sum();
    Duration::from_secs(60 + ports as u64 / 4)
}
