//! Where a network is, and how it is reached and read.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::pin::pin;

use crate::control::{Direct, LiveNetwork, OpenVSwitches, Ryu};
use crate::error::{Error, Result};
use crate::formats;
use crate::model::Network;
use crate::sweep;

/// Where a network is: live, or in files.
#[derive(Clone)]
pub struct Source(Origin);

#[derive(Clone)]
enum Origin {
    Path(PathBuf),
    Ryu {
        url: String,
        rest_tables: bool,
        expect: Option<usize>,
    },
    Direct(Direct),
    Ovs(OpenVSwitches),
}

/// Where Ryu's tables are read.
#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TableSource {
    #[default]
    Rest,
    Openflow,
}

impl Source {
    /// A network folder, one flow dump, or `-` for standard input.
    pub fn path(path: impl Into<PathBuf>) -> Source {
        Source(Origin::Path(path.into()))
    }

    /// The network of the Ryu controller whose REST API is at this URL.
    pub fn ryu(url: impl Into<String>) -> Source {
        Source(Origin::Ryu {
            url: url.into(),
            rest_tables: true,
            expect: None,
        })
    }

    /// Switches that listen for OpenFlow, each at `tcp:HOST:PORT` or `unix:PATH`.
    pub fn connect(targets: impl IntoIterator<Item = impl Into<String>>) -> Source {
        Source::direct(Direct {
            connect: targets.into_iter().map(Into::into).collect(),
            ..Direct::default()
        })
    }

    pub(crate) fn direct(direct: Direct) -> Source {
        Source(Origin::Direct(direct))
    }

    /// Every bridge of these Open vSwitches, each named as for `--ovs`.
    pub(crate) fn ovs(places: Vec<String>) -> Source {
        Source(Origin::Ovs(OpenVSwitches(places)))
    }

    /// A path, or a bare URL: that of Ryu's REST API, or an `ssh://` URL of an Open vSwitch.
    pub(crate) fn path_or_url(text: PathBuf) -> Source {
        match text.to_str() {
            Some(url) if formats::is_url(&text) => Source::ryu(url),
            Some(url) if url.starts_with("ssh://") => Source::ovs(vec![url.into()]),
            _ => Source::path(text),
        }
    }

    /// Whether the switches connect to ofprobe, so that only one command at a time can reach them.
    pub(crate) fn listens(&self) -> bool {
        matches!(&self.0, Origin::Direct(direct) if direct.listen.is_some())
    }

    pub(crate) fn with_table_source(mut self, tables: TableSource) -> Source {
        if let Origin::Ryu { rest_tables, .. } = &mut self.0 {
            *rest_tables = tables == TableSource::Rest;
        }
        self
    }

    /// Sets how many switches must be connected to Ryu. Ryu forgets a switch that disconnects, so
    /// only a count shows that one is missing.
    pub(crate) fn expecting(mut self, switches: Option<usize>) -> Source {
        if let Origin::Ryu { expect, .. } = &mut self.0 {
            *expect = switches;
        }
        self
    }

    /// Checks all that can be checked without contacting the network.
    pub(crate) fn validate(&self) -> Result<()> {
        match &self.0 {
            Origin::Path(_) => Ok(()),
            Origin::Ryu { url, .. } => Ryu::new(url).map(drop),
            Origin::Direct(direct) => direct.validate(),
            Origin::Ovs(places) => places.validate(),
        }
    }

    /// Returns whether connecting again would give the same switches as `live` has.
    pub(crate) async fn has_same_switches(&self, live: &LiveNetwork) -> Result<bool> {
        let url = match &self.0 {
            Origin::Ryu { url, .. } => url,
            Origin::Ovs(_) => return OpenVSwitches::have_same_bridges(live).await,
            Origin::Path(_) | Origin::Direct(_) => return Ok(live.unreachable.is_empty()),
        };
        let connected: BTreeSet<_> = Ryu::new(url)?.switches().await?.into_keys().collect();
        Ok(connected.iter().eq(live.topology.switches.keys()))
    }

    pub(crate) fn as_path(&self) -> Option<&PathBuf> {
        if let Origin::Path(path) = &self.0 {
            Some(path)
        } else {
            None
        }
    }

    /// Returns whether this is a single dump, and not a network folder or a live network.
    pub(super) fn is_dump(&self) -> bool {
        self.as_path().is_some_and(|path| !path.is_dir())
    }

    /// Connects to the switches that answer. Their links are not read yet.
    pub(crate) async fn open(&self) -> Result<LiveNetwork> {
        match &self.0 {
            Origin::Ryu {
                url,
                rest_tables,
                expect,
            } => {
                let live = Ryu::new(url)?.connect(*rest_tables).await?;
                let connected = live.topology.switches.len();
                if let Some(expected) = *expect
                    && connected < expected
                {
                    return Err(Error::network(format!(
                        "only {connected} of {expected} switches are connected to Ryu"
                    )));
                }
                Ok(live)
            }
            Origin::Direct(direct) if direct.connect.is_empty() && direct.listen.is_none() => {
                Err(Error::input("name at least one switch"))
            }
            Origin::Direct(direct) => direct.open().await,
            Origin::Ovs(places) => places.open().await,
            Origin::Path(path) if formats::is_url(path) => Err(formats::not_a_path()),
            Origin::Path(path) => Err(Error::file(
                path,
                "this needs a live network; `ofprobe lab up` starts one from a folder",
            )),
        }
    }

    /// Works like [`Source::open`], and also reads the list of links, if the controller has one.
    pub(super) async fn open_with_links(&self) -> Result<LiveNetwork> {
        let mut live = self.open().await?;
        if let Origin::Ryu { url, .. } = &self.0 {
            live.listed_links = Ryu::new(url)?.plausible_links().await?;
        }
        Ok(live)
    }

    /// Reads the network with all its tables. On a live network, link probes find the links.
    pub(super) async fn read(&self) -> Result<Network> {
        self.read_until(false, std::future::pending()).await
    }

    /// Works like [`Source::read`], unless `stop` ends first. With `no_edge`, link probes are sent
    /// only over listed links, if there are any.
    pub(super) async fn read_until(
        &self,
        no_edge: bool,
        stop: impl Future<Output = ()>,
    ) -> Result<Network> {
        if let Origin::Path(path) = &self.0 {
            return formats::load(path, &Network::default());
        }
        let mut stop = pin!(stop);
        let live = tokio::select! {
            live = self.open_with_links() => live?.require_all_switches()?,
            () = &mut stop => return Err(Error::Interrupted),
        };
        let mut topology = live.topology.clone();
        if topology.switches.len() > 1 {
            topology = sweep::discover_links(&live, &live.listed_links, no_edge, &mut stop).await?;
        }
        let network = tokio::select! {
            network = live.with_tables(topology) => network,
            () = stop => Err(Error::Interrupted),
        };
        for refusal in live.session.take_refusals() {
            tracing::warn!("{refusal}");
        }
        network
    }

    /// Returns whether a sweep of this source keeps probes from controller applications, as the
    /// relay does. For files, a sweep through Ryu is assumed.
    pub(super) fn filters_packet_ins(&self) -> bool {
        match self.0 {
            Origin::Path(_) | Origin::Ryu { .. } => true,
            Origin::Direct(_) | Origin::Ovs(_) => false,
        }
    }

    /// Returns the arguments that name this source on a command line, without credentials.
    pub(super) fn arguments(&self) -> Result<Vec<String>> {
        let mut arguments = Vec::new();
        match &self.0 {
            Origin::Path(path) => arguments.push(path.display().to_string()),
            Origin::Ryu {
                url,
                rest_tables,
                expect,
            } => {
                push_flag(&mut arguments, "--ryu", Ryu::new(url)?.address());
                if !rest_tables {
                    push_flag(&mut arguments, "--tables", "openflow");
                }
                if let Some(count) = expect {
                    push_flag(&mut arguments, "--expect", count);
                }
            }
            Origin::Direct(direct) => push_direct_flags(&mut arguments, direct),
            Origin::Ovs(places) => {
                for place in &places.0 {
                    push_flag(&mut arguments, "--ovs", place);
                }
            }
        }
        Ok(arguments)
    }
}

fn push_direct_flags(arguments: &mut Vec<String>, direct: &Direct) {
    for target in &direct.connect {
        push_flag(arguments, "--connect", target);
    }
    if let Some(address) = &direct.listen {
        push_flag(arguments, "--listen", address);
    }
    if let Some(count) = direct.expect {
        push_flag(arguments, "--expect", count);
    }
    if let Some(keys) = &direct.keys {
        push_flag(arguments, "--private-key", keys.private_key.display());
        push_flag(arguments, "--certificate", keys.certificate.display());
        push_flag(arguments, "--ca-cert", keys.ca_cert.display());
    }
}

/// Appends a flag and its value to the arguments of a command.
pub(super) fn push_flag(arguments: &mut Vec<String>, flag: &str, value: impl ToString) {
    arguments.push(flag.to_owned());
    arguments.push(value.to_string());
}
