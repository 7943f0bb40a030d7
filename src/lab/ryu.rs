//! Ryu for the lab: its virtual environment, and one running instance.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::process::Command;

use super::ovs::Ovs;
use super::process::{self, Daemon};
use super::{Setup, wait_for, write};
use crate::control::{RELAY_APP, Ryu};
use crate::error::{Error, Result};
use crate::model::Network;

const VERSION: &str = "4.34";
const LAUNCHER: &str = include_str!("ryu_launcher.py");
/// Ryu's set-up script needs a function that setuptools 58 removed, and older versions do not run
/// on Python 3.12. This line, in a `.pth` file, puts the name back while Ryu is being installed.
const SETUP_SHIM: &str = "import setuptools.command.easy_install as e; e.get_script_args = None\n";

/// The Python of Ryu's virtual environment, which is made on first use.
pub(super) async fn environment() -> Result<PathBuf> {
    let from = |name, below| {
        std::env::var_os(name)
            .filter(|dir| !dir.is_empty())
            .map(|dir| PathBuf::from(dir).join(below))
    };
    let cache = from("XDG_CACHE_HOME", "ofprobe").or_else(|| from("HOME", ".cache/ofprobe"));
    let cache = cache.ok_or_else(|| {
        Error::lab("set HOME or XDG_CACHE_HOME, to give Ryu's virtual environment a place")
    })?;
    let root = cache.join(format!("ryu-{VERSION}"));
    let (python, ready) = (root.join("bin/python"), root.join("ready"));
    let lock =
        std::fs::create_dir_all(&cache).and_then(|()| std::fs::File::create(cache.join("lock")));
    let lock = lock.map_err(|cause| Error::file(&cache, cause))?;
    wait_for(
        "another ofprobe to install Ryu",
        Duration::from_secs(1800),
        async || Ok(lock.try_lock().ok()),
    )
    .await?;
    if ready.exists() && python.exists() {
        return Ok(python);
    }
    tracing::info!(
        "installing Ryu {VERSION} from PyPI into {}; this happens once",
        root.display()
    );
    let system = process::find("python3", "python3-venv")?;
    let made = process::run(
        Command::new(system)
            .args(["-m", "venv", "--clear"])
            .arg(&root),
        "",
    )
    .await;
    made.map_err(|error| {
        Error::lab(format!(
            "{error}\non Debian or Ubuntu: apt-get install python3-venv"
        ))
    })?;
    let pip = async |arguments: &[&str]| {
        process::run(
            Command::new(&python)
                .args(["-m", "pip", "install", "--quiet"])
                .args(arguments),
            "",
        )
        .await
    };
    pip(&["setuptools>=66,<76", "wheel", "pbr<8"]).await?;
    let packages = process::run(
        Command::new(&python).args(["-c", "import site; print(site.getsitepackages()[0])"]),
        "",
    )
    .await?;
    let shim = Path::new(packages.trim()).join("ryu_setup_shim.pth");
    write(&shim, SETUP_SHIM)?;
    let ryu = format!("ryu=={VERSION}");
    pip(&["--no-build-isolation", "--no-deps", &ryu]).await?;
    // With the shim in place, pip would take the packages inside setuptools for installed ones.
    std::fs::remove_file(&shim).map_err(|cause| Error::file(&shim, cause))?;
    pip(&[&ryu, "eventlet<0.42"]).await?;
    write(&ready, "").map(|()| python)
}

pub(super) struct Running {
    pub url: String,
    pub openflow: SocketAddr,
    /// `None` once it has been killed.
    daemon: Option<Daemon>,
    dir: PathBuf,
    setup: Setup,
}

/// `wanted` are the ports for OpenFlow and HTTP, each 0 for any.
pub(super) async fn start(dir: &Path, setup: &Setup, wanted: [u16; 2]) -> Result<Running> {
    let [launcher, relay, ports] =
        ["ryu_launcher.py", "ofprobe_relay.py", "ryu.ports"].map(|name| dir.join(name));
    write(&launcher, LAUNCHER)?;
    write(&relay, RELAY_APP)?;
    let mut command = Command::new(environment().await?);
    command
        .args(["-B", "-u"])
        .arg(launcher)
        .arg(&ports)
        .args(wanted.map(|port| port.to_string()));
    command
        .args((!setup.no_links).then_some("--observe-links"))
        .args(["ryu.app.ofctl_rest", "ryu.app.rest_topology"]);
    command
        .args((!setup.no_relay).then_some(relay))
        .args(&setup.apps);
    let mut daemon = Daemon::spawn(&mut command, dir, "ryu")?;
    daemon.await_file(&ports, Duration::from_secs(60)).await?;
    let text = std::fs::read_to_string(&ports).map_err(|cause| Error::file(&ports, cause))?;
    let (openflow, http): (u16, u16) =
        serde_json::from_str(&text).map_err(|cause| Error::file(&ports, cause))?;
    std::fs::remove_file(&ports).map_err(|cause| Error::file(&ports, cause))?;
    Ok(Running {
        url: format!("http://127.0.0.1:{http}"),
        openflow: (Ipv4Addr::LOCALHOST, openflow).into(),
        daemon: Some(daemon),
        dir: dir.to_owned(),
        setup: Setup {
            port: http,
            ..setup.clone()
        },
    })
}

impl Running {
    pub async fn kill(&mut self) -> Result<()> {
        let Some(daemon) = self.daemon.take() else {
            return Ok(());
        };
        daemon.kill().await
    }

    /// Starts Ryu again if it was killed, and returns whether it was.
    pub async fn revive(&mut self) -> Result<bool> {
        if self.daemon.is_some() {
            return Ok(false);
        }
        *self = start(
            &self.dir,
            &self.setup,
            [self.openflow.port(), self.setup.port],
        )
        .await?;
        Ok(true)
    }

    pub async fn await_discovery(&self, network: &Network, ovs: &Ovs) -> Result<()> {
        let ryu = Ryu::new(&self.url)?;
        // Ryu sends one LLDP frame every 50 ms, over all ports in turn.
        let ports: usize = network
            .switches
            .values()
            .map(|switch| switch.ports.len())
            .sum();
        let patience = Duration::from_secs(60 + ports as u64 / 4);
        let has_switches =
            async || Ok((ryu.switches().await?.len() == network.switches.len()).then_some(()));
        wait_for("the switches to connect to Ryu", patience, has_switches).await?;
        if self.setup.no_links {
            return Ok(());
        }
        // Ryu never lists a link from a switch to itself.
        let links = 2 * network.links().filter(|(a, b)| a.dpid != b.dpid).count();
        wait_for("Ryu to discover the links", patience, async || {
            tokio::time::sleep(Duration::from_millis(75)).await;
            Ok((ryu.links().await?.len() >= links).then_some(()))
        })
        .await?;
        for &dpid in network.switches.keys() {
            let has_rule = async || {
                Ok(ovs
                    .dump(dpid)
                    .await?
                    .iter()
                    .any(|(rule, _)| rule.is_link_discovery())
                    .then_some(()))
            };
            wait_for("Ryu's LLDP rules", patience, has_rule).await?;
        }
        Ok(())
    }
}
