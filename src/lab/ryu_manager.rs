//! Runs Ryu from the environment that the lab installs, for `ofprobe ryu-manager`.

use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::ryu_install;
use super::support::write_file;
use crate::control::RELAY_APP;
use crate::error::{Error, Result};

const RUNNER: &str = include_str!("ofprobe_ryu.py");

/// Writes the script that runs Ryu into a directory, with the relay beside it. Returns its path.
pub(super) fn write_runner(dir: &Path) -> Result<PathBuf> {
    write_whole(&dir.join("ofprobe_relay.py"), RELAY_APP)?;
    let runner = dir.join("ofprobe_ryu.py");
    write_whole(&runner, RUNNER)?;
    Ok(runner)
}

/// Renames the file into place, so that a Ryu that is just starting does not read half of it.
fn write_whole(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension(std::process::id().to_string());
    write_file(&draft, text)?;
    std::fs::rename(&draft, path).map_err(|cause| Error::file(path, cause))
}

/// Replaces this process with Ryu, so that signals and the exit status are Ryu's own.
pub(crate) async fn exec(arguments: &[OsString]) -> Result<Infallible> {
    let python = ryu_install::ensure_installed().await?;
    let runner = write_runner(&ryu_install::cache_dir()?)?;
    let cause = Command::new(&python)
        .args(["-B", "-u"])
        .arg(runner)
        .args(arguments)
        .exec();
    Err(Error::file(&python, cause))
}
