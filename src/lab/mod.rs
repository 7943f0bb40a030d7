//! A network folder on a private Open vSwitch under Ryu, with faults that the dumps do not show.
//!
//! Everything lives in one directory. Links are Unix sockets between dummy ports, so no frame
//! touches a real interface, and each switch reaches its controller through a [`proxy`].

pub(crate) mod daemon;
mod fake_stats;
mod faults;
mod impairment;
pub(crate) mod ovs;
pub(crate) mod process;
mod proxy;
mod ryu;
mod wire;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

pub(crate) use faults::Fault;

use crate::error::{Error, Result};
use crate::model::{Dpid, Network};
use ovs::Ovs;
use proxy::{Peer, Tampering};

/// The file that marks a directory as a lab's, and so as safe to delete.
const MARK: &str = "ofprobe-lab";
/// A socket's path has room for 107 bytes, and the longest name in a lab takes about 30.
const MAX_PATH: usize = 75;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Setup {
    /// In place of Ryu: none, or a controller of your own at tcp:127.0.0.1:PORT
    #[arg(long, value_name = "TARGET", conflicts_with_all = ["apps", "port", "no_relay", "no_links"])]
    pub controller: Option<String>,
    /// Make an edge port a real interface, such as one end of a veth pair; needs CAP_NET_ADMIN; repeatable
    #[arg(long, value_name = "S:PORT=INTERFACE")]
    pub attach: Vec<String>,
    /// Another Ryu application to load, by module name or file; repeatable
    #[arg(long = "app", value_name = "APP")]
    pub apps: Vec<String>,
    /// The port of Ryu's REST API on 127.0.0.1 [default: any free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    pub port: u16,
    /// Leave the ofprobe relay out
    #[arg(long)]
    pub no_relay: bool,
    /// Start Ryu without --observe-links
    #[arg(long)]
    pub no_links: bool,
}

impl Setup {
    /// The address of a controller that the lab does not start.
    fn own_controller(&self) -> Result<Option<SocketAddr>> {
        let Some(target) = self
            .controller
            .as_deref()
            .filter(|&target| target != "none")
        else {
            return Ok(None);
        };
        let address = target
            .strip_prefix("tcp:")
            .and_then(|place| place.parse::<SocketAddr>().ok())
            .filter(|address| address.ip().is_loopback());
        address.map(Some).ok_or_else(|| {
            Error::input(
                "--controller takes none, or a loopback address such as tcp:127.0.0.1:6653",
            )
        })
    }
}

/// What a user needs to know of a running lab.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Address {
    /// Ryu's REST API, if Ryu runs.
    pub url: Option<String>,
    /// For each switch, a target for `--connect` that tells the same lies as Ryu is told.
    pub connect: Vec<String>,
    pub dir: PathBuf,
}

impl Address {
    pub fn text(&self) -> String {
        let flags = || {
            self.connect
                .iter()
                .map(|target| format!("--connect {target}"))
                .collect::<Vec<_>>()
                .join(" ")
        };
        self.url.clone().unwrap_or_else(flags) + "\n"
    }
}

pub(crate) struct Lab {
    network: Network,
    ovs: Ovs,
    ryu: Option<ryu::Running>,
    tampering: BTreeMap<Dpid, Arc<Tampering>>,
    wires: wire::Wires,
    tasks: JoinSet<()>,
    pub address: Address,
}

pub(crate) fn default_dir() -> PathBuf {
    std::env::temp_dir().join(format!("ofprobe-lab-{}", nix::unistd::geteuid()))
}

impl Lab {
    /// Starts the lab, and returns once Ryu knows every switch and link. If this fails or is
    /// dropped, the caller calls [`remove`].
    pub async fn start(network: Network, dir: &Path, setup: &Setup) -> Result<Lab> {
        let own_controller = setup.own_controller()?;
        let start_ryu = async {
            match setup.controller {
                None => ryu::start(dir, setup, [0, setup.port]).await.map(Some),
                Some(_) => Ok(None),
            }
        };
        let (ovs, ryu) = tokio::try_join!(Ovs::start(dir, &network, &setup.attach), start_ryu)?;
        let controller = ryu.as_ref().map(|ryu| ryu.openflow).or(own_controller);
        let (mut tasks, mut tampering, mut connect) = (JoinSet::new(), BTreeMap::new(), Vec::new());
        for &dpid in network.switches.keys() {
            let (shared, socket) = (
                Arc::<Tampering>::default(),
                dir.join(format!("{}.openflow", ovs.bridge(dpid))),
            );
            if let Some(controller) = controller {
                tasks.spawn(proxy::serve(
                    listen(&ovs.controller_socket(dpid))?,
                    Peer::Controller(controller),
                    shared.clone(),
                ));
            }
            tasks.spawn(proxy::serve(
                listen(&socket)?,
                Peer::Switch(ovs.management_socket(dpid)),
                shared.clone(),
            ));
            connect.push(format!("unix:{}", socket.display()));
            tampering.insert(dpid, shared);
        }
        ovs.build(&network, controller.is_some()).await?;
        if let Some(ryu) = &ryu {
            ryu.await_discovery(&network, &ovs).await?;
        }
        let address = Address {
            url: ryu.as_ref().map(|ryu| ryu.url.clone()),
            connect,
            dir: dir.to_owned(),
        };
        Ok(Lab {
            network,
            ovs,
            ryu,
            tampering,
            wires: wire::Wires::default(),
            tasks,
            address,
        })
    }
}

fn listen(path: &Path) -> Result<tokio::net::UnixListener> {
    tokio::net::UnixListener::bind(path).map_err(|cause| Error::file(path, cause))
}

fn write(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).map_err(|cause| Error::file(path, cause))
}

/// Makes a new lab's directory, and returns its absolute path.
pub(crate) fn create(dir: &Path) -> Result<PathBuf> {
    let dir = std::path::absolute(dir).map_err(|cause| Error::file(dir, cause))?;
    if dir.as_os_str().len() > MAX_PATH {
        return Err(Error::file(
            &dir,
            format!("too long for the sockets in it; use a --dir of at most {MAX_PATH} bytes"),
        ));
    }
    if dir.join(MARK).exists() {
        return Err(Error::file(
            &dir,
            "a lab is already here; stop it with `ofprobe lab down`, or use another --dir",
        ));
    }
    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&dir)
        .map_err(|cause| Error::file(&dir, cause))?;
    if !is_ours(&dir) || !std::fs::read_dir(&dir).is_ok_and(|mut entries| entries.next().is_none())
    {
        return Err(Error::file(
            &dir,
            "a lab needs an empty directory of your own",
        ));
    }
    std::fs::File::create_new(dir.join(MARK)).map_err(|cause| Error::file(&dir, cause))?;
    Ok(dir)
}

fn is_ours(dir: &Path) -> bool {
    std::fs::symlink_metadata(dir).is_ok_and(|metadata| {
        metadata.is_dir() && metadata.uid() == nix::unistd::geteuid().as_raw()
    })
}

/// Stops a lab's processes and deletes its directory. Returns false if there is no lab there.
pub(crate) async fn remove(dir: &Path) -> Result<bool> {
    if !dir.join(MARK).exists() || !is_ours(dir) {
        return Ok(false);
    }
    process::stop_all(dir).await?;
    std::fs::remove_dir_all(dir).map_err(|cause| Error::file(dir, cause))?;
    Ok(true)
}

/// Polls until `attempt` gives a value.
async fn wait_for<T>(
    what: &str,
    patience: Duration,
    mut attempt: impl AsyncFnMut() -> Result<Option<T>>,
) -> Result<T> {
    let deadline = tokio::time::Instant::now() + patience;
    loop {
        if let Some(value) = attempt().await? {
            return Ok(value);
        }
        if tokio::time::Instant::now() > deadline {
            return Err(Error::lab(format!(
                "waited {} in vain for {what}",
                humantime::format_duration(patience)
            )));
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
