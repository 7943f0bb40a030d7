//! A lab that outlives the command that started it: a supervisor process holds the proxies, and
//! takes faults over a socket, as one JSON document each way.

use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::process::Command;

use super::process::Daemon;
use super::{Address, Fault, Lab, Setup};
use crate::error::{Error, Result};
use crate::formats;

const SOCKET: &str = "supervisor.sock";
const ADDRESS: &str = "lab.json";
/// The supervisor has its own, shorter, limits on each step.
const START_PATIENCE: Duration = Duration::from_secs(3600);

/// Starts a supervisor in a directory from [`super::create`], and waits until its lab is ready.
pub(crate) async fn up(network: &Path, dir: &Path, setup: &Setup) -> Result<Address> {
    // What can fail or take long is done here, where the user sees it.
    setup.own_controller()?;
    if setup.controller.is_none() {
        super::ryu::environment().await?;
    }
    let program = std::env::current_exe()
        .map_err(|cause| Error::lab(format!("cannot find ofprobe's own file: {cause}")))?;
    let mut command = Command::new(program);
    command.args(["lab", "supervise", "--dir"]).arg(dir);
    command.arg(setup.controller.as_ref().map_or_else(
        || format!("--port={}", setup.port),
        |target| format!("--controller={target}"),
    ));
    command.args(setup.attach.iter().map(|port| format!("--attach={port}")));
    command.args(setup.apps.iter().map(|app| format!("--app={app}")));
    command
        .args(setup.no_relay.then_some("--no-relay"))
        .args(setup.no_links.then_some("--no-links"))
        .arg("--")
        .arg(network);
    let path = dir.join(ADDRESS);
    Daemon::spawn(&mut command, dir, "supervisor")?
        .await_file(&path, START_PATIENCE)
        .await?;
    let text = std::fs::read_to_string(&path).map_err(|cause| Error::file(&path, cause))?;
    serde_json::from_str(&text).map_err(|cause| Error::file(&path, cause))
}

/// The supervisor's whole life. `lab down` ends it.
pub(crate) async fn supervise(network: &Path, dir: &Path, setup: &Setup) -> Result<()> {
    let mut lab = Lab::start(formats::load(network, &Default::default())?, dir, setup).await?;
    take_faults(&mut lab).await
}

/// Says that the lab is ready, and plants the faults that `lab fault` asks for.
pub(crate) async fn take_faults(lab: &mut Lab) -> Result<()> {
    let dir = lab.address.dir.clone();
    let listener = super::listen(&dir.join(SOCKET))?;
    let (draft, path) = (dir.join("lab.json.new"), dir.join(ADDRESS));
    super::write(
        &draft,
        &serde_json::to_string(&lab.address).map_err(|cause| Error::file(&path, cause))?,
    )?;
    std::fs::rename(&draft, &path).map_err(|cause| Error::file(&path, cause))?;
    while let Ok((mut stream, _)) = listener.accept().await {
        let mut request = Vec::new();
        let outcome = match stream
            .read_to_end(&mut request)
            .await
            .ok()
            .and_then(|_| serde_json::from_slice(&request).ok())
        {
            Some(fault) => lab.plant(&fault).await.map_err(|error| error.to_string()),
            None => Err("the lab was started by another version of ofprobe".into()),
        };
        // Whoever asked may be gone.
        let _ = stream
            .write_all(&serde_json::to_vec(&outcome).unwrap_or_default())
            .await;
    }
    Ok(())
}

pub(crate) async fn plant(dir: &Path, fault: &Fault) -> Result<()> {
    let exchange = async {
        let mut stream = UnixStream::connect(dir.join(SOCKET)).await?;
        stream.write_all(&serde_json::to_vec(fault)?).await?;
        stream.shutdown().await?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).await?;
        Ok::<Result<(), String>, std::io::Error>(serde_json::from_slice(&answer)?)
    };
    exchange
        .await
        .map_err(|cause| {
            Error::file(
                dir,
                format!("no lab answers here ({cause}); start one with `ofprobe lab up`"),
            )
        })?
        .map_err(Error::Lab)
}
