//! Where a network is, and how it is reached and read.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::control::{Direct, Keys, LiveNetwork, Ryu};
use crate::error::{Error, Result};
use crate::formats;
use crate::model::Network;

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

    pub(crate) fn with_table_source(mut self, tables: TableSource) -> Source {
        if let Origin::Ryu { rest_tables, .. } = &mut self.0 {
            *rest_tables = tables == TableSource::Rest;
        }
        self
    }

    /// Ryu forgets a switch that leaves, so only a count shows that one is missing.
    pub(crate) fn expecting(mut self, switches: Option<usize>) -> Source {
        if let Origin::Ryu { expect, .. } = &mut self.0 {
            *expect = switches;
        }
        self
    }

    /// Finds the mistakes that show without reaching the network.
    pub(crate) fn validate(&self) -> Result<()> {
        match &self.0 {
            Origin::Path(_) => Ok(()),
            Origin::Ryu { url, .. } => Ryu::new(url).map(drop),
            Origin::Direct(direct) => direct.validate(),
        }
    }

    /// Whether the switches of an open network are still all that there are.
    pub(crate) async fn has_same_switches(&self, live: &LiveNetwork) -> Result<bool> {
        let Origin::Ryu { url, .. } = &self.0 else {
            return Ok(live.unreachable.is_empty());
        };
        let connected: BTreeSet<_> = Ryu::new(url)?.switches().await?.into_iter().collect();
        Ok(connected.iter().eq(live.topology.switches.keys()))
    }

    pub(super) fn as_path(&self) -> Option<&PathBuf> {
        if let Origin::Path(path) = &self.0 {
            Some(path)
        } else {
            None
        }
    }

    /// Reaches the switches that answer. Their links are not read yet.
    pub(crate) async fn open(&self) -> Result<LiveNetwork> {
        match &self.0 {
            Origin::Ryu {
                url,
                rest_tables,
                expect,
            } => {
                let live = Ryu::new(url)?.connect(*rest_tables).await?;
                match (live.topology.switches.len(), *expect) {
                    (connected, Some(expected)) if connected < expected => Err(Error::network(
                        format!("only {connected} of {expected} switches are connected to Ryu"),
                    )),
                    _ => Ok(live),
                }
            }
            Origin::Direct(direct) if direct.connect.is_empty() && direct.listen.is_none() => {
                Err(Error::input("name at least one switch"))
            }
            Origin::Direct(direct) => direct.open().await,
            Origin::Path(path) if formats::is_url(path) => Err(formats::not_a_path()),
            Origin::Path(path) => Err(Error::file(
                path,
                "this needs a live network; `ofprobe lab up` starts one from a folder",
            )),
        }
    }

    pub(super) async fn open_with_links(&self) -> Result<LiveNetwork> {
        let mut live = self.open().await?;
        if let Origin::Ryu { url, .. } = &self.0 {
            Ryu::new(url)?.read_links(&mut live.topology).await?;
            live.knows_links = true;
        }
        Ok(live)
    }

    /// The network with all its tables. Changes nothing, and so finds no links over direct OpenFlow.
    pub(super) async fn read(&self) -> Result<Network> {
        if let Origin::Path(path) = &self.0 {
            return formats::load(path, &Network::default());
        }
        let live = self.open_with_links().await?.require_all_switches()?;
        if !live.knows_links && live.topology.switches.len() > 1 {
            tracing::info!(
                "finding links would take temporary rules, so every port counts as an edge port here; a snapshot has them"
            );
        }
        live.with_tables(live.topology.clone()).await
    }

    /// Whether a sweep of this source keeps probes from controller applications. For files, a
    /// sweep through Ryu is supposed.
    pub(super) fn shields_controller(&self) -> bool {
        !matches!(self.0, Origin::Direct(_))
    }

    /// The source as a command line gives it, without credentials.
    pub(super) fn arguments(&self) -> Result<Vec<String>> {
        let flag =
            |name: &str, value: &dyn std::fmt::Display| [format!("--{name}"), value.to_string()];
        Ok(match &self.0 {
            Origin::Path(path) => vec![path.display().to_string()],
            Origin::Ryu {
                url,
                rest_tables,
                expect,
            } => {
                let expect = expect.map(|count| flag("expect", &count));
                let tables = (!rest_tables).then(|| flag("tables", &"openflow"));
                [flag("ryu", &Ryu::new(url)?.address())]
                    .into_iter()
                    .chain(tables)
                    .chain(expect)
                    .flatten()
                    .collect()
            }
            Origin::Direct(Direct {
                connect,
                listen,
                expect,
                keys,
            }) => {
                let files = keys.iter().flat_map(
                    |Keys {
                         private_key,
                         certificate,
                         ca_cert,
                     }| {
                        [
                            ("private-key", private_key),
                            ("certificate", certificate),
                            ("ca-cert", ca_cert),
                        ]
                        .map(|(name, path)| flag(name, &path.display()))
                    },
                );
                let places = connect
                    .iter()
                    .map(|target| flag("connect", target))
                    .chain(listen.iter().map(|place| flag("listen", place)));
                places
                    .chain(expect.iter().map(|count| flag("expect", count)))
                    .chain(files)
                    .flatten()
                    .collect()
            }
        })
    }
}
