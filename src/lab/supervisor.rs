//! The process that keeps a lab running after `lab up` has returned.
//!
//! The supervisor runs the proxies, and accepts faults on a Unix socket. A request and its answer
//! are one JSON document each.

use std::io;
use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::process::Command;

use super::fault::Fault;
use super::process::Daemon;
use super::running::{Address, Lab};
use super::ryu_install;
use super::setup::Setup;
use super::support::{listen, read_json, write_file};
use crate::error::{Error, Result};
use crate::formats;
use crate::model::Network;

const SOCKET_FILE: &str = "supervisor.sock";
/// This file holds the lab's [`Address`]. It appears when the lab is ready.
const ADDRESS_FILE: &str = "lab.json";
/// This is only a last resort, because each step of the supervisor has a shorter timeout.
const START_TIMEOUT: Duration = Duration::from_secs(3600);

/// The answer to a request for a fault: success, or the text of an error.
type Answer = Result<(), String>;

/// Starts a supervisor in a directory from [`super::create`], and waits until its lab is ready.
pub(crate) async fn spawn(network: &Path, dir: &Path, setup: &Setup) -> Result<Address> {
    // These steps can fail or take long, so they are done here, where the user sees them.
    setup.own_controller()?;
    if setup.controller.is_none() {
        ryu_install::ensure_installed().await?;
    }
    let program = std::env::current_exe()
        .map_err(|cause| Error::lab(format!("cannot find ofprobe's own file: {cause}")))?;
    let mut command = Command::new(program);
    command.args(["lab", "supervise", "--dir"]).arg(dir);
    command.args(setup.to_flags()).arg("--").arg(network);

    let address_path = dir.join(ADDRESS_FILE);
    let mut supervisor = Daemon::spawn(&mut command, dir, "supervisor")?;
    supervisor.await_file(&address_path, START_TIMEOUT).await?;
    read_json(&address_path)
}

/// Runs as the supervisor, until `lab down` kills the process.
pub(crate) async fn run(network: &Path, dir: &Path, setup: &Setup) -> Result<()> {
    let network = formats::load(network, &Network::default())?;
    let mut lab = Lab::start(network, dir, setup).await?;
    serve_faults(&mut lab).await
}

/// Announces that the lab is ready, and then plants the faults that `lab fault` asks for.
pub(crate) async fn serve_faults(lab: &mut Lab) -> Result<()> {
    let listener = listen(&lab.address.dir.join(SOCKET_FILE))?;
    publish_address(&lab.address)?;
    while let Ok((mut stream, _)) = listener.accept().await {
        let answer: Answer = match read_fault(&mut stream).await {
            Ok(fault) => lab.plant(&fault).await.map_err(|error| error.to_string()),
            Err(_) => Err("the lab was started by another version of ofprobe".into()),
        };
        let answer = serde_json::to_vec(&answer).unwrap_or_default();
        // This fails only if the client is gone.
        let _ = stream.write_all(&answer).await;
    }
    Ok(())
}

/// Writes the address file. It is renamed into place, so that no reader sees half of it.
fn publish_address(address: &Address) -> Result<()> {
    let path = address.dir.join(ADDRESS_FILE);
    let draft = path.with_extension("json.new");
    let json = serde_json::to_string(address).map_err(|cause| Error::file(&path, cause))?;
    write_file(&draft, &json)?;
    std::fs::rename(&draft, &path).map_err(|cause| Error::file(&path, cause))
}

async fn read_fault(stream: &mut UnixStream) -> io::Result<Fault> {
    let mut request = Vec::new();
    stream.read_to_end(&mut request).await?;
    Ok(serde_json::from_slice(&request)?)
}

/// Asks the supervisor of the lab in `dir` to plant a fault.
pub(crate) async fn request_fault(dir: &Path, fault: &Fault) -> Result<()> {
    match exchange(dir, fault).await {
        Ok(answer) => answer.map_err(Error::Lab),
        Err(cause) => Err(Error::file(
            dir,
            format!("no lab answers here ({cause}); start one with `ofprobe lab up`"),
        )),
    }
}

async fn exchange(dir: &Path, fault: &Fault) -> io::Result<Answer> {
    let mut stream = UnixStream::connect(dir.join(SOCKET_FILE)).await?;
    stream.write_all(&serde_json::to_vec(fault)?).await?;
    stream.shutdown().await?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).await?;
    Ok(serde_json::from_slice(&answer)?)
}
