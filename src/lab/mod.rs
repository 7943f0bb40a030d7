//! A network folder on a private Open vSwitch under Ryu, with faults that the dumps do not show.
//!
//! Everything lives in one directory. Links are Unix sockets between dummy ports, so no frame
//! touches a real interface, and each switch reaches its controller through a [`proxy`].

pub(crate) mod daemon;
mod faults;
mod lies;
mod ovs;
mod process;
mod proxy;
mod ryu;
mod wire;

use std::collections::BTreeMap;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

pub(crate) use faults::Fault;
pub(crate) use ryu::{RyuSetup, environment};

use crate::error::{Error, Result};
use crate::model::{Dpid, Network};
use ovs::Ovs;
use proxy::Tampering;

/// The file that marks a directory as a lab's, and so as safe to delete.
const MARK: &str = "ofprobe-lab";
/// A socket's path has room for 107 bytes, and the longest name in a lab takes about 30.
const MAX_PATH: usize = 75;

/// What a user needs to know of a running lab.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Address {
    pub url: String,
    pub dir: PathBuf,
}

pub(crate) struct Lab {
    network: Network,
    ovs: Ovs,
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
    pub async fn start(network: Network, dir: &Path, setup: &RyuSetup) -> Result<Lab> {
        let python = environment().await?;
        let (ovs, ryu) = tokio::try_join!(Ovs::start(dir, &network), ryu::start(&python, dir, setup))?;
        let (mut tasks, mut tampering) = (JoinSet::new(), BTreeMap::new());
        for &dpid in network.switches.keys() {
            let shared = Arc::<Tampering>::default();
            let listener = listen(&ovs.controller_socket(dpid))?;
            tasks.spawn(proxy::serve_switch(listener, ryu.openflow, shared.clone()));
            tampering.insert(dpid, shared);
        }
        ovs.build(&network).await?;
        ryu.await_discovery(&network, &ovs, setup).await?;
        let address = Address { url: ryu.url, dir: dir.to_owned() };
        Ok(Lab { network, ovs, tampering, wires: wire::Wires::default(), tasks, address })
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
        return Err(Error::file(&dir, "a lab is already here; stop it with `ofprobe lab down`, or use another --dir"));
    }
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&dir).map_err(|cause| Error::file(&dir, cause))?;
    if !is_ours(&dir) || !std::fs::read_dir(&dir).is_ok_and(|mut entries| entries.next().is_none()) {
        return Err(Error::file(&dir, "a lab needs an empty directory of your own"));
    }
    std::fs::File::create_new(dir.join(MARK)).map_err(|cause| Error::file(&dir, cause))?;
    Ok(dir)
}

fn is_ours(dir: &Path) -> bool {
    std::fs::symlink_metadata(dir)
        .is_ok_and(|metadata| metadata.is_dir() && metadata.uid() == nix::unistd::geteuid().as_raw())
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
async fn wait_for<T>(what: &str, patience: Duration, mut attempt: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = tokio::time::Instant::now() + patience;
    loop {
        if let Some(value) = attempt().await? {
            return Ok(value);
        }
        if tokio::time::Instant::now() > deadline {
            return Err(Error::lab(format!("waited {} in vain for {what}", humantime::format_duration(patience))));
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
