//! Reads a network folder.

use std::collections::BTreeMap;
use std::path::Path;

use rayon::prelude::*;

use super::names::{TOPOLOGY, is_network_file};
use super::topology::{self, Topology};
use crate::error::{Error, Result};
use crate::formats::dump::{self, TableFile};
use crate::formats::ofctl::{self, PortNames};
use crate::formats::text;
use crate::model::{Network, Switch};

// The limits for all files of a folder together.
const MAX_GIB: usize = 2;
const MAX_BYTES: usize = MAX_GIB << 30;
const MAX_RULES: usize = 20_000_000;

/// The text of each file, by its name.
type Files = BTreeMap<String, String>;

/// Reads a folder. Port names are looked up in the switch of `live` with the same datapath id.
pub(crate) fn load(folder: &Path, live: &Network) -> Result<Network> {
    let mut files = Files::new();
    let mut bytes = 0;
    let mut rules = 0;
    for entry in std::fs::read_dir(folder).map_err(|cause| Error::file(folder, cause))? {
        let entry = entry.map_err(|cause| Error::file(folder, cause))?;
        let name = entry.file_name().to_string_lossy().into_owned();
        // Editors and file managers leave files whose names start with a dot.
        if name.starts_with('.') || !is_network_file(&name) {
            continue;
        }
        let text = text::read(&folder.join(&name))?;
        bytes += text.len();
        rules += ofctl::estimate_rules(&text);
        if bytes > MAX_BYTES || rules > MAX_RULES {
            let cause =
                format!("it is larger than the limit of {MAX_GIB} GiB or {MAX_RULES} rules");
            return Err(Error::file(folder, cause));
        }
        files.insert(name, text);
    }
    parse(folder, files, live)
}

/// Parses a folder's files, each given as its name and its text. `folder` is only for messages.
pub(crate) fn from_files(folder: &str, files: &[(&str, &str)]) -> Result<Network> {
    let files = files.iter().map(|&(name, text)| (name.into(), text.into()));
    parse(Path::new(folder), files.collect(), &Network::default())
}

fn parse(folder: &Path, mut files: Files, live: &Network) -> Result<Network> {
    let Some(text) = files.remove(TOPOLOGY) else {
        return Err(Error::file(
            folder,
            "not a network folder: it has no topology.toml",
        ));
    };
    let Topology {
        mut network,
        with_port_list,
    } = topology::parse(&text).map_err(|error| error.locate(&folder.join(TOPOLOGY), &text))?;

    let mut switches_with_files = Vec::new();
    for switch in network.switches.values_mut() {
        let own_files = take_files_of(switch, folder, &mut files);
        switches_with_files.push((switch, own_files));
    }
    let outcomes: Vec<Result<()>> = switches_with_files
        .into_par_iter()
        .map(|(switch, own_files)| {
            let mut ports = PortNames::of(live.switches.get(&switch.dpid).unwrap_or(switch));
            dump::load_tables(switch, &own_files, &mut ports)?;
            if !with_port_list.contains(&switch.dpid) {
                dump::infer_ports(switch, &ports);
            }
            Ok(())
        })
        .collect();
    // The outcomes are looked at in order, so that the same error is reported on every run.
    for outcome in outcomes {
        outcome?;
    }

    if let Some(unused) = files.keys().next() {
        let cause = "topology.toml has no switch of this name";
        return Err(Error::file(&folder.join(unused), cause));
    }
    Ok(network)
}

/// Takes the flows and the groups of one switch out of `files`.
fn take_files_of(switch: &Switch, folder: &Path, files: &mut Files) -> Vec<TableFile> {
    let mut taken = Vec::new();
    for extension in ["flows", "groups"] {
        let name = format!("{}.{extension}", switch.name);
        if let Some(text) = files.remove(&name) {
            let origin = folder.join(name).display().to_string();
            taken.push(TableFile { origin, text });
        }
    }
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    const SWITCHES: &str =
        "[[switch]]\nname = 'a'\ndpid = 1\n[[switch]]\nname = 'b'\ndpid = '0x2'\nports = [7]\n";

    fn load(topology: &str, flows: (&str, &str)) -> Result<Network> {
        from_files("net", &[(TOPOLOGY, topology), flows])
    }

    fn physical_ports(network: &Network, switch: &str) -> Vec<u32> {
        let ports = network.switch(switch).unwrap().ports.keys();
        ports
            .filter(|port| port.is_physical())
            .map(|port| port.0)
            .collect()
    }

    #[test]
    fn ports_come_from_the_list_or_else_from_the_rules() {
        let topology = format!("links = [['a:1', 'b:2']]\n{SWITCHES}");
        let network = load(&topology, ("a.flows", "in_port=4 actions=5,flood")).unwrap();
        assert_eq!(physical_ports(&network, "a"), [1, 4, 5]);
        assert_eq!(physical_ports(&network, "2"), [2, 7]);
    }

    #[test]
    fn mistakes_name_their_place() {
        let cases = [
            (
                "links = [['a:1', 'c:2']]",
                "a.flows",
                "net/topology.toml:1:18: unknown switch \"c\"; the switches are a, b",
            ),
            (
                "links = [['a:1', 'b:1'], ['a:1', 'b:2']]",
                "a.flows",
                "net/topology.toml:1:27: a:1 is on two links",
            ),
            (
                "link = []",
                "a.flows",
                "net/topology.toml:1:1: unknown field `link`, expected `links` or `switch`",
            ),
            (
                "",
                "c.flows",
                "net/c.flows: topology.toml has no switch of this name",
            ),
        ];
        for (links, file, message) in cases {
            assert_eq!(
                load(&format!("{links}\n{SWITCHES}"), (file, ""))
                    .unwrap_err()
                    .to_string(),
                message
            );
        }
    }
}
