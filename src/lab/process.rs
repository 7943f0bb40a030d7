//! The lab's processes: each is noted in the lab's directory, so that any later run can stop it.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::wait_for;
use crate::error::{Error, Result};

const NOTE_SUFFIX: &str = "process";
/// Debian keeps the daemons here, which is not on an ordinary user's path.
const SYSTEM_DIRS: [&str; 2] = ["/usr/sbin", "/usr/local/sbin"];

/// Finds a program, or says which package has it.
pub(crate) fn find(program: &str, package: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = std::env::split_paths(&path)
        .chain(SYSTEM_DIRS.map(PathBuf::from))
        .map(|dir| dir.join(program));
    candidates
        .find(|candidate| candidate.is_file())
        .ok_or_else(|| {
            Error::lab(format!(
                "the lab needs {program}; on Debian or Ubuntu: apt-get install {package}"
            ))
        })
}

fn describe(command: &Command) -> String {
    Path::new(command.as_std().get_program())
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

fn tail(text: &str) -> String {
    let lines: Vec<&str> = text.trim().lines().collect();
    lines[lines.len().saturating_sub(12)..].join("\n")
}

/// Runs a command to its end, and returns what it printed.
pub(crate) async fn run(command: &mut Command, input: &str) -> Result<String> {
    let name = describe(command);
    let failed = |cause: String| Error::lab(format!("{name} failed: {cause}"));
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    let mut child = command.spawn().map_err(|cause| failed(cause.to_string()))?;
    let stdin = child.stdin.take();
    // A command that stops reading says why on its standard error.
    let feed = async move { stdin?.write_all(input.as_bytes()).await.ok() };
    let output = tokio::join!(feed, child.wait_with_output())
        .1
        .map_err(|cause| failed(cause.to_string()))?;
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() {
        Ok(stdout)
    } else {
        Err(failed(tail(if stderr.is_empty() {
            &stdout
        } else {
            &stderr
        })))
    }
}

/// A process that runs as long as the lab, with its output in `NAME.log`.
pub(crate) struct Daemon {
    child: Child,
    name: &'static str,
    log: PathBuf,
}

impl Daemon {
    pub fn spawn(command: &mut Command, dir: &Path, name: &'static str) -> Result<Daemon> {
        let log = dir.join(format!("{name}.log"));
        let open = || {
            std::fs::File::options()
                .create(true)
                .append(true)
                .open(&log)
                .map_err(|cause| Error::file(&log, cause))
        };
        // In a group of its own, Ctrl-C does not kill it before the lab can stop it in order.
        command
            .stdin(Stdio::null())
            .stdout(open()?)
            .stderr(open()?)
            .process_group(0);
        let child = command
            .spawn()
            .map_err(|cause| Error::lab(format!("cannot start {name}: {cause}")))?;
        let pid = child.id().unwrap_or_default();
        super::write(
            &dir.join(format!("{name}.{NOTE_SUFFIX}")),
            &format!("{pid} {}", birth(pid).unwrap_or_default()),
        )?;
        Ok(Daemon { child, name, log })
    }

    pub async fn kill(mut self) -> Result<()> {
        self.child
            .kill()
            .await
            .map_err(|cause| Error::lab(format!("cannot kill {}: {cause}", self.name)))
    }

    /// Waits until the daemon has made this file.
    pub async fn await_file(&mut self, path: &Path, patience: Duration) -> Result<()> {
        wait_for(&format!("{} to start", self.name), patience, async || {
            let has_ended = !matches!(self.child.try_wait(), Ok(None));
            if has_ended && !path.exists() {
                let log = std::fs::read_to_string(&self.log).unwrap_or_default();
                return Err(Error::lab(format!(
                    "{} stopped: {}",
                    self.name,
                    tail(log.trim_start_matches("error: "))
                )));
            }
            Ok(path.exists().then_some(()))
        })
        .await
    }
}

/// When a living process started. With its id, that tells it from a later one that has the same id.
fn birth(pid: u32) -> Option<String> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    // The main thread of a process turns zombie before the others have ended.
    let has_ended = *fields.first()? == "Z" && *fields.get(17)? == "1";
    fields
        .get(19)
        .filter(|_| !has_ended)
        .map(|&start| start.to_owned())
}

/// Kills every process noted in the directory. They hold nothing worth saving.
pub(crate) async fn stop_all(dir: &Path) -> Result<()> {
    // The supervisor goes first, and a second look finds whatever it started meanwhile.
    for _ in 0..2 {
        let entries = std::fs::read_dir(dir).map_err(|cause| Error::file(dir, cause))?;
        let notes = entries
            .flatten()
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some_and(|suffix| suffix == NOTE_SUFFIX));
        let noted = notes.filter_map(|path| {
            let note = std::fs::read_to_string(path).ok()?;
            let (pid, start) = note.split_once(' ')?;
            Some((pid.parse().ok()?, start.to_owned()))
        });
        let mut processes: Vec<(u32, String)> = noted.collect();
        wait_for(
            "the lab's processes to end",
            Duration::from_secs(10),
            async || {
                processes.retain(|(pid, start)| birth(*pid).as_ref() == Some(start));
                // One that has just ended cannot be signalled, which is as good.
                for &(pid, _) in &processes {
                    let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
                }
                Ok(processes.is_empty().then_some(()))
            },
        )
        .await?;
    }
    Ok(())
}
