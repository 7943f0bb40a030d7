//! Runs the lab's processes. Each daemon is recorded in the lab's directory, so that any later run
//! of ofprobe can stop it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::support::{wait_for, write_file};
use crate::error::{Error, Result};

/// The extension of the file that holds a daemon's process id and start time.
const RECORD_EXTENSION: &str = "process";
/// Debian keeps daemons in these directories, which are not on an ordinary user's path.
const SYSTEM_DIRS: [&str; 2] = ["/usr/sbin", "/usr/local/sbin"];
/// How many lines of a program's output an error message quotes.
const QUOTED_LINES: usize = 12;
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

// Positions in `/proc/PID/stat`, counted from the field after the program's name.
const STAT_STATE: usize = 0;
const STAT_THREADS: usize = 17;
const STAT_START_TIME: usize = 19;

/// Finds a program, or says which package has it.
pub(crate) fn find(program: &str, package: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    for dir in std::env::split_paths(&path).chain(SYSTEM_DIRS.map(PathBuf::from)) {
        let candidate = dir.join(program);
        if candidate.is_file() {
            return Ok(candidate);
        }
    }
    Err(Error::lab(format!(
        "the lab needs {program}; on Debian or Ubuntu: apt-get install {package}"
    )))
}

/// Runs a command to its end with `input` on its standard input, and returns what it printed.
pub(crate) async fn run(command: &mut Command, input: &str) -> Result<String> {
    let cause = match output_of(command, input).await {
        Ok(output) if output.status.success() => {
            return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
        }
        Ok(output) if output.stderr.is_empty() => {
            last_lines(&String::from_utf8_lossy(&output.stdout))
        }
        Ok(output) => last_lines(&String::from_utf8_lossy(&output.stderr)),
        Err(cause) => cause.to_string(),
    };
    let program = Path::new(command.as_std().get_program());
    let name = program.file_name().unwrap_or_default().display();
    Err(Error::lab(format!("{name} failed: {cause}")))
}

async fn output_of(command: &mut Command, input: &str) -> io::Result<Output> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let stdin = child.stdin.take();
    let write_input = async move {
        if let Some(mut stdin) = stdin {
            // If the command stops reading, it says why on its standard error.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
    };
    let ((), output) = tokio::join!(write_input, child.wait_with_output());
    output
}

fn last_lines(text: &str) -> String {
    let lines: Vec<&str> = text.trim().lines().collect();
    lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n")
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
        // The daemon has its own process group, so that Ctrl-C does not kill it before the lab can
        // stop it in order.
        command
            .stdin(Stdio::null())
            .stdout(open_log(&log)?)
            .stderr(open_log(&log)?)
            .process_group(0);
        let child = command
            .spawn()
            .map_err(|cause| Error::lab(format!("cannot start {name}: {cause}")))?;
        let pid = child.id().unwrap_or_default();
        let record = format!("{pid} {}", start_time(pid).unwrap_or_default());
        write_file(&dir.join(format!("{name}.{RECORD_EXTENSION}")), &record)?;
        Ok(Daemon { child, name, log })
    }

    pub async fn kill(mut self) -> Result<()> {
        self.child
            .kill()
            .await
            .map_err(|cause| Error::lab(format!("cannot kill {}: {cause}", self.name)))
    }

    /// Waits until the daemon has made this file. If it ends first, the error quotes its log.
    pub async fn await_file(&mut self, path: &Path, timeout: Duration) -> Result<()> {
        wait_for(&format!("{} to start", self.name), timeout, async || {
            let has_ended = !matches!(self.child.try_wait(), Ok(None));
            let exists = path.exists();
            if has_ended && !exists {
                let log = fs::read_to_string(&self.log).unwrap_or_default();
                let cause = last_lines(log.trim_start_matches("error: "));
                return Err(Error::lab(format!("{} stopped: {cause}", self.name)));
            }
            Ok(exists)
        })
        .await
    }
}

fn open_log(path: &Path) -> Result<File> {
    let file = File::options().create(true).append(true).open(path);
    file.map_err(|cause| Error::file(path, cause))
}

/// Returns when a process started, or `None` if it has ended.
fn start_time(pid: u32) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let (_, after_name) = stat.rsplit_once(')')?;
    let fields: Vec<&str> = after_name.split_whitespace().collect();
    // The main thread becomes a zombie before the other threads have ended, so they count too.
    if *fields.get(STAT_STATE)? == "Z" && *fields.get(STAT_THREADS)? == "1" {
        return None;
    }
    Some(fields.get(STAT_START_TIME)?.to_string())
}

/// A daemon as it is recorded. The start time tells it from a later process with the same id.
struct RecordedProcess {
    pid: u32,
    start_time: String,
}

impl RecordedProcess {
    /// Reads a record. Returns `None` for any other file.
    fn read(path: &Path) -> Option<RecordedProcess> {
        if path.extension()? != RECORD_EXTENSION {
            return None;
        }
        let record = fs::read_to_string(path).ok()?;
        let (pid, start_time) = record.split_once(' ')?;
        Some(RecordedProcess {
            pid: pid.parse().ok()?,
            start_time: start_time.to_owned(),
        })
    }

    fn is_running(&self) -> bool {
        start_time(self.pid).as_ref() == Some(&self.start_time)
    }
}

/// Kills every process that is recorded in the directory. They hold nothing worth saving.
pub(crate) async fn stop_all(dir: &Path) -> Result<()> {
    kill_recorded(dir).await?;
    // The supervisor may have started another process just before it was killed.
    kill_recorded(dir).await
}

async fn kill_recorded(dir: &Path) -> Result<()> {
    let entries = fs::read_dir(dir).map_err(|cause| Error::file(dir, cause))?;
    let mut processes: Vec<RecordedProcess> = entries
        .flatten()
        .filter_map(|entry| RecordedProcess::read(&entry.path()))
        .collect();
    wait_for("the lab's processes to end", STOP_TIMEOUT, async || {
        processes.retain(RecordedProcess::is_running);
        for process in &processes {
            // This fails if the process has just ended, which is fine.
            let _ = kill(Pid::from_raw(process.pid as i32), Signal::SIGKILL);
        }
        Ok(processes.is_empty())
    })
    .await
}
