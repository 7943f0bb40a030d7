//! Creates and removes the directory that holds a lab's sockets, logs and database.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use super::process;
use crate::error::{Error, Result};

/// The file that marks a directory as a lab's, and so as safe to delete.
const MARK_FILE: &str = "ofprobe-lab";
/// A socket's path has room for 107 bytes, and the longest name in a lab takes about 30.
const MAX_PATH_BYTES: usize = 75;
const OWNER_ONLY: u32 = 0o700;

pub(crate) fn default_dir() -> PathBuf {
    std::env::temp_dir().join(format!("ofprobe-lab-{}", geteuid()))
}

/// Makes the directory of a new lab, and returns its absolute path.
pub(crate) fn create(dir: &Path) -> Result<PathBuf> {
    let dir = std::path::absolute(dir).map_err(|cause| Error::file(dir, cause))?;
    if dir.as_os_str().len() > MAX_PATH_BYTES {
        let cause = format!(
            "too long for the sockets in it; use a --dir of at most {MAX_PATH_BYTES} bytes"
        );
        return Err(Error::file(&dir, cause));
    }
    if dir.join(MARK_FILE).exists() {
        let cause = "a lab is already here; stop it with `ofprobe lab down`, or use another --dir";
        return Err(Error::file(&dir, cause));
    }
    DirBuilder::new()
        .recursive(true)
        .mode(OWNER_ONLY)
        .create(&dir)
        .map_err(|cause| Error::file(&dir, cause))?;
    if !is_owned_by_user(&dir) || !is_empty(&dir) {
        return Err(Error::file(
            &dir,
            "a lab needs an empty directory of your own",
        ));
    }
    File::create_new(dir.join(MARK_FILE)).map_err(|cause| Error::file(&dir, cause))?;
    Ok(dir)
}

/// Stops a lab's processes and deletes its directory. Returns false if there is no lab there.
pub(crate) async fn remove(dir: &Path) -> Result<bool> {
    if !dir.join(MARK_FILE).exists() || !is_owned_by_user(dir) {
        return Ok(false);
    }
    process::stop_all(dir).await?;
    fs::remove_dir_all(dir).map_err(|cause| Error::file(dir, cause))?;
    Ok(true)
}

/// Returns whether this is a directory of the present user. A symbolic link is not.
fn is_owned_by_user(dir: &Path) -> bool {
    fs::symlink_metadata(dir)
        .is_ok_and(|metadata| metadata.is_dir() && metadata.uid() == geteuid().as_raw())
}

fn is_empty(dir: &Path) -> bool {
    fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_none())
}
