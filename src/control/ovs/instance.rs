//! One Open vSwitch: where it is, and the way to its sockets.

use std::io;
use std::path::{Path, PathBuf};

use reqwest::Url;

use super::database::{self, Database};
use super::ssh::{Remote, Tunnel};
use crate::error::{Error, Result};

const DATABASE_SOCKET: &str = "db.sock";
/// The run directory of a packaged Open vSwitch, and that of one built from source.
const RUN_DIRS: [&str; 2] = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"];

/// A value of `--ovs`.
#[derive(Debug, PartialEq)]
pub(super) enum Place {
    Dir(PathBuf),
    Ssh(Remote),
}

impl Place {
    pub fn parse(text: &str) -> Result<Place> {
        if text == "local" {
            return Ok(Place::Dir(local_run_dir()));
        }
        if !text.contains("://") && !text.is_empty() {
            return Ok(Place::Dir(text.into()));
        }
        // The text is not repeated, because it may hold a password.
        parse_ssh(text).map(Place::Ssh).ok_or_else(|| {
            Error::input(
                "an Open vSwitch is named by `local`, its run directory, or \
                 ssh://[USER@]HOST[:PORT][/DIRECTORY]",
            )
        })
    }
}

fn local_run_dir() -> PathBuf {
    if let Some(dir) = std::env::var_os("OVS_RUNDIR") {
        return dir.into();
    }
    let existing = RUN_DIRS.into_iter().find(|dir| Path::new(dir).exists());
    existing.unwrap_or(RUN_DIRS[0]).into()
}

fn parse_ssh(text: &str) -> Option<Remote> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| url.scheme() == "ssh" && url.password().is_none())?;
    let host = url.host_str()?.trim_matches(['[', ']']);
    let login = match url.username() {
        "" => host.to_owned(),
        user => format!("{user}@{host}"),
    };
    let dir = match url.path() {
        "" | "/" => RUN_DIRS[0],
        dir => dir,
    };
    let is_plain = !login.starts_with('-') && !host.is_empty() && !dir.contains([':', '%', '$']);
    is_plain.then(|| Remote {
        login,
        port: url.port(),
        dir: dir.into(),
    })
}

enum Access {
    Dir(PathBuf),
    Ssh(Box<Tunnel>),
}

pub(in crate::control) struct Instance {
    /// The value of `--ovs`, for messages.
    pub(super) name: String,
    access: Access,
}

impl Instance {
    pub(super) async fn open(text: &str) -> Result<Instance> {
        let (name, access) = match Place::parse(text)? {
            Place::Dir(dir) => (dir.display().to_string(), Access::Dir(dir)),
            Place::Ssh(remote) => {
                let tunnel = Tunnel::open(&remote)
                    .await
                    .map_err(|cause| Error::network(format!("cannot reach {text}: {cause}")))?;
                (text.to_owned(), Access::Ssh(Box::new(tunnel)))
            }
        };
        Ok(Instance { name, access })
    }

    /// Returns a local path for the socket of this name.
    pub(super) async fn socket(&self, name: &str) -> Result<PathBuf> {
        match &self.access {
            Access::Dir(dir) => Ok(dir.join(name)),
            Access::Ssh(tunnel) => tunnel
                .forward(name)
                .await
                .map_err(|cause| Error::network(format!("cannot reach {}: {cause}", self.name))),
        }
    }

    pub(super) async fn database(&self) -> Result<Database> {
        let socket = self.socket(DATABASE_SOCKET).await?;
        database::read(&socket).await.map_err(|cause| {
            let remedy = match (&self.access, cause.kind()) {
                (Access::Ssh(_), _) => {
                    "Open vSwitch must run there, and the user must be allowed to open its \
                     sockets, as root is"
                }
                (Access::Dir(_), io::ErrorKind::PermissionDenied) => "run ofprobe with sudo",
                (Access::Dir(_), _) => "is Open vSwitch running, with this as its run directory?",
            };
            Error::network(format!(
                "cannot read {DATABASE_SOCKET} at {}: {cause}; {remedy}",
                self.name
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_over_ssh_is_a_login_and_never_an_option() {
        let remote = |login: &str, port, dir: &str| {
            Place::Ssh(Remote {
                login: login.into(),
                port,
                dir: dir.into(),
            })
        };
        assert_eq!(
            Place::parse("ssh://node1").unwrap(),
            remote("node1", None, RUN_DIRS[0])
        );
        assert_eq!(
            Place::parse("ssh://root@[::1]:2222/run/ovs").unwrap(),
            remote("root@::1", Some(2222), "/run/ovs")
        );
        for text in [
            "",
            "ssh://",
            "ssh://-oProxyCommand=x",
            "ssh://root:secret@node1",
            "http://node1",
            "ssh://node1/a:b",
        ] {
            assert!(Place::parse(text).is_err(), "{text}");
        }
    }
}
