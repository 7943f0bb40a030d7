//! Forwards the sockets of an Open vSwitch on another machine, with the system's `ssh`.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

const TIMEOUT: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A machine, and the run directory of its Open vSwitch.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Remote {
    /// `[USER@]HOST`.
    pub login: String,
    pub port: Option<u16>,
    pub dir: PathBuf,
}

/// One login. It ends when this is dropped.
pub(super) struct Tunnel {
    remote: Remote,
    /// The `ssh` that holds the connection.
    _master: Child,
    local_dir: TempDir,
}

impl Tunnel {
    pub async fn open(remote: &Remote) -> io::Result<Tunnel> {
        let local_dir = tempfile::Builder::new().prefix("ofprobe-ssh").tempdir()?;
        let control_socket = local_dir.path().join("control");
        let mut command = ssh(remote, &control_socket);
        command.args(["-M", "-T", "-o", "ControlPersist=no", "--", &remote.login]);
        // `cat` waits for its input to end, so the login does not outlive a killed ofprobe.
        let mut master = command
            .arg("cat")
            .stdin(Stdio::piped())
            .spawn()
            .map_err(cannot_run)?;
        let deadline = tokio::time::Instant::now() + TIMEOUT;
        while !control_socket.exists() {
            if master.try_wait()?.is_some() {
                let mut message = String::new();
                if let Some(stderr) = &mut master.stderr {
                    stderr.read_to_string(&mut message).await?;
                }
                return Err(io::Error::other(format!(
                    "ssh failed: {}; `ssh {}` must work without asking anything",
                    last_line(&message),
                    remote.login
                )));
            }
            if tokio::time::Instant::now() > deadline {
                return Err(io::Error::other("ssh did not log in in time"));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(Tunnel {
            remote: remote.clone(),
            _master: master,
            local_dir,
        })
    }

    /// Returns a local socket that leads to the one of this name in the remote run directory.
    pub async fn forward(&self, name: &str) -> io::Result<PathBuf> {
        // To ssh, these characters would separate or expand the parts of a forwarding.
        if name.contains([':', '/', '$', '%', '[', ']', '\\']) {
            return Err(io::Error::other(format!(
                "ssh cannot forward a socket named {name:?}"
            )));
        }
        let local = self.local_dir.path().join(name);
        if local.exists() {
            return Ok(local);
        }
        let forwarding = format!(
            "{}:{}",
            local.display(),
            self.remote.dir.join(name).display()
        );
        let mut command = ssh(&self.remote, &self.local_dir.path().join("control"));
        command.args(["-O", "forward", "-L", &forwarding, "--", &self.remote.login]);
        let output = tokio::time::timeout(TIMEOUT, command.output())
            .await?
            .map_err(cannot_run)?;
        if !output.status.success() {
            let message = String::from_utf8_lossy(&output.stderr);
            return Err(io::Error::other(format!(
                "ssh failed: {}",
                last_line(&message)
            )));
        }
        Ok(local)
    }
}

fn ssh(remote: &Remote, control_socket: &Path) -> Command {
    let mut command = Command::new("ssh");
    command
        .args(["-o", "BatchMode=yes", "-S"])
        .arg(control_socket);
    if let Some(port) = remote.port {
        command.args(["-p", &port.to_string()]);
    }
    // In a process group of its own, ssh survives Ctrl-C, so that the temporary rules can still be
    // removed. It cannot ask for a password from there.
    command.process_group(0).kill_on_drop(true);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    command
}

fn cannot_run(cause: io::Error) -> io::Error {
    io::Error::other(format!("cannot run ssh: {cause}"))
}

fn last_line(text: &str) -> &str {
    text.trim().lines().last().unwrap_or("it gave no reason")
}
