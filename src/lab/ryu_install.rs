//! Installs Ryu in a virtual environment, which all labs of one user share.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::process::Command;

use super::process;
use super::support::{wait_for, write_file};
use crate::error::{Error, Result};

const VERSION: &str = "4.34";
/// How long to wait for another ofprobe that is installing Ryu.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30 * 60);
/// Ryu's set-up script needs a function that setuptools 58 removed, and older versions do not run
/// on Python 3.12. This line, in a `.pth` file, puts the name back while Ryu is being installed.
const SETUP_SHIM: &str = "import setuptools.command.easy_install as e; e.get_script_args = None\n";

/// Installs Ryu unless that was done before, and returns the Python of its virtual environment.
pub(super) async fn ensure_installed() -> Result<PathBuf> {
    let cache = cache_dir()?;
    let _lock = lock(&cache).await?;
    let venv = cache.join(format!("ryu-{VERSION}"));
    let python = venv.join("bin/python");
    let ready_file = venv.join("ready");
    if ready_file.exists() && python.exists() {
        return Ok(python);
    }
    tracing::info!(
        "installing Ryu {VERSION} from PyPI into {}; this happens once",
        venv.display()
    );
    create_venv(&venv).await?;
    install_ryu(&python).await?;
    write_file(&ready_file, "")?;
    Ok(python)
}

pub(super) fn cache_dir() -> Result<PathBuf> {
    for (variable, subdirectory) in [("XDG_CACHE_HOME", "ofprobe"), ("HOME", ".cache/ofprobe")] {
        if let Some(dir) = std::env::var_os(variable)
            && !dir.is_empty()
        {
            return Ok(PathBuf::from(dir).join(subdirectory));
        }
    }
    Err(Error::lab(
        "set HOME or XDG_CACHE_HOME, to give Ryu's virtual environment a place",
    ))
}

/// Locks the cache against other ofprobe processes, until the returned file is dropped.
async fn lock(cache: &Path) -> Result<File> {
    fs::create_dir_all(cache).map_err(|cause| Error::file(cache, cause))?;
    let file = File::create(cache.join("lock")).map_err(|cause| Error::file(cache, cause))?;
    wait_for("another ofprobe to install Ryu", LOCK_TIMEOUT, async || {
        Ok(file.try_lock().is_ok())
    })
    .await?;
    Ok(file)
}

async fn create_venv(venv: &Path) -> Result<()> {
    let mut command = Command::new(process::find("python3", "python3-venv")?);
    command.args(["-m", "venv", "--clear"]).arg(venv);
    match process::run(&mut command, "").await {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::lab(format!(
            "{error}\non Debian or Ubuntu: apt-get install python3-venv"
        ))),
    }
}

async fn install_ryu(python: &Path) -> Result<()> {
    pip_install(python, &["setuptools>=66,<76", "wheel", "pbr<8"]).await?;

    let shim = site_packages(python).await?.join("ryu_setup_shim.pth");
    write_file(&shim, SETUP_SHIM)?;
    let ryu = format!("ryu=={VERSION}");
    pip_install(python, &["--no-build-isolation", "--no-deps", &ryu]).await?;

    // The shim is removed before the dependencies are installed. With it, pip would take the
    // packages inside setuptools for installed ones.
    fs::remove_file(&shim).map_err(|cause| Error::file(&shim, cause))?;
    pip_install(python, &[&ryu, "eventlet<0.42"]).await
}

async fn site_packages(python: &Path) -> Result<PathBuf> {
    let mut command = Command::new(python);
    command.args(["-c", "import site; print(site.getsitepackages()[0])"]);
    let printed = process::run(&mut command, "").await?;
    Ok(printed.trim().into())
}

async fn pip_install(python: &Path, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(python);
    command.args(["-m", "pip", "install", "--quiet"]);
    process::run(command.args(arguments), "").await?;
    Ok(())
}
