//! The options with which a lab is started.

use std::net::SocketAddr;

use crate::error::{Error, Result};

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Setup {
    /// In place of Ryu: none, or a controller of your own at tcp:127.0.0.1:PORT
    #[arg(long, value_name = "TARGET")]
    #[arg(conflicts_with_all = ["apps", "port", "no_relay", "no_links"])]
    pub controller: Option<String>,
    /// Use a real interface, such as a veth, as an edge port; needs CAP_NET_ADMIN; repeatable
    #[arg(long, value_name = "S:PORT=INTERFACE")]
    pub attach: Vec<String>,
    /// Another Ryu application to load, by module name or file; repeatable
    #[arg(long = "app", value_name = "APP")]
    pub apps: Vec<String>,
    /// The port of Ryu's REST API on 127.0.0.1 [default: any free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    pub port: u16,
    /// Leave the ofprobe relay out
    #[arg(long)]
    pub no_relay: bool,
    /// Start Ryu without --observe-links
    #[arg(long)]
    pub no_links: bool,
}

impl Setup {
    /// Returns the address of the user's own controller, if there is one. It must be on loopback.
    pub(super) fn own_controller(&self) -> Result<Option<SocketAddr>> {
        let target = match self.controller.as_deref() {
            None | Some("none") => return Ok(None),
            Some(target) => target,
        };
        if let Some(place) = target.strip_prefix("tcp:")
            && let Ok(address) = place.parse::<SocketAddr>()
            && address.ip().is_loopback()
        {
            return Ok(Some(address));
        }
        Err(Error::input(
            "--controller takes none, or a loopback address such as tcp:127.0.0.1:6653",
        ))
    }

    /// Returns the flags that give this setup to another ofprobe process.
    pub(super) fn to_flags(&self) -> Vec<String> {
        let mut flags = Vec::new();
        match &self.controller {
            Some(target) => flags.push(format!("--controller={target}")),
            None => flags.push(format!("--port={}", self.port)),
        }
        for port in &self.attach {
            flags.push(format!("--attach={port}"));
        }
        for app in &self.apps {
            flags.push(format!("--app={app}"));
        }
        if self.no_relay {
            flags.push("--no-relay".into());
        }
        if self.no_links {
            flags.push("--no-links".into());
        }
        flags
    }
}
